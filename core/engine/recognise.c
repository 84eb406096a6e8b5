/* Decides at the start whether the HDD is the cache's own, and says why if it is not. */
#include <inttypes.h>
#include <strings.h>

#include "core/engine/engine.h"

static int load_marker(struct cache *cache, struct samples *expected, bool *has_marker,
                       struct error *error) {
  uint32_t in_flux = 0;
  int result =
      cache->markers ? cache->markers->load(cache->markers, cache->layout.id, &in_flux) : -ENOENT;
  if (result && result != -ENOENT)
    return fail(error, -result,
                "cannot look for this cache's marker in state-dir: %s; make that "
                "directory readable, or name another",
                strerror(-result));
  *has_marker = !result;
  expected->in_flux |= in_flux;
  return 0;
}

static int refuse(const struct cache *cache, enum likeness likeness, const struct samples *found,
                  struct error *error) {
  const struct samples *expected = &cache->identity.samples;
  const char *name = cache->hdd->name;
  struct error both;
  fail(&both, 0,
       "it has identity %s and %" PRIu64 " bytes (%s), and the cache belongs to identity %s with "
       "%" PRIu64 " bytes (%s)",
       samples_identity(found).text, found->hdd_size, size_text(found->hdd_size).text,
       samples_identity(expected).text, expected->hdd_size, size_text(expected->hdd_size).text);
  if (likeness == HDD_SMALLER)
    return fail(error, EXDEV, "%s is the wrong HDD, or it shrank: %s", name, both.text);
  if (likeness == HDD_ANOTHER)
    return fail(error, EXDEV, "%s is the wrong HDD: %s", name, both.text);
  return fail(error, ESTALE,
              "%s was written without the cache, which has %u dirty blocks for it, or is a similar "
              "disk: %s",
              name, cache->map.dirty.count, both.text);
}

int recognise_hdd(struct cache *cache, const struct cache_setup *setup, struct recognition *hdd,
                  struct error *error) {
  struct samples expected = cache->identity.samples;
  int result = load_marker(cache, &expected, &hdd->has_marker, error);
  if (!result)
    result = samples_take(cache->hdd, cache->identity.buffer, &expected, &hdd->found, error);
  if (result)
    return result;
  enum likeness likeness =
      samples_compare(cache->hdd, cache->identity.buffer, &expected, &hdd->found);
  hdd->changed = likeness != HDD_SAME;

  if (likeness == HDD_SAME)
    return 0;
  const char *vouched = setup->vouched_identity;
  if (!vouched && likeness == HDD_CHANGED && (setup->accept_changed_hdd || !cache->map.dirty.count))
    return 0;

  /* What people are shown must not depend on this cache's trims, or it would differ from what
   * cache_identify_hdd gives for the same disk. */
  struct samples shown;
  result = samples_take(cache->hdd, cache->identity.buffer, &(struct samples){0}, &shown, error);
  if (result)
    return result;
  if (vouched && strcasecmp(vouched, samples_identity(&shown).text) != 0)
    return fail(error, EXDEV, "%s has identity %s, not the one given", cache->hdd->name,
                samples_identity(&shown).text);
  return vouched && likeness != HDD_SMALLER ? 0 : refuse(cache, likeness, &shown, error);
}
