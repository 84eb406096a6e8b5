#include "core/engine/residency/residency.h"

/* Where a current slot stands with the policy. It is in exactly one of the first three sets, except
 * while a new policy is taking over, when it may be in none. */
enum set {
  RANKED,   /* the policy knows it, and may choose it as a victim */
  DOOMED,   /* the policy has evicted it, but it is dirty */
  SPENT,    /* it was doomed, is clean now, and is the next to go */
  EXPELLED, /* it was doomed by a migration, and goes once clean even if places are free */
  SETS
};

struct residency {
  struct common *common;
  struct map *map;
  struct store *store;
  struct volume *volume;
  struct policy *policy;
  struct slot_set sets[SETS];
  uint32_t reserved; /* places promised to blocks on their way in */
};

static block_no block_of(void *context, slot_no slot) {
  return entry_block(map_entry(((struct residency *)context)->map, slot));
}

static bool is_busy(void *context, slot_no slot) {
  struct residency *residency = context;
  return ranges_have_locked(&residency->common->ranges, block_of(context, slot), NULL);
}

static bool is_dirty(void *context, slot_no slot) {
  return map_entry(((struct residency *)context)->map, slot).state == STATE_DIRTY;
}

size_t residency_memory(const struct policy_config *config) {
  return sizeof(struct residency) + policy_memory(config) + SETS * slot_set_memory(config->slots);
}

struct policy *residency_create_policy(struct residency *residency,
                                       const struct policy_config *config) {
  return policy_create(config, &(struct policy_host){residency, block_of, is_busy, is_dirty, NULL});
}

struct residency *residency_create(struct common *common, struct map *map, struct store *store,
                                   struct volume *volume) {
  struct residency *residency = malloc(sizeof *residency);
  if (residency)
    *residency = (struct residency){.common = common, .map = map, .store = store, .volume = volume};
  if (residency && slot_sets_init(residency->sets, SETS, map_counts(map).slots))
    return residency;
  free(residency);
  return NULL;
}

void residency_free(struct residency *residency) {
  if (residency->policy)
    policy_destroy(residency->policy);
  slot_sets_free(residency->sets);
  free(residency);
}

struct policy *residency_policy(const struct residency *residency) {
  return residency->policy;
}

bool residency_is_doomed(const struct residency *residency, slot_no slot) {
  return slot_set_has(&residency->sets[DOOMED], slot);
}

bool residency_doomed_above(const struct residency *residency, enum doomed_share share) {
  return residency->sets[DOOMED].count >
         residency->common->capacity / share + map_counts(residency->map).damaged;
}

static void adopt(struct residency *residency, slot_no slot) {
  policy_adopt(residency->policy, slot);
  slot_set_add(&residency->sets[RANKED], slot);
}

static bool is_leaving(const struct residency *residency, slot_no slot) {
  return slot_set_has(&residency->sets[DOOMED], slot) ||
         slot_set_has(&residency->sets[SPENT], slot);
}

/* Returns whether the slot was leaving. */
static bool stop_leaving(struct residency *residency, slot_no slot) {
  slot_set_remove(&residency->sets[EXPELLED], slot);
  return slot_set_remove(&residency->sets[DOOMED], slot) ||
         slot_set_remove(&residency->sets[SPENT], slot);
}

static void start_leaving(struct residency *residency, slot_no slot) {
  slot_set_add(is_dirty(residency, slot) ? &residency->sets[DOOMED] : &residency->sets[SPENT],
               slot);
}

struct policy *residency_change_policy(struct residency *residency, struct policy *policy) {
  struct policy *previous = residency->policy;
  residency->policy = policy;
  if (previous && policy_inherit(policy, previous))
    return previous;
  slot_set_clear(&residency->sets[RANKED]);
  for (slot_no slot = 0; slot < map_counts(residency->map).slots; slot++) {
    breathe(residency->common, slot);
    if (map_entry(residency->map, slot).state != STATE_EMPTY &&
        !slot_set_has(&residency->sets[RANKED], slot) && !is_leaving(residency, slot))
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
}

void residency_drop(struct residency *residency, slot_no slot) {
  if (slot_set_remove(&residency->sets[RANKED], slot))
    policy_remove(residency->policy, slot);
  stop_leaving(residency, slot);
  map_retire(residency->map, slot);
}

static void evict(struct residency *residency, slot_no slot) {
  if (is_dirty(residency, slot)) {
    start_leaving(residency, slot);
  } else {
    residency_drop(residency, slot);
    residency->common->counters.evicted_blocks++;
  }
}

static slot_no idle_spent_slot(struct residency *residency) {
  FOR_EACH_SLOT (slot, &residency->sets[SPENT])
    if (!is_busy(residency, slot))
      return slot;
  return NO_SLOT;
}

enum place residency_reserve(struct residency *residency, block_no block) {
  for (uint64_t step = 0;
       map_counts(residency->map).current + residency->reserved >= residency->common->capacity;
       breathe(residency->common, step++)) {
    slot_no victim = idle_spent_slot(residency);
    if (victim == NO_SLOT && !residency_doomed_above(residency, DOOMED_MOST)) {
      victim = policy_evict(residency->policy, block);
      if (victim != NO_SLOT)
        slot_set_remove(&residency->sets[RANKED], victim);
    }
    if (victim == NO_SLOT)
      return residency->sets[DOOMED].count > map_counts(residency->map).damaged
                 ? PLACE_AFTER_CLEANING
                 : PLACE_NONE;
    evict(residency, victim);
  }
  residency->reserved++;
  return PLACE_RESERVED;
}

bool residency_expel(struct residency *residency, block_no block) {
  slot_no slot = map_find(residency->map, block);
  if (slot == NO_SLOT || is_busy(residency, slot) ||
      !slot_set_remove(&residency->sets[RANKED], slot))
    return false;
  policy_remove(residency->policy, slot);
  if (is_dirty(residency, slot))
    slot_set_add(&residency->sets[EXPELLED], slot);
  evict(residency, slot);
  return true;
}

static void take_over(struct residency *residency, slot_no old, slot_no slot) {
  if (slot_set_remove(&residency->sets[RANKED], old)) {
    policy_move(residency->policy, old, slot);
    slot_set_add(&residency->sets[RANKED], slot);
  } else if (stop_leaving(residency, old)) {
    start_leaving(residency, slot);
  } else {
    adopt(residency, slot);
  }
  map_retire(residency->map, old);
}

/* The journal may call a block clean only if the HDD is sure to have the same data after a crash.
 */
static void guard_clean_entry(struct residency *residency, slot_no slot, block_no block) {
  uint32_t block_size = residency->common->block_size;
  unsigned turn;
  if (volume_is_unsynced(residency->volume, &turn)) /* Rule 3 */
    map_defer(residency->map, slot, turn);
  if (volume_doubts(residency->volume, block * block_size, block_size)) /* Rule 4 */
    map_withdraw(residency->map, slot);
}

void residency_install(struct residency *residency, struct piece *piece, enum access access,
                       bool admitted) {
  slot_no old = map_find(residency->map, piece->block), slot = piece->new_slot;
  struct record record = {.block = piece->block,
                          .checksum = piece->new_checksum,
                          .valid = piece->new_valid,
                          .state = piece->new_state};
  map_install(residency->map, slot, &record);
  if (record.state == STATE_CLEAN)
    guard_clean_entry(residency, slot, piece->block);
  map_mark_rewritten(residency->map, slot, piece->dirty && access == ACCESS_WRITE);
  piece->new_slot = NO_SLOT;

  if (old != NO_SLOT) {
    take_over(residency, old, slot);
  } else if (admitted) {
    policy_insert(residency->policy, slot, access);
    slot_set_add(&residency->sets[RANKED], slot);
  } else {
    adopt(residency, slot);
  }
  residency->common->counters.admitted_blocks += old == NO_SLOT;
  store_nudge(residency->store);
}

void residency_cancel(struct residency *residency, struct piece *piece) {
  if (piece->new_slot != NO_SLOT)
    map_give_back(residency->map, piece->new_slot);
  residency->reserved -= piece->has_place;
  piece->new_slot = NO_SLOT;
  piece->has_place = false;
  piece->new_state = STATE_EMPTY;
}

void residency_mark_clean(struct residency *residency, slot_no slot) {
  map_mark_clean(residency->map, slot);
  if (slot_set_has(&residency->sets[EXPELLED], slot) && !is_busy(residency, slot))
    evict(residency, slot);
  else if (stop_leaving(residency, slot))
    start_leaving(residency, slot);
}
