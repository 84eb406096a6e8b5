/* Verifies the cached data of a cache that is not serving. */
#include "core/engine/private.h"

struct checking {
  struct cache *cache;
  struct workspace *workspace;
  bool compare;
  const struct observer *observer;
  struct area damaged; /* the range that has yet to be reported */
  struct check_result *result;
};

static int compare_with_hdd(struct checking *checking, const struct part *part, sector_mask clean) {
  uint8_t *theirs = checking->workspace->landing;
  unsigned first = sectors_first(clean);
  int failure = volume_read(checking->cache->volume, theirs, sectors_offset(part->tile, clean),
                            (uint64_t)(sectors_end(clean) - first) * SECTOR_BYTES);
  sector_mask differing = 0;
  FOR_EACH_PIECE (run, failure ? 0 : clean, BLOCK_BYTES)
    if (memcmp(part_data(part, sectors_first(run)),
               theirs + (size_t)(sectors_first(run) - first) * SECTOR_BYTES,
               (size_t)sectors_count(run) * SECTOR_BYTES) != 0)
      differing |= run;
  checking->result->differing_blocks += sectors_count_blocks(differing);
  return failure;
}

static int check_parts(struct checking *checking, uint32_t count) {
  struct cache *cache = checking->cache;
  struct part *parts = checking->workspace->parts;
  struct check_result *result = checking->result;
  store_load(cache->store, checking->workspace, parts, count, LOAD_ANY);
  int failure = 0;
  for (const struct part *part = parts; part < parts + count && !failure; part++) {
    result->checked_blocks += sectors_count_blocks(part->wanted);
    result->damaged_dirty_blocks += sectors_count_blocks(part->lost);
    result->damaged_clean_blocks += sectors_count_blocks(part->spoiled);
    report_sectors(&cache->common, checking->observer, &checking->damaged, part->tile, part->lost);
    struct overlaps found;
    map_find(cache->map, part->tile, part->loaded, &found);
    if (checking->compare && part->loaded & ~found.dirty)
      failure = compare_with_hdd(checking, part, part->loaded & ~found.dirty);
  }
  return failure;
}

/* The tiles are checked in the HDD's order, so that a comparison seeks little. */
static int check_all(struct checking *checking, const tile_no *tiles) {
  struct cache *cache = checking->cache;
  struct workspace *workspace = checking->workspace;
  uint64_t total = map_totals(cache->map)->blocks;
  tile_no from = 0;
  for (uint32_t queued; (queued = cleaner_select(cache->cleaner, from, SELECT_CACHED));
       from = tiles[queued - 1] + 1)
    for (uint32_t next = 0; next < queued;) {
      uint32_t count = 0;
      for (uint32_t used = 0; used + TILE_BLOCKS <= workspace->blocks && next < queued; next++) {
        struct overlaps found;
        map_find(cache->map, tiles[next], ALL_SECTORS, &found);
        workspace->parts[count] = (struct part){.tile = tiles[next], .wanted = found.cached};
        used = workspace_seat(workspace, &workspace->parts[count++], used);
      }
      int failure = check_parts(checking, count);
      bool go_on = report_progress(&cache->common, checking->observer,
                                   checking->result->checked_blocks, total);
      if (failure || !go_on)
        return failure ? failure : -EINTR;
    }
  report_pending(&cache->common, checking->observer, &checking->damaged);
  return 0;
}

int cache_check(struct cache *cache, bool compare, const struct observer *observer,
                struct check_result *result, struct error *error) {
  *result = (struct check_result){0};
  if (!cache->common.layout.slots)
    return 0;
  lock(&cache->common);
  const char *hdd = volume_view(cache->volume)->name;
  struct checking checking = {cache,
                              workspace_take(&cache->common.batch_pool, &cache->common.mutex),
                              compare && hdd, observer, .result = result};
  int failure = check_all(&checking, cleaner_begin_selecting(cache->cleaner));
  cleaner_end_selecting(cache->cleaner);
  while (!failure && store_patrol(cache->store, false))
    continue;
  workspace_give(&cache->common.batch_pool, checking.workspace);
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
