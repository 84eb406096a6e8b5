/* Decides at the start whether the HDD is the cache's own, and says why if it is not. */
#include <strings.h>

#include "core/engine/volume/private.h"

static int refuse(const struct volume *volume, enum likeness likeness, const struct samples *found,
                  struct error *error) {
  const struct samples *expected = &volume->samples;
  const char *name = volume->hdd->name;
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
              "%s was written without the cache, which has %" PRIu64
              " dirty blocks for it, or is a similar "
              "disk: %s",
              name, map_totals(volume->map)->dirty_blocks, both.text);
}

int volume_recognise(struct volume *volume, const char *vouched, bool accept_changed,
                     struct recognition *hdd, struct error *error) {
  struct samples expected = volume->samples = *store_samples(volume->store);
  if (!volume->hdd) {
    volume->view.size = expected.hdd_size;
    return 0;
  }
  uint32_t in_flux = 0;
  int result = store_load_marker(volume->store, volume->common->layout.id, &in_flux, error);
  hdd->has_marker = result > 0;
  expected.in_flux |= in_flux;
  if (result < 0 ||
      (result = samples_take(volume->hdd, volume->buffer, &expected, &hdd->found, error)))
    return result;
  enum likeness likeness = samples_compare(volume->hdd, volume->buffer, &expected, &hdd->found);
  hdd->changed = likeness != HDD_SAME;

  if (likeness == HDD_SAME)
    return 0;
  if (!vouched && likeness == HDD_CHANGED &&
      (accept_changed || !map_totals(volume->map)->dirty_blocks))
    return 0;

  /* What people are shown must not depend on this cache's trims, or it would differ from what
   * cache_identify_hdd gives for the same disk. */
  struct samples shown;
  result = samples_take(volume->hdd, volume->buffer, &(struct samples){0}, &shown, error);
  if (result)
    return result;
  if (vouched && strcasecmp(vouched, samples_identity(&shown).text) != 0)
    return fail(error, EXDEV, "%s has identity %s, not the one given", volume->hdd->name,
                samples_identity(&shown).text);
  return vouched && likeness != HDD_SMALLER ? 0 : refuse(volume, likeness, &shown, error);
}
