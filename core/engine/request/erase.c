/* Zero, trim and extents: requests whose range may be far larger than the cache. */
#include "core/engine/request/private.h"

/* A look-up misses the processor's cache, and a scan does not. */
#define SLOTS_SCANNED_PER_LOOKUP 32

static sector_mask sectors_in_span(tile_no tile, struct span span) {
  return sectors_in_tile(tile, span.first * BLOCK_SECTORS, span.end * BLOCK_SECTORS);
}

/* Calls `visit` for each slot, current or retired, of the tiles from `first` up to `end`. It takes
 * time in proportion to the range or to the map, whichever is smaller. `visit` may drop its slot.
 * The caller has locked those tiles whole, so none of their entries changes its slot meanwhile. */
static void visit_tiles(struct requests *requests, tile_no first, tile_no end,
                        void (*visit)(struct requests *requests, slot_no slot, void *findings),
                        void *findings) {
  struct map *map = requests->map;
  if (first < end && end - first > map_totals(map)->end / SLOTS_SCANNED_PER_LOOKUP) {
    uint64_t step = 0;
    for (slot_no slot = 0; slot < map_totals(map)->end; breathe(requests->common, step++))
      if (map_skip_to_tiles(map, &slot, first, end))
        visit(requests, slot++, findings);
    return;
  }
  for (tile_no tile = first; tile < end; breathe(requests->common, tile++))
    for (slot_no slot = map_next_version(map, tile, NO_SLOT), next; slot != NO_SLOT; slot = next) {
      next = map_next_version(map, tile, slot);
      visit(requests, slot, findings);
    }
}

static void prepare(struct requests *requests, slot_no slot, void *exposure) {
  overwrite_prepare_slot(requests, slot, ALL_SECTORS, false, exposure);
}

static void drop(struct requests *requests, slot_no slot, void *unused) {
  (void)unused;
  if (map_state(requests->map, slot) != STATE_EMPTY)
    residency_drop(requests->residency, slot);
}

/* A remote disk erases durably, so no later flush syncs it. But it may ignore a discard, and go on
 * showing what a failed write left in its volatile cache. That data could be cached as clean and
 * then vanish in a power cut, so the discard gets a sync of its own. */
static int sync_remote_discard(struct requests *requests) {
  int result = -EIO;
  for (int attempt = 0; result && attempt < REMOTE_ATTEMPTS; attempt++)
    result = volume_sync(requests->volume); /* Rule 3 */
  return result;
}

/* Dirty data is given up only once what replaces it is durable. */
static int erase_locked(struct requests *requests, struct span span, enum erasure erasure,
                        unsigned zero_flags) {
  tile_no edges[] = {span.first / TILE_BLOCKS, (span.end - 1) / TILE_BLOCKS};
  cleaner_await_claims(requests->cleaner, span); /* Rule 10 */
  struct exposure exposure = {0};
  for (size_t i = 0; i < COUNT_OF(edges); i++)
    overwrite_prepare_tile(requests, edges[i], sectors_in_span(edges[i], span), false, &exposure);
  visit_tiles(requests, edges[0] + 1, edges[1], prepare, &exposure);
  int result = overwrite_commit(requests, &exposure);
  if (result)
    return result;

  uint64_t failed_syncs = requests->hdd->failed_syncs;
  result = volume_erase(requests->volume, span.first * BLOCK_BYTES,
                        (span.end - span.first) * BLOCK_BYTES, erasure, zero_flags);
  if (result)
    return result;
  if (requests->hdd->is_remote)
    result = erasure == ERASE_DISCARD ? sync_remote_discard(requests) : 0;
  else if (exposure.is_dirty)
    result = volume_sync_since(requests->volume, failed_syncs); /* Rule 3 */
  if (result || !exposure.is_dirty)
    return result;
  visit_tiles(requests, edges[0] + 1, edges[1], drop, NULL);
  for (size_t i = 0; i < COUNT_OF(edges) && !result; i++)
    result = overwrite_cut_tile(requests, edges[i], sectors_in_span(edges[i], span));
  condition_broadcast(&requests->common->progress);
  return result ? result : store_commit(requests->store);
}

int request_erase(struct requests *requests, struct span span, enum erasure erasure,
                  unsigned zero_flags) {
  struct common *common = requests->common;
  struct range range = {.span = span, .exclusive = true};
  lock(common);
  range_lock(&common->ranges, &range, &common->mutex);
  range.writes_hdd = true;
  unlock(common);
  forget_copies_in_ram(requests, (span.end - span.first) * BLOCK_BYTES, span.first * BLOCK_BYTES);
  lock(common);
  int result = erase_locked(requests, span, erasure, zero_flags);
  range_unlock(&common->ranges, &range);
  unlock(common);
  return result;
}

static sector_mask dirty_blocks_in(const struct requests *requests, tile_no tile,
                                   struct span span) {
  struct overlaps found;
  map_find(requests->map, tile, sectors_in_span(tile, span), &found);
  return sectors_whole_blocks(found.dirty);
}

static void lower_to_dirty(struct requests *requests, slot_no slot, void *context) {
  tile_no *lowest = context;
  if (map_state(requests->map, slot) == STATE_DIRTY)
    *lowest = min_u64(*lowest, map_entry(requests->map, slot).tile);
}

/* The first tile from `tile` on that has dirty data, or else `last`. Ever larger steps keep the
 * work in proportion to the answer. */
static tile_no next_dirty_tile(struct requests *requests, tile_no tile, tile_no last) {
  for (uint64_t step = 4; tile < last && map_totals(requests->map)->dirty.entries; step *= 4) {
    tile_no end = min_u64(tile + step, last), lowest = end;
    visit_tiles(requests, tile, end, lower_to_dirty, &lowest);
    if (lowest < end)
      return lowest;
    tile = end;
  }
  return last;
}

/* The end of the run at the start of a span whose blocks are all dirty, or all not. */
static block_no end_of_run(struct requests *requests, struct span span, bool *dirty) {
  tile_no tile = span.first / TILE_BLOCKS, last = (span.end - 1) / TILE_BLOCKS;
  *dirty = dirty_blocks_in(requests, tile, span) & sectors_of_block(span.first);
  for (;; breathe(requests->common, tile)) {
    sector_mask others =
        dirty_blocks_in(requests, tile, span) ^ (*dirty ? sectors_in_span(tile, span) : 0);
    if (others)
      return max_u64(span_of_sectors(tile, others).first, span.first + 1);
    if (tile == last)
      return span.end;
    tile = *dirty ? tile + 1 : next_dirty_tile(requests, tile + 1, last);
  }
}

uint64_t request_extent(struct requests *requests, uint64_t length, uint64_t offset,
                        bool *is_hole) {
  struct common *common = requests->common;
  length = volume_extent(requests->volume, offset, length, is_hole);
  if (!*is_hole)
    return length;

  struct range range = {.span = span_of_bytes(offset, length)};
  bool dirty;
  lock(common);
  range_lock(&common->ranges, &range, &common->mutex);
  length = min_u64(length, end_of_run(requests, range.span, &dirty) * BLOCK_BYTES - offset);
  range_unlock(&common->ranges, &range);
  unlock(common);
  *is_hole = false;
  /* The HDD is asked again, since a flusher may have filled the hole before its block was looked
   * at. */
  return dirty ? length : volume_extent(requests->volume, offset, length, is_hole);
}
