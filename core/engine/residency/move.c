/* Copies entries to new places on the SSD, and joins neighbours within a tile on the way.
 *
 * No range is locked meanwhile. An entry that has changed by the end stays where it is. */
#include "core/engine/residency/private.h"

bool move_may_touch(const struct residency *residency, slot_no slot) {
  return !(map_marks(residency->map, slot) & MARK_DAMAGED) && !residency_is_busy(residency, slot);
}

bool move_has_room(const struct move *move) {
  return move->blocks + TILE_BLOCKS <= move->residency->pool.all->blocks &&
         move->sources + TILE_SECTORS <= MOST_SOURCES &&
         move->packed_sectors + TILE_SECTORS <= MOST_PACKED_SECTORS;
}

static bool has_tile(const struct move *move, tile_no tile) {
  for (uint32_t i = 0; i < move->parts; i++)
    if (move->residency->pool.all->parts[i].tile == tile)
      return true;
  return false;
}

/* What some entries of one tile become. */
struct outcome {
  sector_mask sectors[STATE_DIRTY + 1];
  uint32_t pieces;
  bool has_deferred;
};

static struct outcome foresee(const struct residency *residency, const struct overlaps *chosen) {
  struct outcome outcome = {0};
  for (const slot_no *slot = chosen->slots; slot < chosen->slots + chosen->count; slot++) {
    outcome.sectors[map_state(residency->map, *slot)] |= map_sectors(residency->map, *slot);
    outcome.has_deferred |= map_is_deferred(residency->map, *slot);
  }
  for (enum state state = STATE_CLEAN; state <= STATE_DIRTY; state++)
    FOR_EACH_PIECE (run, outcome.sectors[state], residency->common->layout.longest_entry)
      outcome.pieces++;
  return outcome;
}

/* An entry with holes becomes several, which a full map can afford only up to a point. */
static bool overfills_map(const struct move *move, uint32_t sources, uint32_t pieces) {
  const struct layout *layout = &move->residency->common->layout;
  uint64_t after = map_totals(move->residency->map)->current.entries + move->pieces + pieces;
  return pieces > sources &&
         after > layout->capacity.entries + layout->spare_slots / 4 + move->sources + sources;
}

enum addition move_add(struct move *move, tile_no tile, const struct overlaps *chosen) {
  struct residency *residency = move->residency;
  struct workspace *workspace = residency->pool.all;
  const struct layout *layout = &residency->common->layout;
  if (!chosen->count || has_tile(move, tile))
    return ADDED;
  struct outcome outcome = foresee(residency, chosen);
  if (move->parts &&
      move->pieces + outcome.pieces > min_u64(workspace->most, layout->spare_slots / 4))
    return MOVE_IS_FULL;
  if (overfills_map(move, chosen->count, outcome.pieces))
    return MAP_IS_FULL;

  for (const slot_no *slot = chosen->slots; slot < chosen->slots + chosen->count; slot++)
    residency->sources[move->sources++] = (struct source){*slot, map_entry(residency->map, *slot)};
  struct part *part = &workspace->parts[move->parts++];
  *part = (struct part){.tile = tile,
                        .wanted = outcome.sectors[STATE_CLEAN] | outcome.sectors[STATE_DIRTY]};
  move->blocks = workspace_seat(workspace, part, move->blocks);
  for (sector_mask left = part->wanted, run; left; left &= ~run) {
    enum state state = left & -left & outcome.sectors[STATE_DIRTY] ? STATE_DIRTY : STATE_CLEAN;
    run = first_piece_of(left & outcome.sectors[state], layout->longest_entry);
    struct piece *piece = &workspace->pieces[move->pieces++];
    *piece = piece_for(part, run, state);
    piece->is_on_hdd = !outcome.has_deferred;
    move->packed_sectors += entry_is_packed(&piece->entry) ? sectors_count(run) : 0;
  }
  return ADDED;
}

static bool is_unchanged(const struct residency *residency, const struct source *source) {
  struct entry now = map_entry(residency->map, source->slot);
  return map_find_same(residency->map, &source->entry) == source->slot &&
         now.state == source->entry.state && now.units == source->entry.units &&
         !(map_marks(residency->map, source->slot) & MARK_WITHDRAWN) &&
         move_may_touch(residency, source->slot);
}

/* Leaves these sectors where they are. A piece is written whole or not at all, and an entry is
 * moved whole or not at all, so their neighbours may have to stay too. */
static void leave(const struct move *move, tile_no tile, sector_mask sectors) {
  struct piece *pieces = move->residency->pool.all->pieces;
  const struct source *sources = move->residency->sources;
  for (sector_mask before = 0; before != sectors;) {
    before = sectors;
    for (const struct source *source = sources; source < sources + move->sources; source++)
      if (source->entry.tile == tile && entry_sectors(&source->entry) & sectors)
        sectors |= entry_sectors(&source->entry);
    for (struct piece *piece = pieces; piece < pieces + move->pieces; piece++)
      if (piece->entry.tile == tile && entry_run(&piece->entry) & sectors) {
        sectors |= entry_run(&piece->entry);
        piece->entry.state = STATE_EMPTY;
      }
  }
}

/* Damaged data must not get a new checksum. Its entry is expelled, so that a flusher saves the
 * rest. */
static void load(const struct move *move) {
  struct residency *residency = move->residency;
  struct workspace *workspace = residency->pool.all;
  store_load(residency->store, workspace, workspace->parts, move->parts, LOAD_ANY);
  for (const struct part *part = workspace->parts; part < workspace->parts + move->parts; part++) {
    if (part->loaded == part->wanted) /* Rule 7 */
      continue;
    leave(move, part->tile, part->wanted & ~part->loaded);
    residency_drop_spoiled(residency, part);
    struct overlaps found;
    map_find(residency->map, part->tile, part->lost, &found);
    for (uint32_t i = 0; i < found.count; i++)
      if (move_may_touch(residency, found.slots[i]))
        residency_evacuate(residency, found.slots[i]);
  }
}

bool move_run(const struct move *move, enum head head) {
  struct residency *residency = move->residency;
  struct workspace *workspace = residency->pool.all;
  if (!move->parts)
    return false;
  load(move);
  int result = store_write(residency->store, workspace, move->pieces, head, 0);
  bool is_stranded = head == HEAD_MOVED && (result == -EAGAIN || result == -ENOBUFS);
  for (const struct source *source = residency->sources;
       source < residency->sources + move->sources; source++)
    if (!is_unchanged(residency, source)) /* Rule 14 */
      leave(move, source->entry.tile, entry_sectors(&source->entry));
    else if (is_stranded)
      residency_evacuate(residency, source->slot);
  bool moved = false;
  for (const struct piece *piece = workspace->pieces; piece < workspace->pieces + move->pieces;
       piece++)
    if (!result && piece->entry.state != STATE_EMPTY) {
      residency_install(residency, piece, ARRIVES_MOVED);
      moved = true;
    }
  store_end_write(residency->store, workspace, move->pieces);
  return moved;
}
