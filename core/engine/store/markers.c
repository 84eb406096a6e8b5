/* Markers stand in for records that the SSD cannot take. An SSD that has made itself read-only goes
 * on calling its blocks dirty after they have reached the HDD, or were given up. A second drain
 * would then put them over newer data. So a marker in the state-dir records their fate. */
#include "core/engine/store/private.h"

/* The cache's id itself is taken: it names the volume's marker of rule 8. */
static uint64_t fate_name(const struct store *store) {
  return ~store->layout->id;
}

int store_load_marker(struct store *store, uint64_t name, uint32_t *value, struct error *error) {
  struct marker_store *markers = store->common->markers;
  int result = markers ? markers->load(markers, name, value) : -ENOENT;
  if (result && result != -ENOENT)
    return fail(error, -result,
                "cannot look for this cache's marker in state-dir: %s; make that directory "
                "readable, or name another",
                strerror(-result));
  return !result;
}

int store_load_fate(struct store *store, enum fate *fate, struct error *error) {
  uint32_t value = FATE_NONE;
  int result = store_load_marker(store, fate_name(store), &value, error);
  if (result < 0)
    return result;
  if (value >= FATE_RETIRED)
    return fail(error, ENODATA,
                "the cache on %s was detached while that SSD could not be written: use the HDD "
                "alone, or format another SSD for it",
                store->ssd->name);
  *fate = value;
  return 0;
}

int store_save_fate(struct store *store, enum fate fate, struct error *error) {
  struct marker_store *markers = store->common->markers;
  int result = markers ? markers->save(markers, fate_name(store), fate) : -ENOENT;
  if (result)
    return fail(error, -result,
                "%s cannot be written, and nor can the state-dir %s (%s), which has to record the "
                "outcome in its place: make that directory writable, and run this again",
                store->ssd->name, store->common->options.state_dir, strerror(-result));
  return 0;
}

int store_forget_fate(struct store *store, struct error *error) {
  int result = store->common->markers->remove(store->common->markers, fate_name(store));
  if (result)
    return fail(error, -result,
                "cannot remove this cache's marker from the state-dir %s: %s; make that directory "
                "writable",
                store->common->options.state_dir, strerror(-result));
  return 0;
}
