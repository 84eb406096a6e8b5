/* The read path: plan every block, read the misses from the HDD as one span, lay the cached blocks
 * over it, and store what the policy admitted. */
#include "core/engine/request/private.h"

static struct piece cached_piece(const struct requests *requests, block_no block) {
  struct piece piece = map_piece(requests->map, block, map_find(requests->map, block));
  if (!piece.dirty && cleaner_serving_mode(requests->cleaner) == MODE_PASSTHROUGH)
    return map_piece(requests->map, block, NO_SLOT);
  return piece;
}

static bool may_fill(const struct requests *requests, block_no block) {
  return cleaner_serving_mode(requests->cleaner) != MODE_PASSTHROUGH &&
         block < requests->whole_blocks;
}

static void plan_fill(struct reading *reading, struct piece *piece) {
  if (piece->slot == NO_SLOT) {
    piece->has_place = cleaner_reserve(reading->requests->cleaner, piece->block, false);
    if (!piece->has_place)
      return;
  }
  reading->fills = true;
  piece->new_state = STATE_CLEAN;
  piece->new_valid = reading->common->all_units;
}

static void plan_block(struct reading *reading, block_no block) {
  struct requests *requests = reading->requests;
  struct common *common = reading->common;
  const struct chunk *chunk = &reading->chunk;
  struct piece *piece = piece_of(reading, block);
  *piece = cached_piece(requests, block);
  piece->wanted = units_touched(common, block, chunk->offset, chunk->length);
  piece->use_hdd = piece->wanted & ~piece->valid;
  piece->load = !piece->use_hdd && !reading->warming;
  bool counts =
      !reading->warming && !chunk->bypass && !(chunk->repeat && block == reading->range.span.first);
  if (counts && piece->slot != NO_SLOT)
    residency_hit(requests->residency, piece->slot, ACCESS_READ);
  if (!reading->warming)
    ++*(piece->use_hdd ? &common->counters.read_misses : &common->counters.read_hits);
  if (!piece->use_hdd)
    return;

  common->counters.bypassed_blocks += chunk->bypass;
  if (may_fill(requests, block) && !chunk->bypass &&
      (reading->warming || piece->slot != NO_SLOT ||
       (counts && policy_admit(residency_policy(requests->residency), block, ACCESS_READ))))
    plan_fill(reading, piece);
  if ((reading->warming && piece->new_state == STATE_EMPTY) || prefetch_serve(reading, piece))
    piece->use_hdd = false;
  else
    span_include(&reading->missed, block);
}

static void plan(struct reading *reading) {
  struct span request = reading->range.span;
  prefetch_prepare(reading);
  reading->failed_syncs = reading->requests->hdd->failed_syncs;
  for (block_no block = request.first; block < request.end; block++)
    plan_block(reading, block);
  if (length_of(reading->missed))
    prefetch_plan(reading);
}

static int read_units(struct requests *requests, block_no block, unit_mask units, uint8_t *data) {
  int result = 0;
  for (uint32_t start, length;
       !result && units_take_run(requests->common, &units, &start, &length);) {
    if (block * requests->common->block_size + start < requests->hdd->size)
      result = volume_read(requests->volume, data + start,
                           block * requests->common->block_size + start, length);
  }
  return result;
}

static unit_mask units_needed(const struct requests *requests, const struct piece *piece) {
  return piece->new_state != STATE_EMPTY || piece->prefetch ? requests->common->all_units
                                                            : piece->wanted;
}

/* The bytes of the HDD from the first unit that is needed to the last. */
static struct area area_of_misses(const struct reading *reading) {
  const struct requests *requests = reading->requests;
  struct common *common = reading->common;
  struct span missed = reading->missed;
  unit_mask head = units_needed(requests, piece_of(reading, missed.first));
  unit_mask tail = units_needed(requests, piece_of(reading, missed.end - 1));
  return (struct area){missed.first * common->block_size +
                           (uint64_t)__builtin_ctz(head) * common->unit_size,
                       min_u64((missed.end - 1) * common->block_size +
                                   (32 - (uint64_t)__builtin_clz(tail)) * common->unit_size,
                               requests->hdd->size)};
}

static int read_area(struct reading *reading, struct area area) {
  uint64_t base = reading->window.first * reading->common->block_size;
  if (area.start >= min_u64(area.end, reading->requests->hdd->size))
    return 0;
  return volume_read(reading->requests->volume, reading->workspace->data + (area.start - base),
                     area.start, area.end - area.start);
}

/* Reads no sector that the request can do without, since one of those may be bad. Blocks that came
 * from the read buffer are read too, as a failed read may have spoiled them. */
static int read_only_what_is_asked(struct reading *reading) {
  struct requests *requests = reading->requests;
  struct area run = {0, 0};
  int result = 0;
  for (block_no block = reading->missed.first; block < reading->missed.end; block++) {
    struct piece *piece = piece_of(reading, block);
    if ((piece->wanted | piece->valid) != reading->common->all_units)
      residency_cancel(requests->residency, piece);
    bool is_needed = piece->use_hdd || (piece->slot == NO_SLOT && !reading->warming) ||
                     piece->new_state != STATE_EMPTY;
    unit_mask units = is_needed ? piece->wanted & ~piece->valid : 0;
    for (uint32_t start, length;
         !result && units_take_run(reading->common, &units, &start, &length);) {
      uint64_t offset = block * reading->common->block_size + start;
      if (offset != run.end) {
        result = read_area(reading, run);
        run.start = offset;
      }
      run.end = offset + length;
    }
  }
  return result ? result : read_area(reading, run);
}

/* All misses are read as one area. Reading the cached blocks between them takes a disk no longer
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

/* After a load that failed: the HDD serves a clean block, and nothing can serve a dirty one. */
static int replace_damaged(struct requests *requests, const struct piece *piece, uint8_t *data) {
  if (store_is_lost(requests->store, piece))
    return -EIO;
  if (piece->intact)
    return 0;
  if (map_find(requests->map, piece->block) == piece->slot)
    residency_drop(requests->residency, piece->slot);
  return read_units(requests, piece->block, piece->wanted, data);
}

static int overlay_cached(struct reading *reading) {
  struct requests *requests = reading->requests;
  struct span span = reading->range.span;
  store_load(requests->store, reading->workspace, piece_of(reading, span.first), length_of(span));
  int result = 0;
  for (block_no block = span.first; block < span.end && !result; block++) {
    struct piece *piece = piece_of(reading, block);
    bool partial = piece->use_hdd && piece->valid & units_needed(requests, piece);
    if (partial) {
      store_load_into(requests->store, piece, reading->workspace->scratch);
      if (piece->intact)
        units_copy(reading->common, data_of(reading, block), reading->workspace->scratch,
                   piece->valid);
      else
        residency_cancel(requests->residency, piece); /* Rule 7 */
    }
    if (partial || piece->load)
      result = replace_damaged(requests, piece, data_of(reading, block));
    if (piece->load && !piece->intact) {
      reading->common->counters.read_hits--;
      reading->common->counters.read_misses++;
    }
  }
  return result;
}

/* Other readers share the range, and may have filled the block or be reading its old version. */
static bool may_install(const struct reading *reading, const struct piece *piece) {
  const struct requests *requests = reading->requests;
  if (map_find(requests->map, piece->block) != piece->slot ||
      requests->hdd->failed_syncs != reading->failed_syncs)
    return false;
  return piece->slot == NO_SLOT ||
         !ranges_have_locked(&reading->common->ranges, piece->block, &reading->range);
}

/* A fill that fails costs a later hit, and nothing else. */
static void fill(struct reading *reading, bool data_is_good) {
  struct requests *requests = reading->requests;
  struct piece *pieces = piece_of(reading, reading->range.span.first);
  uint32_t count = length_of(reading->range.span);
  bool stored = data_is_good && !store_write(requests->store, reading->workspace, pieces, count);
  for (struct piece *piece = pieces; piece < pieces + count; piece++) {
    if (stored && piece->new_state != STATE_EMPTY && may_install(reading, piece)) {
      if (piece->slot != NO_SLOT)
        piece->new_state = map_entry(requests->map, piece->slot).state;
      residency_install(requests->residency, piece, ACCESS_READ, !reading->warming);
    }
    residency_cancel(requests->residency, piece);
  }
}

static void deliver(struct reading *reading, uint8_t *buffer, struct chunk asked) {
  struct requests *requests = reading->requests;
  struct common *common = reading->common;
  const uint8_t *data = reading->workspace->data;
  uint64_t base = reading->window.first * common->block_size;
  common->counters.read_bytes += asked.length;
  unlock(common);
  memcpy(buffer, data + (asked.offset - base), asked.length);
  if (!reading->chunk.bypass)
    ram_put(&requests->ram, data + (reading->chunk.offset - base), reading->chunk.length,
            reading->chunk.offset);
  lock(common);
}

static bool read_from_ram(struct requests *requests, uint8_t *buffer, struct chunk chunk) {
  struct common *common = requests->common;
  if (!ram_read(&requests->ram, buffer, chunk.length, chunk.offset))
    return false;
  struct span span = span_of_bytes(common, chunk.offset, chunk.length);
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
  struct reading reading = {requests, common, .chunk = chunk, .warming = !buffer,
                            .range = {.span = span_of_bytes(common, chunk.offset, chunk.length)}};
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
  if (reading.fills)
    fill(&reading, !result);
  if (!result && buffer)
    deliver(&reading, buffer, chunk);

  range_unlock(&common->ranges, &reading.range);
  workspace_give(&requests->pool, reading.workspace);
  unlock(common);
  return result;
}

int read_unit(struct requests *requests, struct workspace *workspace, uint64_t offset,
              uint8_t *into) {
  struct piece piece = cached_piece(requests, offset / requests->common->block_size);
  piece.wanted = units_touched(requests->common, piece.block, offset, 1);
  int result;
  if (piece.wanted & piece.valid) {
    store_load_into(requests->store, &piece, workspace->scratch);
    result = replace_damaged(requests, &piece, workspace->scratch);
  } else {
    result = read_units(requests, piece.block, piece.wanted, workspace->scratch);
  }
  if (!result)
    memcpy(into, workspace->scratch + offset % requests->common->block_size,
           requests->common->unit_size);
  return result;
}
