/* An SSD that has locked itself read-only goes on calling its blocks dirty after they have reached
 * the HDD, or were given up. A second drain would then put them over newer data. So a note in the
 * state-dir says what became of them. */
#include "core/engine/engine.h"

/* The marker of rule 8 has the cache's id itself for a name. */
static uint64_t note_name(const struct cache *cache) {
  return ~cache->layout.id;
}

int fate_load(struct cache *cache, enum fate *fate, struct error *error) {
  uint32_t value = FATE_NONE;
  int result = cache->markers ? cache->markers->load(cache->markers, note_name(cache), &value) : 0;
  if (result && result != -ENOENT)
    return fail(error, -result,
                "cannot look for this cache's marker in state-dir: %s; make that directory "
                "readable, or name another",
                strerror(-result));
  if (value >= FATE_RETIRED)
    return fail(error, ENODATA,
                "the cache on %s was detached while that SSD could not be written: use the HDD "
                "alone, or format another SSD for it",
                cache->ssd->name);
  *fate = value;
  return 0;
}

int fate_save(struct cache *cache, enum fate fate, struct error *error) {
  int result =
      cache->markers ? cache->markers->save(cache->markers, note_name(cache), fate) : -ENOENT;
  if (result)
    return fail(error, -result,
                "%s cannot be written, and nor can the state-dir %s (%s), which has to record the "
                "outcome in its place: make that directory writable, and run this again",
                cache->ssd->name, cache->options.state_dir, strerror(-result));
  return 0;
}

int fate_forget(struct cache *cache) {
  return cache->markers->remove(cache->markers, note_name(cache));
}

int cache_retire(struct cache *cache, struct error *error) {
  return fate_save(cache, FATE_RETIRED, error);
}
