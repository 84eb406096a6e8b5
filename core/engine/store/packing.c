/* Entries shorter than a page share pages. Such a page is written once, by the next commit, so that
 * a later write can never tear a sector that was flushed.
 *
 * Whole pages take the same way for a client that flushes after every small write. Its data and its
 * commit are then written together, and it waits for the SSD once less. */
#include "core/engine/store/private.h"

#define PIECES_OF_A_SMALL_FLUSH 4
/* A write that waits in RAM is answered before a failure of the SSD can show, and then counts as
 * lost. So only a steady run of small flushes earns that. */
#define SMALL_FLUSHES_IN_A_RUN 8

static uint32_t index_of(const struct packing *packing, uint32_t age) {
  return (packing->oldest + age) % PACKED_PAGES;
}

static uint8_t *page_at(const struct packing *packing, uint32_t index) {
  return packing->data + (size_t)index * PAGE_BYTES;
}

void packing_add(struct store *store, struct piece *piece, const uint64_t *page) {
  struct packing *packing = &store->packing;
  if (page) {
    assert(packing->count < PACKED_PAGES);
    uint32_t index = index_of(packing, packing->count++);
    packing->addresses[index] = *page;
    packing->room = PAGE_SECTORS;
    memset(page_at(packing, index), 0, PAGE_BYTES);
    map_reference(store->map, segment_of_page(store, *page));
  }
  uint32_t index = index_of(packing, packing->count - 1);
  unsigned at = PAGE_SECTORS - packing->room, sectors = entry_length(&piece->entry);
  assert(sectors <= packing->room);
  memcpy(page_at(packing, index) + (size_t)at * SECTOR_BYTES, piece->data,
         (size_t)sectors * SECTOR_BYTES);
  piece->entry.address = packing->addresses[index] * PAGE_SECTORS + at;
  packing->room -= sectors;
}

bool packing_expects_flush(const struct store *store, uint32_t pieces) {
  return store->packing.small_flushes >= SMALL_FLUSHES_IN_A_RUN &&
         store->packing.recent_pieces + pieces <= PIECES_OF_A_SMALL_FLUSH;
}

const uint8_t *packing_find(const struct store *store, const struct entry *entry) {
  const struct packing *packing = &store->packing;
  for (uint32_t age = 0; entry_length(entry) <= PAGE_SECTORS && age < packing->count; age++)
    if (packing->addresses[index_of(packing, age)] == entry->address / PAGE_SECTORS)
      return page_at(packing, index_of(packing, age)) +
             entry->address % PAGE_SECTORS * SECTOR_BYTES;
  return NULL;
}

void packing_submit(struct store *store, bool is_asked_for) {
  struct packing *packing = &store->packing;
  if (is_asked_for && packing->recent_pieces <= PIECES_OF_A_SMALL_FLUSH)
    packing->small_flushes += packing->recent_pieces != 0;
  else
    packing->small_flushes = 0;
  packing->recent_pieces = 0;
  packing->submitted = packing->count;
  store->packing.room = 0; /* Rule 13 */
}

void packing_add_transfers(const struct store *store, struct io *batch, size_t *count) {
  const struct packing *packing = &store->packing;
  for (uint32_t age = 0; age < packing->submitted; age++)
    batch_add(batch, count, page_at(packing, index_of(packing, age)),
              data_page_offset(store, packing->addresses[index_of(packing, age)]), PAGE_BYTES);
}

void packing_settle(struct store *store) {
  struct packing *packing = &store->packing;
  for (; packing->submitted; packing->submitted--, packing->count--) {
    map_unreference(store->map, segment_of_page(store, packing->addresses[packing->oldest]));
    packing->oldest = index_of(packing, 1);
  }
}
