/* The collector: empties the segments that have least in them, so that writers have free ones.
 *
 * What is worth keeping is moved, and neighbours within a tile merge on the way. No range is locked
 * meanwhile. A tile whose entries have changed by the end stays where it is. */
#include "core/engine/residency/private.h"

#define TILE_BITS 39
/* A writer that finds no free segment collects for this long, and then turns to the HDD. */
#define MOST_STEPS 256
#define MOST_IDLE_STEPS 4

struct batch {
  struct residency *residency;
  struct workspace *workspace;
  uint32_t parts, pieces, sources, blocks, packed_sectors;
  bool has_evicted;
};

static uint32_t segment_of(const struct residency *residency, const struct entry *entry) {
  return (uint32_t)(entry->address * SECTOR_BYTES / residency->common->layout.segment_bytes);
}

static bool find_key(void *context, slot_no *slot, uint64_t *key) {
  const struct residency *residency = context;
  if (*slot >= map_totals(residency->map)->end) {
    *slot = NO_SLOT;
    return false;
  }
  struct entry entry = map_entry(residency->map, *slot);
  *key = (uint64_t)segment_of(residency, &entry) << TILE_BITS | entry.tile;
  return entry.state != STATE_EMPTY &&
         store_is_victim(residency->store, segment_of(residency, &entry));
}

static bool may_touch(const struct residency *residency, slot_no slot) {
  return !(map_marks(residency->map, slot) & (MARK_CLEANING | MARK_DAMAGED)) &&
         !residency_is_busy(residency, slot);
}

/* Moving the contents of a segment that is nearly full would gain nothing, so they are evicted. A
 * policy that tunes itself also gives up cold clean data where moving is dear. */
static bool is_worth_moving(const struct residency *residency, slot_no slot,
                            const struct entry *entry) {
  const struct layout *layout = &residency->common->layout;
  uint64_t sixteenths =
      (uint64_t)map_segment_use(residency->map, segment_of(residency, entry)).sectors *
      SECTOR_BYTES * 16 / layout->segment_bytes;
  unsigned marks = map_marks(residency->map, slot);
  if (sixteenths >= (layout->longest_entry > BLOCK_BYTES ? 14 : 15))
    return false;
  if (entry->state == STATE_DIRTY)
    return true;
  if (marks & MARK_WITHDRAWN || slot_set_has(&residency->sets[SPENT], slot))
    return false;
  return marks & MARK_USED || sixteenths < 4 || !policy_tunes_itself(residency->policy);
}

static void evict(struct batch *batch, slot_no slot) {
  batch->has_evicted |= !residency_is_doomed(batch->residency, slot);
  if (!residency_is_doomed(batch->residency, slot))
    residency_evict(batch->residency, slot);
}

static bool has_tile(const struct batch *batch, tile_no tile) {
  for (uint32_t i = 0; i < batch->parts; i++)
    if (batch->workspace->parts[i].tile == tile)
      return true;
  return false;
}

/* What is to be moved of one tile, by state. */
struct move {
  sector_mask sectors[STATE_DIRTY + 1];
  uint32_t sources, pieces;
  bool has_deferred;
};

/* The sources are listed behind the batch's, and are not part of it yet. */
static struct move choose_sources(struct batch *batch, tile_no tile) {
  struct residency *residency = batch->residency;
  struct overlaps found;
  map_find(residency->map, tile, ALL_SECTORS, &found);
  struct move move = {0};
  for (const slot_no *slot = found.slots; slot < found.slots + found.count; slot++) {
    struct entry entry = map_entry(residency->map, *slot);
    if (!store_is_victim(residency->store, segment_of(residency, &entry)) ||
        !may_touch(residency, *slot))
      continue;
    if (!is_worth_moving(residency, *slot, &entry)) {
      evict(batch, *slot);
      continue;
    }
    residency->sources[batch->sources + move.sources++] = (struct source){*slot, entry};
    move.sectors[entry.state] |= entry_sectors(&entry);
    move.has_deferred |= map_is_deferred(residency->map, *slot);
  }
  for (enum state state = STATE_CLEAN; state <= STATE_DIRTY; state++)
    FOR_EACH_PIECE (run, move.sectors[state], residency->common->layout.longest_entry)
      move.pieces++;
  return move;
}

/* False if the batch has no room for the tile. An entry with holes becomes several, which a full
 * map can afford only up to a point. */
static bool add_tile(struct batch *batch, tile_no tile) {
  struct residency *residency = batch->residency;
  struct workspace *workspace = batch->workspace;
  const struct layout *layout = &residency->common->layout;
  if (batch->blocks + TILE_BLOCKS > workspace->blocks ||
      batch->sources + TILE_SECTORS > MOST_SOURCES ||
      batch->packed_sectors + TILE_SECTORS > MOST_PACKED_SECTORS)
    return false;
  struct move move = has_tile(batch, tile) ? (struct move){0} : choose_sources(batch, tile);
  if (batch->parts &&
      batch->pieces + move.pieces > min_u64(workspace->most, layout->spare_slots / 4))
    return false;
  uint64_t entries = map_totals(residency->map)->current.entries + batch->pieces - batch->sources;
  if (move.pieces > move.sources &&
      entries + move.pieces - move.sources > layout->capacity.entries + layout->spare_slots / 4) {
    for (uint32_t i = 0; i < move.sources; i++)
      evict(batch, residency->sources[batch->sources + i].slot);
    return true;
  }
  if (!move.sources)
    return true;
  struct part *part = &workspace->parts[batch->parts++];
  *part =
      (struct part){.tile = tile, .wanted = move.sectors[STATE_CLEAN] | move.sectors[STATE_DIRTY]};
  batch->blocks = workspace_seat(workspace, part, batch->blocks);
  batch->sources += move.sources;
  for (enum state state = STATE_CLEAN; state <= STATE_DIRTY; state++)
    FOR_EACH_PIECE (run, move.sectors[state], layout->longest_entry) {
      struct piece *piece = &workspace->pieces[batch->pieces++];
      *piece = piece_for(part, run, state);
      piece->is_on_hdd = !move.has_deferred;
      batch->packed_sectors += entry_is_packed(&piece->entry) ? sectors_count(run) : 0;
    }
  return true;
}

static bool is_unchanged(const struct residency *residency, const struct source *source) {
  struct entry now = map_entry(residency->map, source->slot);
  return map_find_same(residency->map, &source->entry) == source->slot &&
         now.state == source->entry.state && now.units == source->entry.units &&
         !(map_marks(residency->map, source->slot) & MARK_WITHDRAWN) &&
         may_touch(residency, source->slot);
}

static void leave_tile(struct batch *batch, tile_no tile) {
  for (struct piece *piece = batch->workspace->pieces;
       piece < batch->workspace->pieces + batch->pieces; piece++)
    if (piece->entry.tile == tile)
      piece->entry.state = STATE_EMPTY;
}

/* Damaged data must not get a new checksum. Its entry is doomed, so that a flusher saves the rest.
 */
static void load(struct batch *batch) {
  struct residency *residency = batch->residency;
  struct workspace *workspace = batch->workspace;
  store_load(residency->store, workspace, workspace->parts, batch->parts, LOAD_ANY);
  for (const struct part *part = workspace->parts; part < workspace->parts + batch->parts; part++) {
    if (part->loaded == part->wanted) /* Rule 7 */
      continue;
    leave_tile(batch, part->tile);
    residency_drop_spoiled(residency, part);
    struct overlaps found;
    map_find(residency->map, part->tile, part->lost, &found);
    for (uint32_t i = 0; i < found.count; i++)
      if (may_touch(residency, found.slots[i]))
        evict(batch, found.slots[i]);
  }
}

/* Returns whether anything moved. What has nowhere to go is evicted. */
static bool move(struct batch *batch) {
  struct residency *residency = batch->residency;
  struct workspace *workspace = batch->workspace;
  load(batch);
  int result = store_write(residency->store, workspace, batch->pieces, HEAD_MOVED, 0);
  for (const struct source *source = residency->sources;
       source < residency->sources + batch->sources; source++)
    if (!is_unchanged(residency, source)) /* Rule 14 */
      leave_tile(batch, source->entry.tile);
    else if (result == -EAGAIN || result == -ENOBUFS)
      evict(batch, source->slot);
  bool moved = false;
  for (const struct piece *piece = workspace->pieces; piece < workspace->pieces + batch->pieces;
       piece++)
    if (!result && piece->entry.state != STATE_EMPTY) {
      residency_install(residency, piece, ARRIVES_MOVED);
      moved = true;
    }
  store_end_write(residency->store, workspace, batch->pieces);
  return moved;
}

static bool step(struct residency *residency) {
  struct shortlist *queue = &residency->queue;
  if (queue->next == queue->count && store_choose_victims(residency->store))
    shortlist_fill(queue, residency->common, find_key, residency);
  if (queue->next == queue->count)
    return false;
  struct batch batch = {.residency = residency, .workspace = residency->pool.all};
  uint64_t segment = queue->keys[queue->next] >> TILE_BITS;
  while (queue->next < queue->count && queue->keys[queue->next] >> TILE_BITS == segment &&
         add_tile(&batch, queue->keys[queue->next] % MOST_TILES))
    queue->next++;
  bool moved = batch.parts && move(&batch);
  /* The segment is free only once the journal has dropped its entries. */
  if (!map_segment_use(residency->map, (uint32_t)segment).sectors &&
      map_segment_use(residency->map, (uint32_t)segment).references)
    return !store_commit(residency->store);
  return moved || batch.has_evicted;
}

bool residency_collect(struct residency *residency) {
  assert_locked(residency->common);
  if (residency->collecting) {
    await_progress(residency->common);
    return true;
  }
  residency->collecting = true;
  bool has_changed = step(residency);
  residency->collecting = false;
  condition_broadcast(&residency->common->progress);
  return has_changed;
}

/* Each entry that keeps some of its sectors may need a new slot for them. */
static uint32_t slots_for_cuts(const struct residency *residency, const struct workspace *workspace,
                               uint32_t count) {
  uint32_t slots = 0;
  slot_no last = NO_SLOT;
  for (const struct piece *piece = workspace->pieces; piece < workspace->pieces + count; piece++) {
    struct overlaps found;
    sector_mask run =
        piece->may_cut && piece->entry.state != STATE_EMPTY ? entry_run(&piece->entry) : 0;
    map_find(residency->map, piece->entry.tile, run, &found);
    for (const slot_no *slot = found.slots; slot < found.slots + found.count; slot++)
      if (*slot != last && map_sectors(residency->map, *slot) & ~run) {
        last = *slot;
        slots++;
      }
  }
  return slots;
}

/* Segments that have been emptied may only be waiting for a commit, so that is tried first. */
int residency_write(struct residency *residency, struct workspace *workspace, uint32_t count,
                    enum head head) {
  uint32_t more_slots = slots_for_cuts(residency, workspace, count);
  for (unsigned steps = 0, idle = 0;; steps++) {
    int result = store_write(residency->store, workspace, count, head, more_slots);
    if (result != -EAGAIN || steps == MOST_STEPS || idle == MOST_IDLE_STEPS)
      return result;
    if (steps)
      idle = residency_collect(residency) ? 0 : idle + 1;
    else if ((result = store_commit(residency->store)))
      return result;
  }
}
