/* The collector: empties the segments that have least in them, so that writers have free ones. What
 * is worth keeping is moved, and the rest is evicted. */
#include "core/engine/residency/private.h"

#define TILE_BITS 39
/* A writer that finds no free segment collects for this long, and then turns to the HDD. */
#define MOST_STEPS 256
#define MOST_IDLE_STEPS 4

static uint32_t segment_of(const struct residency *residency, slot_no slot) {
  return (uint32_t)(map_entry(residency->map, slot).address * SECTOR_BYTES /
                    residency->common->layout.segment_bytes);
}

static bool is_worth_moving(const struct residency *residency, slot_no slot) {
  if (map_state(residency->map, slot) == STATE_DIRTY)
    return true;
  return slot_set_has(&residency->sets[RANKED], slot) &&
         !(map_marks(residency->map, slot) & MARK_WITHDRAWN) &&
         policy_is_worth_a_copy(residency->policy, slot);
}

/* Lists the victims' entries, and evicts at once those that are not worth moving. What is left then
 * shows whether a move would gain anything. */
static bool find_key(void *context, slot_no *slot, uint64_t *key) {
  struct residency *residency = context;
  if (*slot >= map_totals(residency->map)->end) {
    *slot = NO_SLOT;
    return false;
  }
  if (map_state(residency->map, *slot) == STATE_EMPTY ||
      !store_is_victim(residency->store, segment_of(residency, *slot)))
    return false;
  *key =
      (uint64_t)segment_of(residency, *slot) << TILE_BITS | map_entry(residency->map, *slot).tile;
  if (!is_worth_moving(residency, *slot) && move_may_touch(residency, *slot))
    residency_evacuate(residency, *slot);
  return true;
}

/* Moving the contents of a segment that is nearly full would gain nothing. The room of about one
 * entry is lost at each segment's end. An unreliable SSD might lose what is moved. */
static bool can_move_from(const struct residency *residency, uint32_t segment) {
  struct segment_use use = map_segment_use(residency->map, segment);
  bool is_long = residency->common->layout.longest_entry > BLOCK_BYTES;
  uint64_t lost = is_long ? use.sectors / max_u64(use.references, 1) : 0;
  uint64_t needed = (use.sectors + lost) * SECTOR_BYTES;
  return needed * 16 <= residency->common->layout.segment_bytes * UINT64_C(15) &&
         !residency->common->ssd_unreliable && store_has_room_to_move(residency->store);
}

static void evacuate_all(struct residency *residency, const struct overlaps *entries) {
  for (uint32_t i = 0; i < entries->count; i++)
    residency_evacuate(residency, entries->slots[i]);
}

/* False if the move has no room for the tile. Its entries in other victims come along, so that they
 * can be joined. */
static bool add_tile(struct move *move, tile_no tile, uint32_t segment, bool can_move) {
  struct residency *residency = move->residency;
  if (!move_has_room(move))
    return false;
  struct overlaps found, chosen = {0};
  map_find(residency->map, tile, ALL_SECTORS, &found);
  for (const slot_no *slot = found.slots; slot < found.slots + found.count; slot++) {
    uint32_t home = segment_of(residency, *slot);
    if (!store_is_victim(residency->store, home) || !move_may_touch(residency, *slot))
      continue;
    if (can_move)
      chosen.slots[chosen.count++] = *slot;
    else if (home == segment)
      residency_evacuate(residency, *slot);
  }
  enum addition addition = move_add(move, tile, &chosen);
  if (addition == MAP_IS_FULL)
    evacuate_all(residency, &chosen);
  return addition != MOVE_IS_FULL;
}

static void choose_victims(struct residency *residency) {
  /* A segment whose dirty data is evacuated falls free only when the flushers get to it. Emptying
   * more and more meanwhile would throw out the whole cache. */
  residency->may_evacuate = !residency_awaits_cleaning(residency);
  if (store_choose_victims(residency->store))
    shortlist_fill(&residency->queue, residency->common, find_key, residency);
}

/* Returns whether it got nearer to a free segment. */
static bool collect(struct residency *residency) {
  struct shortlist *queue = &residency->queue;
  if (queue->next == queue->count)
    choose_victims(residency);
  if (queue->next == queue->count)
    return false;
  struct move move = {.residency = residency};
  uint32_t segment = (uint32_t)(queue->keys[queue->next] >> TILE_BITS);
  bool can_move = can_move_from(residency, segment),
       is_wanted = can_move || residency->may_evacuate;
  while (queue->next < queue->count && queue->keys[queue->next] >> TILE_BITS == segment &&
         (!is_wanted || add_tile(&move, queue->keys[queue->next] % MOST_TILES, segment, can_move)))
    queue->next++;
  bool moved = move_run(&move, HEAD_MOVED);
  struct segment_use use = map_segment_use(residency->map, segment);
  /* The segment is free only once the journal has dropped its entries. */
  if (!use.sectors && use.references)
    return !store_commit(residency->store);
  return moved || !use.sectors;
}

/* One thread at a time has the workspace for moves. */
static bool take_turn(struct residency *residency, bool (*work)(struct residency *residency)) {
  assert_locked(residency->common);
  if (residency->collecting) {
    await_progress(residency->common);
    return true;
  }
  residency->collecting = true;
  bool has_advanced = work(residency);
  residency->collecting = false;
  condition_broadcast(&residency->common->progress);
  return has_advanced;
}

bool residency_tidy(struct residency *residency) {
  bool collects = store_wants_collection(residency->store);
  if (!collects && !merge_is_due(residency))
    return false;
  take_turn(residency, collects ? collect : merge_step);
  return true;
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
      idle = take_turn(residency, collect) ? 0 : idle + 1;
    else if ((result = store_commit(residency->store)))
      return result;
  }
}

void residency_end_write(struct residency *residency, struct workspace *workspace, uint32_t count) {
  for (const struct piece *piece = workspace->pieces; piece < workspace->pieces + count; piece++)
    if (piece->has_address)
      merge_note(residency, &piece->entry);
  store_end_write(residency->store, workspace, count);
  for (uint32_t i = 0; i < count; i++)
    residency_cancel(residency, &workspace->pieces[i]);
}
