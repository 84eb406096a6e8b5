/* Sets the room up. */
#include "core/engine/store/private.h"

static size_t page_bytes(const struct layout *layout) {
  return ((size_t)journal_buffer_pages(layout) + PACKED_PAGES) * PAGE_BYTES;
}

/* The map lists a tile's changes before it knows whether they fit. */
static size_t change_bytes(const struct layout *layout) {
  return ((size_t)journal_most_changes(layout) + MOST_CHANGES_IN_A_TILE) * sizeof(struct change);
}

size_t store_memory(const struct layout *layout) {
  return sizeof(struct store) + page_bytes(layout) + change_bytes(layout) +
         SEGMENT_SETS * slot_set_memory(layout->segments);
}

struct store *store_create(struct common *common, struct map *map, struct device *ssd) {
  struct store *store = malloc(sizeof *store);
  if (!store)
    return NULL;
  const struct layout *layout = &common->layout;
  *store = (struct store){.common = common, .map = map, .ssd = ssd, .layout = layout};
  if (!ssd)
    return store;
  store->packing.data = aligned_alloc(PAGE_BYTES, page_bytes(layout));
  store->journal.changes = malloc(change_bytes(layout));
  if (store->packing.data && store->journal.changes &&
      slot_sets_init(store->space.sets, SEGMENT_SETS, layout->segments)) {
    store->journal.pages = store->packing.data + (size_t)PACKED_PAGES * PAGE_BYTES;
    return store;
  }
  store_free(store);
  return NULL;
}

void store_free(struct store *store) {
  free(store->packing.data);
  free(store->journal.changes);
  slot_sets_free(store->space.sets);
  free(store);
}
