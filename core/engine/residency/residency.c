/* Keeps the map and the policy in step, within the two budgets: entries and space. */
#include "core/engine/residency/private.h"

/* A policy knows an entry by the first block of its run, which no cut changes. */
static block_no block_of(void *context, slot_no slot) {
  struct entry entry = map_entry(((struct residency *)context)->map, slot);
  return entry_first_block(&entry);
}

bool residency_is_busy(const struct residency *residency, slot_no slot) {
  struct entry entry = map_entry(residency->map, slot);
  return residency->common->ranges.oldest &&
         ranges_have_locked(&residency->common->ranges,
                            span_of_sectors(entry.tile, entry_sectors(&entry)));
}

static bool is_busy(void *context, slot_no slot) {
  return residency_is_busy(context, slot);
}

static bool is_dirty(void *context, slot_no slot) {
  return map_state(((struct residency *)context)->map, slot) == STATE_DIRTY;
}

size_t residency_memory(const struct layout *layout, const struct policy_config *config) {
  return sizeof(struct residency) + policy_memory(config) + SETS * slot_set_memory(layout->slots) +
         shortlist_memory(layout->slots) + workspace_pool_memory(1, collector_blocks(layout));
}

struct policy *residency_create_policy(struct residency *residency,
                                       const struct policy_config *config) {
  return policy_create(config, &(struct policy_host){residency, block_of, is_busy, is_dirty, NULL});
}

struct residency *residency_create(struct common *common, struct map *map, struct store *store,
                                   struct volume *volume) {
  struct residency *residency = calloc(1, sizeof *residency);
  if (!residency)
    return NULL;
  residency->common = common;
  residency->map = map;
  residency->store = store;
  residency->volume = volume;
  const struct layout *layout = &common->layout;
  if (slot_sets_init(residency->sets, SETS, layout->slots) &&
      shortlist_init(&residency->queue, layout->slots) &&
      workspace_pool_init(&residency->pool, 1, collector_blocks(layout)))
    return residency;
  residency_free(residency);
  return NULL;
}

void residency_free(struct residency *residency) {
  policy_destroy(residency->policy);
  slot_sets_free(residency->sets);
  free(residency->queue.keys);
  workspace_pool_free(&residency->pool);
  free(residency);
}

struct policy *residency_policy(const struct residency *residency) {
  return residency->policy;
}

bool residency_is_doomed(const struct residency *residency, slot_no slot) {
  return slot_set_has(&residency->sets[DOOMED], slot);
}

bool residency_doomed_above(const struct residency *residency, enum doomed_share share) {
  return amount_exceeds(residency->doomed,
                        amount_plus(amount_share(residency->common->layout.capacity, 1, share),
                                    map_totals(residency->map)->damaged));
}

/* ---- An entry's standing ---- */

static struct amount amount_of(const struct residency *residency, slot_no slot) {
  return (struct amount){1, footprint_of(map_sectors(residency->map, slot))};
}

static void adopt(struct residency *residency, slot_no slot) {
  policy_adopt(residency->policy, slot);
  slot_set_add(&residency->sets[RANKED], slot);
}

/* Returns whether the slot was leaving. */
static bool stop_leaving(struct residency *residency, slot_no slot) {
  slot_set_remove(&residency->sets[EXPELLED], slot);
  slot_set_remove(&residency->sets[EVACUATED], slot);
  if (!slot_set_remove(&residency->sets[DOOMED], slot))
    return slot_set_remove(&residency->sets[SPENT], slot);
  residency->doomed = amount_minus(residency->doomed, amount_of(residency, slot));
  return true;
}

static void start_leaving(struct residency *residency, slot_no slot) {
  bool dirty = is_dirty(residency, slot);
  slot_set_add(&residency->sets[dirty ? DOOMED : SPENT], slot);
  if (dirty)
    residency->doomed = amount_plus(residency->doomed, amount_of(residency, slot));
}

/* What an entry passes on to the one that takes its place. It is taken before the map changes, and
 * given afterwards. */
struct standing {
  slot_no slot;
  bool is_ranked, is_leaving;
};

static struct standing take_standing(struct residency *residency, slot_no slot) {
  return (struct standing){slot, slot_set_remove(&residency->sets[RANKED], slot),
                           stop_leaving(residency, slot)};
}

static void give_standing(struct residency *residency, struct standing standing, slot_no slot) {
  if (standing.is_ranked) {
    policy_move(residency->policy, standing.slot, slot);
    slot_set_add(&residency->sets[RANKED], slot);
  } else if (standing.is_leaving) {
    start_leaving(residency, slot);
  } else if (residency->policy) {
    adopt(residency, slot);
  }
}

struct policy *residency_change_policy(struct residency *residency, struct policy *policy) {
  struct policy *previous = residency->policy;
  residency->policy = policy;
  if (previous && policy_inherit(policy, previous))
    return previous;
  if (previous)
    slot_set_clear(&residency->sets[RANKED]);
  for (slot_no slot = 0; slot < map_totals(residency->map)->end; slot++) {
    breathe(residency->common, slot);
    if (map_state(residency->map, slot) != STATE_EMPTY &&
        !slot_set_has(&residency->sets[RANKED], slot) && !residency_is_doomed(residency, slot) &&
        !slot_set_has(&residency->sets[SPENT], slot))
      adopt(residency, slot);
  }
  return previous;
}

void residency_hit(struct residency *residency, slot_no slot, enum access access) {
  assert_locked(residency->common);
  if (!slot_set_has(&residency->sets[RANKED], slot)) {
    stop_leaving(residency, slot);
    adopt(residency, slot);
  }
  policy_hit(residency->policy, slot, access);
  map_mark(residency->map, slot, MARK_USED, true);
}

/* ---- Leaving ---- */

static void unrank(struct residency *residency, slot_no slot) {
  if (slot_set_remove(&residency->sets[RANKED], slot))
    policy_remove(residency->policy, slot);
  stop_leaving(residency, slot);
}

void residency_drop(struct residency *residency, slot_no slot) {
  unrank(residency, slot);
  map_retire(residency->map, slot);
}

void residency_cut(struct residency *residency, slot_no slot, sector_mask sectors) {
  struct map *map = residency->map;
  struct entry entry = map_entry(map, slot);
  sector_mask left = entry_sectors_after_cut(&entry, sectors);
  bool lacks_slot = map_cut_needs_slot(map, slot, sectors) && !store_free_slots(residency->store);
  assert(entry.state == STATE_CLEAN || (left == (entry_sectors(&entry) & ~sectors) && !lacks_slot));
  if (!left || lacks_slot) {
    residency_drop(residency, slot);
    return;
  }
  struct standing standing = take_standing(residency, slot);
  give_standing(residency, standing, map_cut(map, slot, sectors));
}

void residency_drop_spoiled(struct residency *residency, const struct part *part) {
  struct overlaps found;
  map_find(residency->map, part->tile, part->spoiled, &found);
  for (uint32_t i = 0; i < found.count; i++)
    if (!is_dirty(residency, found.slots[i]))
      residency_drop(residency, found.slots[i]);
}

static void evict(struct residency *residency, slot_no slot) {
  unrank(residency, slot);
  if (is_dirty(residency, slot)) {
    start_leaving(residency, slot);
    return;
  }
  residency->common->counters.evicted_blocks +=
      sectors_count_blocks(map_sectors(residency->map, slot));
  map_retire(residency->map, slot);
}

void residency_evacuate(struct residency *residency, slot_no slot) {
  evict(residency, slot);
  if (is_dirty(residency, slot))
    slot_set_add(&residency->sets[EVACUATED], slot);
}

/* Damaged entries never become clean. */
bool residency_awaits_cleaning(const struct residency *residency) {
  return residency->sets[EVACUATED].count > map_totals(residency->map)->damaged.entries;
}

bool residency_expel(struct residency *residency, block_no block) {
  struct overlaps found;
  map_find(residency->map, block / TILE_BLOCKS, sectors_of_block(block), &found);
  bool any = false;
  for (const slot_no *slot = found.slots; slot < found.slots + found.count; slot++) {
    if (is_busy(residency, *slot) || !slot_set_has(&residency->sets[RANKED], *slot))
      continue;
    evict(residency, *slot);
    if (is_dirty(residency, *slot))
      slot_set_add(&residency->sets[EXPELLED], *slot);
    any = true;
  }
  return any;
}

void residency_mark_clean(struct residency *residency, slot_no slot) {
  bool is_expelled = slot_set_has(&residency->sets[EXPELLED], slot) ||
                     slot_set_has(&residency->sets[EVACUATED], slot);
  map_make_clean(residency->map, slot);
  if (is_expelled && !is_busy(residency, slot))
    evict(residency, slot);
  else if (stop_leaving(residency, slot))
    start_leaving(residency, slot);
}

/* ---- Coming in ---- */

static slot_no next_victim(struct residency *residency, block_no incoming) {
  FOR_EACH_SLOT (slot, &residency->sets[SPENT])
    if (!is_busy(residency, slot))
      return slot;
  if (residency_doomed_above(residency, DOOMED_MOST))
    return NO_SLOT;
  slot_no victim = policy_evict(residency->policy, incoming);
  if (victim != NO_SLOT)
    slot_set_remove(&residency->sets[RANKED], victim);
  return victim;
}

/* A converted cache starts above its capacity. It then gives up twice what it takes in, so that it
 * shrinks as new data arrives and no request has to evict it all. */
static uint64_t limit_for(uint64_t capacity, uint64_t taken, uint64_t needed) {
  return max_u64(capacity, taken - min_u64(taken, needed));
}

enum place residency_reserve(struct residency *residency, struct piece *piece,
                             struct amount needed) {
  const struct map_totals *totals = map_totals(residency->map);
  struct amount capacity = residency->common->layout.capacity;
  struct amount taken = amount_plus(totals->current, residency->reserved);
  struct amount limit = {
      needed.entries ? limit_for(capacity.entries, taken.entries, needed.entries) : UINT64_MAX,
      needed.sectors ? limit_for(capacity.sectors, taken.sectors, needed.sectors) : UINT64_MAX};
  for (uint64_t step = 0; amount_exceeds(
           amount_plus(amount_plus(totals->current, residency->reserved), needed), limit);
       breathe(residency->common, step++)) {
    slot_no victim = next_victim(residency, entry_first_block(&piece->entry));
    if (victim == NO_SLOT)
      return residency->doomed.entries > totals->damaged.entries ? PLACE_AFTER_CLEANING
                                                                 : PLACE_NONE;
    evict(residency, victim);
  }
  residency->reserved = amount_plus(residency->reserved, needed);
  piece->place = needed;
  return PLACE_RESERVED;
}

void residency_cancel(struct residency *residency, struct piece *piece) {
  residency->reserved = amount_minus(residency->reserved, piece->place);
  piece->place = (struct amount){0};
  piece->entry.state = STATE_EMPTY;
}

/* Takes the piece's sectors from all entries but one that loses all it has, and returns that one.
 * It passes its standing on, so one that has had a hit is preferred. A moved entry goes whole,
 * since the pieces that follow bring the rest of it. */
static slot_no make_way(struct residency *residency, const struct overlaps *found,
                        sector_mask sectors, enum arrival arrival) {
  const slot_no *end = found->slots + found->count;
  sector_mask taken = arrival == ARRIVES_MOVED ? ALL_SECTORS : sectors;
  slot_no replaced = NO_SLOT;
  for (const slot_no *slot = found->slots; slot < end; slot++)
    if (!(map_sectors(residency->map, *slot) & ~taken) &&
        (replaced == NO_SLOT || map_marks(residency->map, *slot) & MARK_USED))
      replaced = *slot;
  for (const slot_no *slot = found->slots; slot < end; slot++)
    if (*slot != replaced)
      residency_cut(residency, *slot, taken);
  return replaced;
}

/* The journal may call an entry clean only if the HDD is sure to have the same data after a crash.
 * That is known already of most that is moved. */
static void guard_clean_entry(struct residency *residency, slot_no slot,
                              const struct piece *piece) {
  const struct entry *entry = &piece->entry;
  unsigned turn;
  if (!piece->is_on_hdd && volume_is_unsynced(residency->volume, &turn)) /* Rule 3 */
    map_defer(residency->map, slot, turn);
  if (volume_doubts(residency->volume, entry_offset(entry),
                    entry_length(entry) * SECTOR_BYTES)) /* Rule 4 */
    map_mark(residency->map, slot, MARK_WITHDRAWN, true);
}

/* A flusher that is writing all of this data back can finish with the moved entry. */
static bool is_being_cleaned(const struct map *map, const struct overlaps *found,
                             sector_mask sectors) {
  bool all = found->cached == sectors;
  for (uint32_t i = 0; i < found->count; i++)
    all &= (map_marks(map, found->slots[i]) & MARK_CLEANING) != 0;
  return all;
}

void residency_install(struct residency *residency, const struct piece *piece,
                       enum arrival arrival) {
  struct map *map = residency->map;
  sector_mask sectors = entry_run(&piece->entry);
  struct overlaps found;
  map_find(map, piece->entry.tile, sectors, &found);
  bool is_cleaning = arrival == ARRIVES_MOVED && is_being_cleaned(map, &found, sectors);
  slot_no replaced = make_way(residency, &found, sectors, arrival);
  struct standing standing = {.slot = NO_SLOT};
  if (replaced != NO_SLOT)
    standing = take_standing(residency, replaced);
  slot_no slot = map_install(map, &piece->entry, replaced);
  if (piece->entry.state == STATE_CLEAN)
    guard_clean_entry(residency, slot, piece);
  map_mark(map, slot, MARK_CLEANING, is_cleaning);
  if (arrival == ARRIVES_WRITTEN) {
    map_mark(map, slot, MARK_REWRITTEN, found.dirty);
    map_mark(map, slot, MARK_USED, found.cached);
  }

  if (replaced == NO_SLOT && (arrival == ARRIVES_READ || arrival == ARRIVES_WRITTEN)) {
    policy_insert(residency->policy, slot, arrival == ARRIVES_READ ? ACCESS_READ : ACCESS_WRITE);
    slot_set_add(&residency->sets[RANKED], slot);
  } else {
    give_standing(residency, standing, slot);
  }
  struct counters *counters = &residency->common->counters;
  if (arrival == ARRIVES_MOVED)
    counters->moved_blocks += sectors_count_blocks(sectors);
  else
    counters->admitted_blocks += sectors_count_blocks(sectors) - sectors_count_blocks(found.cached);
}
