/* The write path. A write is cut into pieces. Each goes to the SSD as dirty data, or to the HDD, or
 * to the HDD with a clean copy on the SSD. */
#include "core/engine/request/private.h"

struct writing {
  struct requests *requests;
  struct common *common;
  struct workspace *workspace;
  struct range range;
  struct chunk chunk;
  uint64_t first, end; /* the sectors that are written, which may be more than the chunk's */
  uint32_t parts, pieces;
  sector_mask to_hdd[MOST_TILES_IN_A_CHUNK];
  enum mode mode;
  uint64_t failed_syncs;
};

/* The sectors around an edge of the write that can only be replaced together: a sector that is
 * written in part, or a unit of a dirty entry. */
static sector_mask indivisible_at(const struct writing *writing, uint64_t offset) {
  tile_no tile = offset / TILE_BYTES;
  unsigned sector = offset % TILE_BYTES / SECTOR_BYTES;
  sector_mask sectors = sectors_between(sector, sector + 1);
  struct overlaps found;
  map_find(writing->requests->map, tile, offset % BLOCK_BYTES ? sectors : 0, &found);
  if (found.dirty) {
    struct entry entry = map_entry(writing->requests->map, found.slots[0]);
    sectors = entry_sectors(&entry) & ~entry_sectors_after_cut(&entry, sectors);
  }
  return sectors_offset(tile, sectors) < offset && offset < writing->requests->hdd->size ? sectors
                                                                                         : 0;
}

/* Widens the write to what is indivisible at its edges, and reads that first. */
static int read_edges(struct writing *writing) {
  uint64_t edges[] = {writing->chunk.offset, writing->chunk.offset + writing->chunk.length};
  writing->first = edges[0] / SECTOR_BYTES;
  writing->end = divide_up(edges[1], SECTOR_BYTES);
  for (size_t i = 0; i < COUNT_OF(edges); i++) {
    sector_mask sectors = indivisible_at(writing, edges[i]);
    if (!sectors)
      continue;
    struct part part = part_of(writing->workspace, writing->range.span, edges[i] / TILE_BYTES);
    int result = read_sectors(writing->requests, writing->workspace, &part, sectors); /* Rule 7 */
    if (result)
      return result;
    writing->first = min_u64(writing->first, part.tile * TILE_SECTORS + sectors_first(sectors));
    writing->end = max_u64(writing->end, part.tile * TILE_SECTORS + sectors_end(sectors));
  }
  return 0;
}

/* What the piece adds to the cache, given the entries that it replaces. */
static struct amount growth(const struct map *map, sector_mask run, const struct overlaps *found) {
  struct amount needed = {1, footprint_of(run)};
  for (uint32_t i = 0; i < found->count; i++) {
    sector_mask old = map_sectors(map, found->slots[i]);
    needed.entries &= (old & ~run) != 0;
    needed.sectors -= min_u64(needed.sectors, footprint_of(old) - footprint_of(old & ~run));
  }
  return needed;
}

/* In write-back mode dirty data is replaced on the SSD whatever the policy says, since on the HDD
 * that would cost a sync. */
static bool wants_ssd(struct writing *writing, const struct piece *piece,
                      const struct overlaps *found, bool counts) {
  if (writing->mode == MODE_WRITEBACK && found->dirty)
    return true;
  if ((writing->mode != MODE_WRITEBACK && writing->mode != MODE_WRITETHROUGH) ||
      writing->chunk.bypass)
    return false;
  /* A block is admitted once, however many requests it takes to write it. */
  block_no block = entry_first_block(&piece->entry);
  if (found->cached ||
      (entry_is_packed(&piece->entry) && map_has_block(writing->requests->map, block)))
    return true;
  return counts &&
         policy_admit(residency_policy(writing->requests->residency), block, ACCESS_WRITE);
}

static void count_and_hit(struct writing *writing, sector_mask run, const struct overlaps *found,
                          bool counts) {
  struct requests *requests = writing->requests;
  struct counters *counters = &writing->common->counters;
  counters->write_hits += sectors_count_blocks(found->cached);
  counters->write_misses += sectors_count_blocks(run) - sectors_count_blocks(found->cached);
  for (uint32_t i = 0; counts && i < found->count; i++)
    if (!(map_sectors(requests->map, found->slots[i]) & ~sectors_whole_blocks(run)))
      residency_hit(requests->residency, found->slots[i], ACCESS_WRITE);
}

/* Returns the piece's sectors if they go to the HDD. */
static sector_mask plan_piece(struct writing *writing, const struct part *part, sector_mask run) {
  struct requests *requests = writing->requests;
  struct piece *piece = &writing->workspace->pieces[writing->pieces++];
  *piece = piece_for(part, run, writing->mode == MODE_WRITEBACK ? STATE_DIRTY : STATE_CLEAN);
  bool counts = !writing->chunk.bypass &&
                !(writing->chunk.repeat && writing->pieces == 1 && sectors_count_blocks(run) == 1);
  struct overlaps found;
  map_find(requests->map, part->tile, run, &found);
  count_and_hit(writing, run, &found, counts);
  piece->may_cut = found.cached;
  piece->replaces_dirty = found.dirty;
  if (!wants_ssd(writing, piece, &found, counts) ||
      !cleaner_reserve(requests->cleaner, piece, growth(requests->map, run, &found),
                       writing->mode == MODE_WRITEBACK))
    piece->entry.state = STATE_EMPTY;
  return piece->entry.state == STATE_DIRTY ? 0 : run;
}

static void send_to_hdd(struct writing *writing, struct piece *piece) {
  residency_cancel(writing->requests->residency, piece);
  writing->to_hdd[piece->entry.tile - writing->workspace->parts->tile] |= entry_run(&piece->entry);
}

/* If one piece makes the HDD seek, caching its neighbours saves nothing and splits the write. */
static void keep_together(struct writing *writing) {
  struct piece *pieces = writing->workspace->pieces, *end = pieces + writing->pieces;
  bool seeks = false;
  for (const struct piece *piece = pieces; piece < end; piece++)
    seeks |= piece->entry.state == STATE_EMPTY;
  for (struct piece *piece = pieces; seeks && piece < end; piece++)
    if (!piece->replaces_dirty)
      send_to_hdd(writing, piece);
}

static void plan(struct writing *writing) {
  struct requests *requests = writing->requests;
  writing->mode = cleaner_serving_mode(requests->cleaner);
  writing->range.may_dirty = writing->mode == MODE_WRITEBACK;
  writing->failed_syncs = requests->hdd->failed_syncs;
  for (tile_no tile = writing->first / TILE_SECTORS; tile * TILE_SECTORS < writing->end; tile++) {
    struct part *part = &writing->workspace->parts[writing->parts];
    *part = part_of(writing->workspace, writing->range.span, tile);
    sector_mask sectors = sectors_in_tile(tile, writing->first, writing->end);
    sector_mask *to_hdd = &writing->to_hdd[writing->parts++];
    *to_hdd = sectors & ~cacheable_sectors(requests, tile);
    writing->common->counters.write_misses += sectors_count_blocks(*to_hdd);
    FOR_EACH_PIECE (run, sectors & ~*to_hdd, writing->common->layout.longest_entry) {
      sector_mask past_ssd = plan_piece(writing, part, run);
      *to_hdd |= past_ssd;
      writing->common->counters.bypassed_blocks +=
          writing->chunk.bypass ? sectors_count_blocks(past_ssd) : 0;
    }
  }
  if (writing->mode == MODE_WRITEBACK && tunes_itself(requests))
    keep_together(writing);
}

static size_t list_transfers(const struct writing *writing) {
  size_t transfers = 0;
  for (uint32_t i = 0; i < writing->parts; i++)
    FOR_EACH_RUN (run, writing->to_hdd[i]) {
      const struct part *part = &writing->workspace->parts[i];
      uint64_t offset = sectors_offset(part->tile, run);
      batch_add(writing->workspace->batch, &transfers, part_data(part, sectors_first(run)), offset,
                (uint32_t)min_u64((uint64_t)sectors_count(run) * SECTOR_BYTES,
                                  writing->requests->hdd->size - offset));
    }
  return transfers;
}

static int cut_what_went_to_hdd(struct writing *writing) {
  int result = 0;
  for (uint32_t i = 0; i < writing->parts && !result; i++)
    result = overwrite_cut_tile(writing->requests, writing->workspace->parts[i].tile,
                                writing->to_hdd[i]);
  return result;
}

/* Dirty data is given up only once what replaces it is durable on the HDD. That is then committed
 * at once, or an SSD that failed now could bring the old data back over a flushed write. */
static int write_to_hdd(struct writing *writing) {
  struct requests *requests = writing->requests;
  size_t transfers = list_transfers(writing);
  if (!transfers)
    return 0;
  writing->range.writes_hdd = true;
  cleaner_await_claims(requests->cleaner, writing->range.span); /* Rule 10 */
  struct exposure exposure = {0};
  for (uint32_t i = 0; i < writing->parts; i++)
    overwrite_prepare_tile(requests, writing->workspace->parts[i].tile, writing->to_hdd[i], true,
                           &exposure);
  int result = overwrite_commit(requests, &exposure);
  uint64_t failed_syncs = requests->hdd->failed_syncs;
  struct io *batch = writing->workspace->batch;
  if (!result && writing->chunk.bypass && transfers == 1 && batch->length >= SMALLEST_BULK_WRITE)
    result = volume_write_in_order(requests->volume, batch);
  else if (!result)
    result = volume_write(requests->volume, batch, transfers, BY_CLIENT);
  if (result || !exposure.is_dirty)
    return result;
  if (!requests->hdd->is_remote)
    result = volume_sync_since(requests->volume, failed_syncs); /* Rule 3 */
  if (!result)
    result = cut_what_went_to_hdd(writing);
  condition_broadcast(&writing->common->progress);
  return result ? result : store_commit(requests->store); /* Rule 8 */
}

/* The withdrawn entries that no new copy has replaced. They may differ from the HDD now. */
static void drop_withdrawn(struct writing *writing, uint32_t index, sector_mask installed) {
  struct map *map = writing->requests->map;
  struct overlaps found;
  map_find(map, writing->workspace->parts[index].tile, writing->to_hdd[index] & ~installed, &found);
  for (uint32_t i = 0; i < found.count; i++)
    if (map_state(map, found.slots[i]) == STATE_CLEAN)
      residency_drop(writing->requests->residency, found.slots[i]);
}

/* Returns the failure to write dirty pieces, which are then left with their state. */
static int write_to_ssd(struct writing *writing, bool hdd_is_written) {
  struct requests *requests = writing->requests;
  struct workspace *workspace = writing->workspace;
  bool is_dirty = writing->mode == MODE_WRITEBACK;
  int result = hdd_is_written ? residency_write(requests->residency, workspace, writing->pieces,
                                                is_dirty ? HEAD_DIRTY : HEAD_CLEAN)
                              : -ECANCELED;
  bool is_good = !result && (is_dirty || requests->hdd->failed_syncs == writing->failed_syncs);
  const struct piece *piece = workspace->pieces, *end = piece + writing->pieces;
  for (uint32_t i = 0; i < writing->parts; i++) {
    sector_mask installed = 0, unwritten = 0;
    for (; piece < end && piece->entry.tile == workspace->parts[i].tile; piece++) {
      if (piece->entry.state != STATE_EMPTY && is_good)
        residency_install(requests->residency, piece, ARRIVES_WRITTEN);
      if (piece->entry.state != STATE_EMPTY)
        *(is_good ? &installed : &unwritten) |= entry_run(&piece->entry);
    }
    drop_withdrawn(writing, i, installed);
    writing->to_hdd[i] = is_dirty ? unwritten : 0;
  }
  residency_end_write(requests->residency, workspace, writing->pieces);
  writing->pieces = 0;
  cleaner_nudge(requests->cleaner);
  return is_dirty && hdd_is_written ? result : 0;
}

/* What the SSD has no room for, or fails at, goes to the HDD after all. */
static int write_planned(struct writing *writing) {
  plan(writing);
  int result = write_to_hdd(writing);
  int ssd_result = write_to_ssd(writing, !result);
  if (ssd_result != -EAGAIN && ssd_result != -ENOBUFS &&
      !(ssd_result && writing->common->ssd_failed))
    return result ? result : ssd_result;
  result = write_to_hdd(writing);
  write_to_ssd(writing, false);
  return result;
}

static void copy_in(struct writing *writing, const uint8_t *buffer) {
  const struct chunk *chunk = &writing->chunk;
  uint8_t *data = writing->workspace->data + chunk->offset % BLOCK_BYTES;
  unlock(writing->common);
  forget_copies_in_ram(writing->requests, chunk->length, chunk->offset);
  if (buffer)
    memcpy(data, buffer, chunk->length);
  else
    memset(data, 0, chunk->length);
  lock(writing->common);
}

int write_chunk(struct requests *requests, const uint8_t *buffer, struct chunk chunk) {
  struct common *common = requests->common;
  struct writing writing = {
      requests, common, .chunk = chunk,
      .range = {.span = span_of_bytes(chunk.offset, chunk.length), .exclusive = true}};
  lock(common);
  chunk_classify(requests, &writing.chunk, ACCESS_WRITE);
  writing.workspace = workspace_take(&requests->pool, &common->mutex);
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
