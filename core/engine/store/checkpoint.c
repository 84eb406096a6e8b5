/* Writes a whole new journal: for `format`, and for a cache that is converted from format 1. */
#include "core/engine/store/private.h"

#define PAGES_AT_ONCE 256

/* The pages go in the order of their places: the anchor, a blank draft, one lap of the table, and
 * blank pages as far as recovery will look. */
int checkpoint_write(struct device *ssd, const struct layout *layout, int copy,
                     const struct map *map, const struct samples *samples,
                     struct page_header *last) {
  uint8_t *buffer = aligned_alloc(PAGE_BYTES, (size_t)PAGES_AT_ONCE * PAGE_BYTES);
  if (!buffer)
    return -ENOMEM;
  uint32_t lap =
      map ? (uint32_t)max_u64(1, divide_up(map_totals(map)->end, layout->table_entries)) : 1;
  uint32_t in_ring = ring_is_short(layout)
                         ? layout->ring_pages
                         : (uint32_t)min_u64(layout->ring_pages, lap + ANCHOR_REACH);
  int result = 0;
  for (uint32_t done = 0, count; done < PAGES_BEFORE_RING + in_ring && !result; done += count) {
    count = (uint32_t)min_u64(PAGES_AT_ONCE, PAGES_BEFORE_RING + in_ring - done);
    memset(buffer, 0, (size_t)count * PAGE_BYTES);
    if (!done)
      anchor_put(layout, buffer, lap - 1);
    for (uint32_t at = (uint32_t)max_u64(done, PAGES_BEFORE_RING);
         at < done + count && at < PAGES_BEFORE_RING + lap; at++) {
      uint8_t *page = buffer + (size_t)(at - done) * PAGE_BYTES;
      uint32_t slice = at - PAGES_BEFORE_RING;
      *last = (struct page_header){.sequence = slice, .pages = 1, .slice = slice, .history = slice};
      last->is_last = slice == lap - 1;
      if (map)
        journal_put_slice(layout, map, last, page);
      page_finish(layout, page, last, samples);
    }
    result = device_write(ssd, buffer, count * PAGE_BYTES,
                          anchor_offset(layout, copy) + (uint64_t)done * PAGE_BYTES);
  }
  free(buffer);
  return result ? result : device_sync(ssd);
}

int store_format(struct device *ssd, const struct layout *layout, const struct samples *samples) {
  struct page_header last;
  int result = 0;
  for (int copy = 0; copy < JOURNAL_COPIES && !result; copy++)
    result = checkpoint_write(ssd, layout, copy, NULL, samples, &last);
  return result;
}
