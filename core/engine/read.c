/* The read path: plan every block, read the misses from the HDD as one span, lay the cached blocks
 * over it, and store what the policy admitted. */
#include "core/engine/reading.h"

static struct piece cached_piece(const struct cache *cache, block_no block) {
  struct piece piece = piece_for(cache, block, map_find(&cache->map, block));
  if (!piece.dirty && serving_mode(cache) == MODE_PASSTHROUGH)
    return piece_for(cache, block, NO_SLOT);
  return piece;
}

static bool may_fill(const struct cache *cache, block_no block) {
  return serving_mode(cache) != MODE_PASSTHROUGH && block < cache->whole_blocks;
}

static void plan_fill(struct reading *reading, struct piece *piece) {
  if (piece->slot == NO_SLOT) {
    piece->has_room = residency_reserve(reading->cache, piece->block) == ROOM_RESERVED;
    if (!piece->has_room)
      return;
  }
  reading->fills = true;
  piece->store = STATE_CLEAN;
  piece->new_valid = reading->cache->all_units;
}

static void plan_block(struct reading *reading, block_no block) {
  struct cache *cache = reading->cache;
  const struct chunk *chunk = &reading->chunk;
  struct piece *piece = piece_of(reading, block);
  *piece = cached_piece(cache, block);
  piece->wanted = units_touched(cache, block, chunk->offset, chunk->length);
  piece->use_hdd = piece->wanted & ~piece->valid;
  piece->load = !piece->use_hdd && !reading->warming;
  bool counts =
      !reading->warming && !chunk->bypass && !(chunk->repeat && block == reading->range.span.first);
  if (counts && piece->slot != NO_SLOT)
    residency_hit(cache, piece->slot, ACCESS_READ);
  if (!reading->warming)
    ++*(piece->use_hdd ? &cache->counters.read_misses : &cache->counters.read_hits);
  if (!piece->use_hdd)
    return;

  cache->counters.bypassed_blocks += chunk->bypass;
  if (may_fill(cache, block) && !chunk->bypass &&
      (reading->warming || piece->slot != NO_SLOT ||
       (counts && policy_admit(cache->residency.policy, block, ACCESS_READ))))
    plan_fill(reading, piece);
  if ((reading->warming && piece->store == STATE_EMPTY) || prefetch_claim(reading, piece))
    piece->use_hdd = false;
  else
    span_include(&reading->missed, block);
}

static void plan(struct reading *reading) {
  struct span request = reading->range.span;
  prefetch_prepare(reading);
  reading->failed_syncs = reading->cache->hdd_state.failed_syncs;
  for (block_no block = request.first; block < request.end; block++)
    plan_block(reading, block);
  if (length_of(reading->missed))
    prefetch_plan(reading);
}

static int read_units(struct cache *cache, block_no block, unit_mask units, uint8_t *data) {
  int result = 0;
  while (units && !result) {
    uint32_t start, length;
    units_take_run(cache, &units, &start, &length);
    if (block * cache->block_size + start < cache->hdd_size)
      result = hdd_read(cache, data + start, block * cache->block_size + start, length);
  }
  return result;
}

static unit_mask units_needed(const struct cache *cache, const struct piece *piece) {
  return piece->store != STATE_EMPTY || piece->prefetch ? cache->all_units : piece->wanted;
}

/* The bytes of the HDD from the first unit that is needed to the last. */
static struct area area_of_misses(const struct reading *reading) {
  const struct cache *cache = reading->cache;
  struct span missed = reading->missed;
  unit_mask head = units_needed(cache, piece_of(reading, missed.first));
  unit_mask tail = units_needed(cache, piece_of(reading, missed.end - 1));
  return (struct area){missed.first * cache->block_size +
                           (uint64_t)__builtin_ctz(head) * cache->unit_size,
                       min_u64((missed.end - 1) * cache->block_size +
                                   (32 - (uint64_t)__builtin_clz(tail)) * cache->unit_size,
                               cache->hdd_size)};
}

static int read_area(struct reading *reading, struct area area) {
  uint64_t base = reading->window.first * reading->cache->block_size;
  if (area.start >= min_u64(area.end, reading->cache->hdd_size))
    return 0;
  return hdd_read(reading->cache, reading->workspace->data + (area.start - base), area.start,
                  area.end - area.start);
}

/* Reads no sector that the request can do without, since one of those may be bad. Blocks that came
 * from the read buffer are read too, as a failed read may have spoiled them. */
static int read_only_what_is_asked(struct reading *reading) {
  struct cache *cache = reading->cache;
  struct area run = {0, 0};
  int result = 0;
  for (block_no block = reading->missed.first; block < reading->missed.end; block++) {
    struct piece *piece = piece_of(reading, block);
    if ((piece->wanted | piece->valid) != cache->all_units)
      residency_discard(cache, piece);
    bool is_needed = piece->use_hdd || (piece->slot == NO_SLOT && !reading->warming) ||
                     piece->store != STATE_EMPTY;
    for (unit_mask units = is_needed ? piece->wanted & ~piece->valid : 0; units && !result;) {
      uint32_t start, length;
      units_take_run(cache, &units, &start, &length);
      uint64_t offset = block * cache->block_size + start;
      if (offset != run.end) {
        result = read_area(reading, run);
        run.start = offset;
      }
      run.end = offset + length;
    }
  }
  return result ? result : read_area(reading, run);
}

/* Passing over cached blocks takes a disk no longer than skipping them, and cannot cost a turn. But
 * a bad sector costs seconds at each visit, so an area that has failed is not passed over again. */
static int read_misses(struct reading *reading) {
  if (!length_of(reading->missed))
    return 0;
  struct areas *avoided = &reading->cache->hdd_state.avoided;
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

/* After a load that failed: the HDD serves a clean block, and nothing can serve a dirty one. */
static int replace_damaged(struct cache *cache, const struct piece *piece, uint8_t *data) {
  if (ssd_is_lost(cache, piece))
    return -EIO;
  if (piece->intact)
    return 0;
  if (map_find(&cache->map, piece->block) == piece->slot)
    residency_drop(cache, piece->slot);
  return read_units(cache, piece->block, piece->wanted, data);
}

static int overlay_cached(struct reading *reading) {
  struct cache *cache = reading->cache;
  struct span span = reading->range.span;
  ssd_load(cache, reading->workspace, piece_of(reading, span.first), length_of(span));
  int result = 0;
  for (block_no block = span.first; block < span.end && !result; block++) {
    struct piece *piece = piece_of(reading, block);
    bool partial = piece->use_hdd && piece->valid & units_needed(cache, piece);
    if (partial) {
      ssd_load_into(cache, piece, reading->workspace->scratch);
      if (piece->intact)
        units_copy(cache, data_of(reading, block), reading->workspace->scratch, piece->valid);
      else
        residency_discard(cache, piece); /* Rule 7 */
    }
    if (partial || piece->load)
      result = replace_damaged(cache, piece, data_of(reading, block));
    if (piece->load && !piece->intact) {
      cache->counters.read_hits--;
      cache->counters.read_misses++;
    }
  }
  return result;
}

/* Other readers share the range, and may have filled the block or be reading its old version. */
static bool may_install(const struct reading *reading, const struct piece *piece) {
  const struct cache *cache = reading->cache;
  if (map_find(&cache->map, piece->block) != piece->slot ||
      cache->hdd_state.failed_syncs != reading->failed_syncs)
    return false;
  return piece->slot == NO_SLOT || !ranges_hold(&cache->ranges, piece->block, &reading->range);
}

/* A fill that fails costs a later hit, and nothing else. */
static void fill(struct reading *reading, bool data_is_good) {
  struct cache *cache = reading->cache;
  struct piece *pieces = piece_of(reading, reading->range.span.first);
  uint32_t count = length_of(reading->range.span);
  bool stored = data_is_good && !ssd_store(cache, reading->workspace, pieces, count);
  for (struct piece *piece = pieces; piece < pieces + count; piece++) {
    if (stored && piece->store != STATE_EMPTY && may_install(reading, piece)) {
      if (piece->slot != NO_SLOT)
        piece->store = cache->map.slots[piece->slot].state;
      residency_install(cache, piece, ACCESS_READ, !reading->warming);
    }
    residency_discard(cache, piece);
  }
}

static void deliver(struct reading *reading, uint8_t *buffer, struct chunk asked) {
  struct cache *cache = reading->cache;
  const uint8_t *data = reading->workspace->data;
  uint64_t base = reading->window.first * cache->block_size;
  cache->counters.read_bytes += asked.length;
  unlock(cache);
  memcpy(buffer, data + (asked.offset - base), asked.length);
  if (!reading->chunk.bypass)
    ram_store(&cache->ram, data + (reading->chunk.offset - base), reading->chunk.length,
              reading->chunk.offset);
  lock(cache);
}

static bool read_from_ram(struct cache *cache, uint8_t *buffer, struct chunk chunk) {
  if (!ram_read(&cache->ram, buffer, chunk.length, chunk.offset))
    return false;
  struct span span = span_of_bytes(cache, chunk.offset, chunk.length);
  lock(cache);
  cache->counters.read_bytes += chunk.length;
  cache->counters.read_hits += length_of(span);
  cache->counters.ram_hits += length_of(span);
  for (block_no block = span.first; block < span.end && cache->residency.policy; block++)
    policy_absorbed(cache->residency.policy, block, ACCESS_READ);
  unlock(cache);
  return true;
}

static void widen_to_ram_pages(const struct cache *cache, struct chunk *chunk) {
  uint64_t end = min_u64(round_up(chunk->offset + chunk->length, RAM_PAGE), cache->hdd_size);
  chunk->offset = round_down(chunk->offset, RAM_PAGE);
  chunk->length = end - chunk->offset;
}

int read_chunk(struct cache *cache, uint8_t *buffer, struct chunk chunk) {
  if (buffer && read_from_ram(cache, buffer, chunk))
    return 0;
  struct reading reading = {
      .cache = cache,
      .chunk = chunk,
      .warming = !buffer,
      .range = {.span = span_of_bytes(cache, chunk.offset, chunk.length)},
  };
  lock(cache);
  if (buffer)
    chunk_classify(cache, &reading.chunk, ACCESS_READ);
  if (buffer && ram_is_on(&cache->ram))
    widen_to_ram_pages(cache, &reading.chunk);
  reading.workspace = workspace_take(&cache->request_pool, &cache->mutex);
  range_lock(&cache->ranges, &reading.range, &cache->mutex);

  plan(&reading);
  int result = read_misses(&reading);
  if (!result)
    result = overlay_cached(&reading);
  if (reading.fills)
    fill(&reading, !result);
  if (!result && buffer)
    deliver(&reading, buffer, chunk);

  range_unlock(&cache->ranges, &reading.range);
  workspace_give(&cache->request_pool, reading.workspace);
  unlock(cache);
  return result;
}

int read_unit(struct cache *cache, struct workspace *workspace, uint64_t offset, uint8_t *into) {
  struct piece piece = cached_piece(cache, offset / cache->block_size);
  piece.wanted = units_touched(cache, piece.block, offset, 1);
  int result;
  if (piece.wanted & piece.valid) {
    ssd_load_into(cache, &piece, workspace->scratch);
    result = replace_damaged(cache, &piece, workspace->scratch);
  } else {
    result = read_units(cache, piece.block, piece.wanted, workspace->scratch);
  }
  if (!result)
    memcpy(into, workspace->scratch + offset % cache->block_size, cache->unit_size);
  return result;
}
