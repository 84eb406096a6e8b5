/* The read path: plan every tile, read the misses from the HDD as one area, lay the cached sectors
 * over it, and store what the policy admitted. */
#include "core/engine/request/private.h"

/* In passthrough mode the SSD serves only what the HDD lacks. */
static sector_mask served_by_ssd(const struct requests *requests, const struct overlaps *found) {
  return cleaner_serving_mode(requests->cleaner) == MODE_PASSTHROUGH ? found->dirty : found->cached;
}

/* The gap beside cached sectors of a block is filled unasked: the block has been admitted once. */
static bool admits(const struct reading *reading, const struct piece *piece, sector_mask cached) {
  return reading->warming || sectors_whole_blocks(entry_run(&piece->entry)) & cached ||
         policy_admit(residency_policy(reading->requests->residency),
                      entry_first_block(&piece->entry), ACCESS_READ);
}

/* Returns the sectors that are to be stored. */
static sector_mask plan_fills(struct reading *reading, const struct part *part, sector_mask gaps,
                              sector_mask cached) {
  struct requests *requests = reading->requests;
  struct workspace *workspace = reading->workspace;
  sector_mask filled = 0;
  if (reading->chunk.bypass || cleaner_serving_mode(requests->cleaner) == MODE_PASSTHROUGH)
    return 0;
  FOR_EACH_PIECE (run, gaps & cacheable_sectors(requests, part->tile),
                  reading->common->layout.longest_entry) {
    if (reading->pieces == workspace->most ||
        reading->packed_sectors + PAGE_SECTORS > MOST_PACKED_SECTORS)
      break;
    struct piece *piece = &workspace->pieces[reading->pieces];
    *piece = piece_for(part, run, STATE_CLEAN);
    if (!admits(reading, piece, cached) ||
        !cleaner_reserve(requests->cleaner, piece, (struct amount){1, footprint_of(run)}, false))
      continue;
    reading->pieces++;
    reading->packed_sectors += entry_is_packed(&piece->entry) ? sectors_count(run) : 0;
    filled |= run;
  }
  return filled;
}

static bool may_wear_for_speed(const struct requests *requests) {
  return tunes_itself(requests) && requests->common->options.favor != FAVOR_ENDURANCE;
}

static void plan_tile(struct reading *reading, tile_no tile) {
  struct requests *requests = reading->requests;
  struct counters *counters = &reading->common->counters;
  const struct chunk *chunk = &reading->chunk;
  struct part *part = reading_part(reading, tile);
  struct tile_plan *plan = reading_plan(reading, tile);
  sector_mask asked = sectors_in_tile(tile, chunk->offset / SECTOR_BYTES,
                                      divide_up(chunk->offset + chunk->length, SECTOR_BYTES));
  struct overlaps found;
  map_find(requests->map, tile, sectors_whole_blocks(asked), &found);
  sector_mask cached = served_by_ssd(requests, &found), missing = asked & ~cached;
  block_no first = reading->range.span.first;
  sector_mask repeated = chunk->repeat && first / TILE_BLOCKS == tile ? sectors_of_block(first) : 0;
  if (!reading->warming) {
    for (uint32_t i = 0; !chunk->bypass && i < found.count; i++)
      if (map_sectors(requests->map, found.slots[i]) & cached & asked & ~repeated)
        residency_hit(requests->residency, found.slots[i], ACCESS_READ);
    if ((asked & cached) == ALL_SECTORS && !chunk->bypass && may_wear_for_speed(requests))
      residency_note_whole_hit(requests->residency, tile, &found);
    counters->read_misses += sectors_count_blocks(missing);
    counters->read_hits += sectors_count_blocks(asked) - sectors_count_blocks(missing);
    counters->bypassed_blocks += chunk->bypass ? sectors_count_blocks(missing) : 0;
    part->wanted = asked & cached;
    plan->asked = missing;
  }
  if (!missing)
    return;
  sector_mask gaps = sectors_whole_blocks(missing) & ~found.cached &
                     ~(repeated & ~sectors_whole_blocks(found.cached));
  sector_mask filled = plan_fills(reading, part, gaps, found.cached);
  if (reading->warming)
    plan->asked = filled & asked;
  plan->uncached_blocks = sectors_whole_blocks(missing) & ~sectors_whole_blocks(found.cached);
  plan->from_hdd = plan->asked | filled;
  plan->from_hdd &= ~prefetch_serve(reading, part, plan->from_hdd);
  if (plan->from_hdd) {
    struct span span = span_of_sectors(tile, plan->from_hdd);
    span_include(&reading->missed, span.first);
    span_include(&reading->missed, span.end - 1);
  }
}

static void plan(struct reading *reading) {
  prefetch_prepare(reading);
  reading->failed_syncs = reading->requests->hdd->failed_syncs;
  FOR_EACH_TILE (tile, reading->window) {
    *reading_part(reading, tile) = part_of(reading->workspace, reading->window, tile);
    *reading_plan(reading, tile) = (struct tile_plan){0};
  }
  FOR_EACH_TILE (tile, reading->range.span)
    plan_tile(reading, tile);
  if (length_of(reading->missed))
    prefetch_plan(reading);
}

/* The bytes of the HDD from the first sector that is needed to the last. */
static struct area area_of_misses(struct reading *reading) {
  tile_no first = reading->missed.first / TILE_BLOCKS,
          last = (reading->missed.end - 1) / TILE_BLOCKS;
  uint64_t end = last * TILE_BYTES +
                 (uint64_t)sectors_end(reading_plan(reading, last)->from_hdd) * SECTOR_BYTES;
  return (struct area){sectors_offset(first, reading_plan(reading, first)->from_hdd),
                       min_u64(end, reading->requests->hdd->size)};
}

static int read_area(struct reading *reading, struct area area) {
  if (area.start >= min_u64(area.end, reading->requests->hdd->size))
    return 0;
  return volume_read(reading->requests->volume,
                     reading->workspace->data + (area.start - reading->window.first * BLOCK_BYTES),
                     area.start, area.end - area.start);
}

/* Reads no sector that the request can do without, since one of those may be bad. What came from
 * the read buffer is read too, as a failed read may have spoiled it. */
static int read_only_what_is_asked(struct reading *reading) {
  for (struct piece *piece = reading->workspace->pieces;
       piece < reading->workspace->pieces + reading->pieces; piece++)
    if (entry_run(&piece->entry) & ~reading_plan(reading, piece->entry.tile)->asked)
      residency_cancel(reading->requests->residency, piece);
  struct area area = {0, 0};
  int result = 0;
  FOR_EACH_TILE (tile, reading->range.span)
    FOR_EACH_RUN (run, reading_plan(reading, tile)->asked) {
      if (sectors_offset(tile, run) != area.end) {
        result = result ? result : read_area(reading, area);
        area.start = sectors_offset(tile, run);
      }
      area.end = sectors_offset(tile, run) + (uint64_t)sectors_count(run) * SECTOR_BYTES;
    }
  return result ? result : read_area(reading, area);
}

/* All misses are read as one area. Reading the cached sectors between them takes a disk no longer
 * than skipping them, and cannot cost a turn of the platter. But a bad sector costs seconds at each
 * visit, so in an area that has failed only what was asked for is read. */
static int read_misses(struct reading *reading) {
  if (!length_of(reading->missed))
    return 0;
  struct areas *avoided = volume_avoided(reading->requests->volume);
  struct area area = area_of_misses(reading);
  if (areas_touch(avoided, area.start, area.end - area.start))
    return read_only_what_is_asked(reading);
  if (!read_area(reading, area)) {
    prefetch_keep(reading);
    return 0;
  }
  areas_add(avoided, area.start, area.end - area.start);
  int result = read_only_what_is_asked(reading);
  if (result) /* the fault is in what the client asked for, or in the whole disk */
    areas_remove(avoided, area.start, area.end - area.start);
  return result;
}

/* After a load: the HDD serves whatever of `sectors` the SSD did not, and nothing can serve damaged
 * dirty data. */
static int complete_from_hdd(struct requests *requests, const struct part *part,
                             sector_mask sectors) {
  residency_drop_spoiled(requests->residency, part);
  int result = part->lost ? -EIO : 0;
  FOR_EACH_RUN (run, sectors & ~part->loaded)
    if (!result && sectors_offset(part->tile, run) < requests->hdd->size)
      result =
          volume_read(requests->volume, part_data(part, sectors_first(run)),
                      sectors_offset(part->tile, run), (uint64_t)sectors_count(run) * SECTOR_BYTES);
  return result;
}

int read_sectors(struct requests *requests, struct workspace *workspace, struct part *part,
                 sector_mask sectors) {
  struct overlaps found;
  map_find(requests->map, part->tile, sectors, &found);
  part->wanted = served_by_ssd(requests, &found);
  store_load(requests->store, workspace, part, 1, LOAD_ANY);
  return complete_from_hdd(requests, part, sectors);
}

static int overlay_cached(struct reading *reading) {
  struct span span = reading->range.span;
  struct part *first = reading_part(reading, span.first / TILE_BLOCKS);
  struct part *end = reading_part(reading, (span.end - 1) / TILE_BLOCKS) + 1;
  store_load(reading->requests->store, reading->workspace, first, (uint32_t)(end - first),
             LOAD_ANY);
  int result = 0;
  for (const struct part *part = first; part < end && !result; part++) {
    sector_mask failed = part->wanted & ~part->loaded;
    if (!failed)
      continue;
    unsigned blocks = sectors_count_blocks(
        failed & ~sectors_whole_blocks(reading_plan(reading, part->tile)->asked));
    reading->common->counters.read_hits -= blocks;
    reading->common->counters.read_misses += blocks;
    result = complete_from_hdd(reading->requests, part, failed);
  }
  return result;
}

/* A fill that fails costs a later hit, and nothing else. Other readers share the range, and may
 * have filled the same sectors meanwhile. */
static void fill(struct reading *reading, bool data_is_good) {
  struct requests *requests = reading->requests;
  struct workspace *workspace = reading->workspace;
  bool is_written = data_is_good &&
                    !residency_write(requests->residency, workspace, reading->pieces, HEAD_CLEAN) &&
                    requests->hdd->failed_syncs == reading->failed_syncs;
  for (const struct piece *piece = workspace->pieces;
       is_written && piece < workspace->pieces + reading->pieces; piece++) {
    struct overlaps found;
    map_find(requests->map, piece->entry.tile, entry_run(&piece->entry), &found);
    if (piece->entry.state != STATE_EMPTY && !found.count)
      residency_install(requests->residency, piece,
                        reading->warming ? ARRIVES_WARMED : ARRIVES_READ);
  }
  residency_end_write(requests->residency, workspace, reading->pieces);
  cleaner_nudge(requests->cleaner);
}

static void deliver(struct reading *reading, uint8_t *buffer, struct chunk asked) {
  struct common *common = reading->common;
  const uint8_t *data = reading->workspace->data;
  uint64_t base = reading->window.first * BLOCK_BYTES;
  common->counters.read_bytes += asked.length;
  unlock(common);
  memcpy(buffer, data + (asked.offset - base), asked.length);
  if (!reading->chunk.bypass)
    ram_put(&reading->requests->ram, data + (reading->chunk.offset - base), reading->chunk.length,
            reading->chunk.offset);
  lock(common);
}

static bool read_from_ram(struct requests *requests, uint8_t *buffer, struct chunk chunk) {
  struct common *common = requests->common;
  if (!ram_read(&requests->ram, buffer, chunk.length, chunk.offset))
    return false;
  struct span span = span_of_bytes(chunk.offset, chunk.length);
  lock(common);
  common->counters.read_bytes += chunk.length;
  common->counters.read_hits += length_of(span);
  common->counters.ram_hits += length_of(span);
  struct policy *policy = residency_policy(requests->residency);
  for (block_no block = span.first; block < span.end && policy; block++)
    policy_absorbed(policy, block, ACCESS_READ);
  unlock(common);
  return true;
}

static void widen_to_ram_pages(const struct requests *requests, struct chunk *chunk) {
  uint64_t end = min_u64(round_up(chunk->offset + chunk->length, RAM_PAGE), requests->hdd->size);
  chunk->offset = round_down(chunk->offset, RAM_PAGE);
  chunk->length = end - chunk->offset;
}

int read_chunk(struct requests *requests, uint8_t *buffer, struct chunk chunk) {
  struct common *common = requests->common;
  if (buffer && read_from_ram(requests, buffer, chunk))
    return 0;
  struct tile_plan plans[MOST_TILES_IN_A_CHUNK];
  struct reading reading = {
      requests,       common,
      .chunk = chunk, .warming = !buffer,
      .plans = plans, .range = {.span = span_of_bytes(chunk.offset, chunk.length)}};
  lock(common);
  if (buffer)
    chunk_classify(requests, &reading.chunk, ACCESS_READ);
  if (buffer && ram_is_on(&requests->ram))
    widen_to_ram_pages(requests, &reading.chunk);
  reading.workspace = workspace_take(&requests->pool, &common->mutex);
  range_lock(&common->ranges, &reading.range, &common->mutex);

  plan(&reading);
  int result = read_misses(&reading);
  if (!result)
    result = overlay_cached(&reading);
  if (reading.pieces)
    fill(&reading, !result);
  if (!result && buffer)
    deliver(&reading, buffer, chunk);

  range_unlock(&common->ranges, &reading.range);
  workspace_give(&requests->pool, reading.workspace);
  unlock(common);
  return result;
}
