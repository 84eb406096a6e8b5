/* The write path. Each block goes to the SSD as dirty data, or to the HDD, or to the HDD with a
 * clean copy on the SSD. A block that is dirty already always goes to the SSD. */
#include "core/engine/request/private.h"

struct writing {
  struct requests *requests;
  struct common *common;
  struct workspace *workspace;
  struct range range;
  struct chunk chunk;
  struct piece *pieces, *end;
  enum mode mode;
  uint64_t failed_syncs;
};

static uint8_t *data_at(const struct writing *writing, uint64_t offset) {
  return writing->workspace->data +
         (offset - writing->range.span.first * writing->common->block_size);
}

/* Reads the rest of the units that the write covers only in part, so that the workspace has whole
 * units. */
static int read_edges(struct writing *writing) {
  struct requests *requests = writing->requests;
  uint64_t start = writing->chunk.offset, end = start + writing->chunk.length;
  uint64_t head = round_down(start, writing->common->unit_size),
           tail = round_down(end, writing->common->unit_size);
  int result = 0;
  if (head != start)
    result = read_unit(requests, writing->workspace, head, data_at(writing, head));
  if (!result && tail != end && end != requests->hdd->size && (tail != head || head == start))
    result = read_unit(requests, writing->workspace, tail, data_at(writing, tail));
  return result;
}

static bool goes_to_ssd(struct writing *writing, struct piece *piece, bool counts) {
  struct requests *requests = writing->requests;
  if (piece->dirty)
    return true;
  if ((writing->mode != MODE_WRITEBACK && writing->mode != MODE_WRITETHROUGH) ||
      writing->chunk.bypass || piece->block >= requests->whole_blocks)
    return false;
  if (piece->slot != NO_SLOT)
    return true;
  /* A sorted sweep is cheaper than a seek for each write, so a writer waits for a place. */
  piece->has_place =
      counts && policy_admit(residency_policy(requests->residency), piece->block, ACCESS_WRITE) &&
      cleaner_reserve(requests->cleaner, piece->block, writing->mode == MODE_WRITEBACK);
  return piece->has_place;
}

/* If one block makes the HDD seek, caching its neighbours saves nothing and splits the write. */
static void keep_together(struct writing *writing) {
  bool seeks = false;
  for (struct piece *piece = writing->pieces; piece < writing->end; piece++)
    seeks |= piece->new_state == STATE_EMPTY;
  for (struct piece *piece = writing->pieces; seeks && piece < writing->end; piece++)
    if (!piece->dirty) {
      residency_cancel(writing->requests->residency, piece);
      piece->use_hdd = true;
    }
}

static void plan(struct writing *writing, bool first_attempt) {
  struct requests *requests = writing->requests;
  struct common *common = writing->common;
  const struct chunk *chunk = &writing->chunk;
  writing->mode = cleaner_serving_mode(requests->cleaner);
  writing->range.may_dirty = writing->mode == MODE_WRITEBACK;
  writing->failed_syncs = requests->hdd->failed_syncs;
  block_no block = writing->range.span.first;
  for (struct piece *piece = writing->pieces; piece < writing->end; piece++, block++) {
    *piece = map_piece(requests->map, block, map_find(requests->map, block));
    writing->range.may_dirty |= piece->dirty;
    piece->wanted = piece->new_valid = units_touched(common, block, chunk->offset, chunk->length);
    bool counts = !chunk->bypass && !(chunk->repeat && piece == writing->pieces);
    if (counts && piece->slot != NO_SLOT)
      residency_hit(requests->residency, piece->slot, ACCESS_WRITE);
    if (first_attempt)
      ++*(piece->slot == NO_SLOT ? &common->counters.write_misses : &common->counters.write_hits);

    if (goes_to_ssd(writing, piece, counts))
      piece->new_state =
          piece->dirty || writing->mode == MODE_WRITEBACK ? STATE_DIRTY : STATE_CLEAN;
    piece->use_hdd = piece->new_state != STATE_DIRTY;
    common->counters.bypassed_blocks += chunk->bypass && piece->use_hdd;
  }
  if (writing->mode == MODE_WRITEBACK && tunes_itself(requests))
    keep_together(writing);
}

/* Prepares the blocks that are bound for the HDD. A flusher still at work on one could put older
 * data over the new. A live record of one would bring the old data back after a crash. */
static int clear_the_way(struct writing *writing) {
  struct requests *requests = writing->requests;
  struct map *map = requests->map;
  writing->range.writes_hdd = true;
  bool recorded = false;
  for (struct piece *piece = writing->pieces; piece < writing->end; piece++) {
    if (!piece->use_hdd)
      continue;
    cleaner_await_claims(requests->cleaner, span_of_block(piece->block)); /* Rule 10 */
    if (piece->slot != NO_SLOT)
      map_withdraw(map, piece->slot);
    FOR_EACH_VERSION (slot, map, piece->block)
      recorded |= entry_is_live(map_entry(map, slot));
  }
  int result = recorded ? store_commit(requests->store) : 0; /* Rule 2 */
  if (!writing->common->ssd_failed)
    return result;
  for (struct piece *piece = writing->pieces; piece < writing->end; piece++)
    FOR_EACH_VERSION (slot, map, piece->block)
      if (entry_may_come_back_dirty(map_entry(map, slot))) /* Rule 8 */
        return -EIO;
  return 0;
}

static int write_to_hdd(struct writing *writing) {
  struct requests *requests = writing->requests;
  size_t transfers = 0;
  for (struct piece *piece = writing->pieces; piece < writing->end; piece++) {
    if (!piece->use_hdd)
      continue;
    unit_mask units = piece->wanted;
    uint32_t start, length;
    units_take_run(writing->common, &units, &start, &length);
    uint64_t offset = piece->block * writing->common->block_size + start;
    batch_add(writing->workspace->batch, &transfers, data_at(writing, offset), offset,
              (uint32_t)min_u64(length, requests->hdd->size - offset));
  }
  if (!transfers)
    return 0;
  int result = clear_the_way(writing);
  return result ? result
                : volume_write(requests->volume, writing->workspace->batch, transfers, BY_CLIENT);
}

/* A new version carries over the units of the old one that the write leaves alone. */
static int merge_old_versions(struct writing *writing) {
  struct requests *requests = writing->requests;
  struct workspace *workspace = writing->workspace;
  for (struct piece *piece = writing->pieces; piece < writing->end; piece++) {
    unit_mask kept = piece->valid & ~piece->wanted;
    if (piece->new_state == STATE_EMPTY || !kept)
      continue;
    store_load_into(requests->store, piece, workspace->scratch);
    if (store_is_lost(requests->store, piece)) /* Rule 7 */
      return -EIO;
    if (piece->intact) {
      units_copy(writing->common, piece_data(writing->common, workspace, piece), workspace->scratch,
                 kept);
      piece->new_valid |= kept;
    }
  }
  return 0;
}

static int attempt(struct writing *writing) {
  struct requests *requests = writing->requests;
  int result = write_to_hdd(writing);
  if (!result)
    result = merge_old_versions(writing);
  bool stored = !result;
  int store_result = result ? 0
                            : store_write(requests->store, writing->workspace, writing->pieces,
                                          (uint32_t)(writing->end - writing->pieces));
  stored &= !store_result;

  for (struct piece *piece = writing->pieces; piece < writing->end; piece++) {
    bool copy_is_good =
        piece->new_state == STATE_CLEAN && requests->hdd->failed_syncs == writing->failed_syncs;
    if (stored && (piece->new_state == STATE_DIRTY || copy_is_good))
      residency_install(requests->residency, piece, ACCESS_WRITE, true);
    else if (piece->use_hdd && piece->slot != NO_SLOT)
      residency_drop(requests->residency, piece->slot);
    if (store_result && piece->new_state == STATE_DIRTY)
      result = store_result;
    residency_cancel(requests->residency, piece);
  }
  cleaner_nudge(requests->cleaner);
  return result;
}

static int write_planned(struct writing *writing) {
  struct requests *requests = writing->requests;
  bool ssd_had_failed = writing->common->ssd_failed;
  plan(writing, true);
  int result = attempt(writing);
  if (result && writing->common->ssd_failed && !ssd_had_failed) {
    plan(writing, false);
    result = attempt(writing);
  }
  /* Outside write-back mode no write may leave a block dirty, or a drain might never end. */
  if (!result && map_counts(requests->map).dirty &&
      cleaner_serving_mode(requests->cleaner) != MODE_WRITEBACK)
    result = cleaner_clean_span(requests->cleaner, writing->workspace, writing->range.span);
  return result;
}

static void copy_in(struct writing *writing, const uint8_t *buffer) {
  const struct chunk *chunk = &writing->chunk;
  unlock(writing->common);
  forget_copies_in_ram(writing->requests, chunk->length, chunk->offset);
  if (buffer)
    memcpy(data_at(writing, chunk->offset), buffer, chunk->length);
  else
    memset(data_at(writing, chunk->offset), 0, chunk->length);
  lock(writing->common);
}

int write_chunk(struct requests *requests, const uint8_t *buffer, struct chunk chunk) {
  struct common *common = requests->common;
  struct span span = span_of_bytes(common, chunk.offset, chunk.length);
  struct writing writing = {requests, common, .chunk = chunk,
                            .range = {.span = span, .exclusive = true}};
  lock(common);
  chunk_classify(requests, &writing.chunk, ACCESS_WRITE);
  writing.workspace = workspace_take(&requests->pool, &common->mutex);
  writing.pieces = writing.workspace->pieces;
  writing.end = writing.pieces + (span.end - span.first);
  range_lock(&common->ranges, &writing.range, &common->mutex);

  int result = read_edges(&writing);
  if (!result) {
    copy_in(&writing, buffer);
    result = write_planned(&writing);
  }
  if (!result && buffer) {
    common->counters.write_bytes += chunk.length;
    if (ram_is_on(&requests->ram) && !writing.chunk.bypass) {
      unlock(common);
      ram_put(&requests->ram, buffer, chunk.length, chunk.offset);
      lock(common);
    }
  }

  range_unlock(&common->ranges, &writing.range);
  workspace_give(&requests->pool, writing.workspace);
  unlock(common);
  return result;
}
