/* Clock that evicts an unreferenced clean block before an unreferenced dirty one.
 *
 * The hand moves each unreferenced dirty block that it passes to a second queue ("parks" it), so
 * that it does not pass it again on every turn. The host does not say when it cleans a block, so
 * each eviction checks whether a few of the parked blocks have become clean. */
#include "policies/parts/two_queues.h"

enum { DIAL, PARKED };

#define PROBES 4

struct clean_clock {
  struct two_queues queues;
  slot_no probe; /* the parked slot to look at next; NO_SLOT for the oldest */
};

static void clean_clock_setup(void *state, const struct rule_env *env, struct arena *arena) {
  two_queues_setup(state, env, arena);
  ((struct clean_clock *)state)->probe = NO_SLOT;
}

static void clean_clock_adopt(void *state, slot_no slot) {
  two_queues_push(state, DIAL, slot);
}

static void clean_clock_remove(void *state, slot_no slot) {
  struct clean_clock *clock = state;
  if (clock->probe == slot)
    clock->probe =
        clock->queues.rings[PARKED].count > 1 ? clock->queues.links[slot].newer : NO_SLOT;
  two_queues_remove(state, slot);
}

static void clean_clock_move(void *state, slot_no from, slot_no to) {
  struct clean_clock *clock = state;
  if (clock->probe == from)
    clock->probe = to;
  two_queues_move(state, from, to);
}

static void clean_clock_hit(void *state, slot_no slot, enum access access) {
  (void)access;
  struct two_queues *queues = state;
  if (queues->tags[slot].queue == PARKED) {
    clean_clock_remove(state, slot);
    clean_clock_adopt(state, slot);
  }
  queues->tags[slot].uses = 1;
}

static bool is_clean_and_idle(const struct rule_env *env, slot_no slot) {
  return !env_is_dirty(env, slot) && !env_is_busy(env, slot);
}

static slot_no find_cleaned(struct clean_clock *clock) {
  const struct two_queues *queues = &clock->queues;
  const struct ring *parked = &queues->rings[PARKED];
  if (!parked->count)
    return NO_SLOT;
  if (is_clean_and_idle(queues->env, parked->oldest))
    return parked->oldest;
  if (clock->probe == NO_SLOT)
    clock->probe = parked->oldest;
  for (int i = 0; i < PROBES; i++, clock->probe = queues->links[clock->probe].newer)
    if (is_clean_and_idle(queues->env, clock->probe))
      return clock->probe;
  return NO_SLOT;
}

/* One turn of the hand, up to the first unreferenced clean block. */
static slot_no sweep(struct two_queues *queues, uint32_t patience) {
  struct ring *dial = &queues->rings[DIAL];
  for (uint32_t left = dial->count; left && patience; left--) {
    slot_no slot = dial->oldest;
    if (env_is_busy(queues->env, slot)) {
      patience--;
      ring_rotate(dial, queues->links);
    } else if (queues->tags[slot].uses) {
      two_queues_requeue(queues, DIAL, slot);
    } else if (env_is_dirty(queues->env, slot)) {
      two_queues_requeue(queues, PARKED, slot);
    } else {
      return slot;
    }
  }
  return NO_SLOT;
}

static slot_no clean_else_dirty(struct two_queues *queues, uint32_t patience) {
  slot_no slot = sweep(queues, patience);
  return slot != NO_SLOT ? slot : two_queues_oldest_idle(queues, PARKED, patience);
}

static slot_no clean_clock_evict(void *state, block_no incoming) {
  (void)incoming;
  slot_no victim = find_cleaned(state);
  if (victim == NO_SLOT)
    victim = clean_else_dirty(state, BUSY_PATIENCE);
  /* A whole turn may only clear bits; the one after it finds any slot that is not busy. */
  for (int turn = 0; turn < 2 && victim == NO_SLOT; turn++)
    victim = clean_else_dirty(state, WHOLE_RING);
  if (victim != NO_SLOT)
    clean_clock_remove(state, victim);
  return victim;
}

const struct rule clean_clock_rule = {
    .size = sizeof(struct clean_clock),
    .setup = clean_clock_setup,
    .hit = clean_clock_hit,
    .evict = clean_clock_evict,
    .adopt = clean_clock_adopt,
    .remove = clean_clock_remove,
    .move = clean_clock_move,
};
