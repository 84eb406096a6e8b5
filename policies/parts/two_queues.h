/* Slots on either of two rings, each slot with a small count of its uses. 9 bytes a slot. */
#pragma once

#include "policies/rule.h"

struct queue_tag {
  uint8_t queue : 1;
  uint8_t uses : 7;
};

struct two_queues {
  const struct rule_env *env;
  struct link *links;
  struct queue_tag *tags;
  struct ring rings[2];
};

/* Hooks, whose `state` is a two_queues or starts with one. */
void two_queues_setup(void *state, const struct rule_env *env, struct arena *arena);
void two_queues_remove(void *state, slot_no slot);
void two_queues_move(void *state, slot_no from, slot_no to);

/* Adds the slot as the newest of a queue, with no uses. */
static inline void two_queues_push(struct two_queues *queues, bool queue, slot_no slot) {
  queues->tags[slot] = (struct queue_tag){.queue = queue};
  ring_push(&queues->rings[queue], queues->links, slot);
}

/* The same for a slot that is on either queue. */
static inline void two_queues_requeue(struct two_queues *queues, bool queue, slot_no slot) {
  two_queues_remove(queues, slot);
  two_queues_push(queues, queue, slot);
}

static inline slot_no two_queues_oldest_idle(struct two_queues *queues, bool queue,
                                             uint32_t patience) {
  return oldest_idle(queues->env, &queues->rings[queue], queues->links, patience);
}

/* Like two_queues_oldest_idle, but passes over a slot that has uses: that slot loses one use and
 * becomes the newest, as under a clock's hand. */
slot_no two_queues_oldest_unused(struct two_queues *queues, bool queue, uint32_t patience);
