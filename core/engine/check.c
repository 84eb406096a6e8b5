/* Verifies the cached data of a cache that is not serving. */
#include "core/engine/private.h"

static int compare_with_hdd(struct cache *cache, struct workspace *workspace,
                            const struct piece *piece, struct check_result *result) {
  int failure = volume_read(cache->volume, workspace->scratch,
                            piece->block * cache->common.block_size, cache->common.block_size);
  const uint8_t *data = piece_data(&cache->common, workspace, piece);
  bool differs = false;
  unit_mask units = failure ? 0 : piece->valid;
  for (uint32_t start, length; units_take_run(&cache->common, &units, &start, &length);)
    differs |= memcmp(data + start, workspace->scratch + start, length) != 0;
  result->differing_blocks += differs;
  return failure;
}

static int check_pieces(struct cache *cache, struct workspace *workspace, uint32_t count,
                        bool compare, struct check_result *result) {
  store_load(cache->store, workspace, workspace->pieces, count);
  int failure = 0;
  for (struct piece *piece = workspace->pieces; piece < workspace->pieces + count && !failure;
       piece++) {
    result->checked_blocks++;
    if (store_is_lost(cache->store, piece))
      result->damaged_dirty_blocks++;
    else if (!piece->intact)
      result->damaged_clean_blocks++;
    else if (compare && !piece->dirty)
      failure = compare_with_hdd(cache, workspace, piece, result);
  }
  return failure;
}

/* The blocks are checked in the HDD's order, so that a comparison seeks little. */
static int check_all(struct cache *cache, struct workspace *workspace, const block_no *queue,
                     bool compare, const struct observer *observer, struct check_result *result) {
  uint64_t total = map_counts(cache->map).current;
  block_no from = 0;
  for (uint32_t queued; (queued = cleaner_select(cache->cleaner, from, SELECT_CACHED));) {
    from = queue[queued - 1] + 1;
    for (uint32_t next = 0; next < queued;) {
      uint32_t count = 0;
      for (; count < workspace->blocks && next < queued; count++, next++) {
        workspace->pieces[count] =
            map_piece(cache->map, queue[next], map_find(cache->map, queue[next]));
        workspace->pieces[count].load = true;
      }
      int failure = check_pieces(cache, workspace, count, compare, result);
      bool go_on = report_progress(&cache->common, observer, result->checked_blocks, total);
      if (failure || !go_on)
        return failure ? failure : -EINTR;
    }
  }
  return 0;
}

int cache_check(struct cache *cache, bool compare, const struct observer *observer,
                struct check_result *result, struct error *error) {
  *result = (struct check_result){0};
  if (!cache->layout.slots)
    return 0;
  lock(&cache->common);
  struct workspace *workspace = workspace_take(&cache->common.batch_pool, &cache->common.mutex);
  const block_no *queue = cleaner_begin_selecting(cache->cleaner);
  const char *hdd = volume_view(cache->volume)->name;
  int failure = check_all(cache, workspace, queue, compare && hdd, observer, result);
  cleaner_end_selecting(cache->cleaner);
  workspace_give(&cache->common.batch_pool, workspace);
  if (!failure)
    cleaner_report(cache->cleaner, SELECT_DAMAGED, observer);
  unlock(&cache->common);
  if (failure == -EINTR)
    return fail(error, EINTR, "interrupted; nothing was changed: run it again");
  if (failure)
    return fail(error, -failure, "cannot read %s: %s; check the device", hdd, strerror(-failure));
  return 0;
}

void cache_list_dirty(struct cache *cache, const struct observer *observer) {
  lock(&cache->common);
  cleaner_report(cache->cleaner, SELECT_DIRTY, observer);
  unlock(&cache->common);
}
