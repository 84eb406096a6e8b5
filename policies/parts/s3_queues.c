#include "policies/parts/s3_queues.h"

/* Promotes the blocks that have earned it, up to the first that has not. */
static slot_no oldest_unpromoted(struct two_queues *queues, uint32_t patience) {
  for (;;) {
    slot_no slot = two_queues_oldest_idle(queues, SMALL, patience);
    if (slot == NO_SLOT || queues->tags[slot].uses < queues->env->config.tunables.s3fifo_hits)
      return slot;
    two_queues_requeue(queues, MAIN, slot);
  }
}

static slot_no find_victim(struct two_queues *queues, uint32_t patience) {
  /* A cache of long entries is full with fewer slots than its capacity. */
  double small_length = queues->env->config.tunables.s3fifo_small *
                        (queues->rings[SMALL].count + queues->rings[MAIN].count);
  slot_no slot = NO_SLOT;
  if (!queues->rings[SMALL].count || queues->rings[SMALL].count + 1 <= small_length)
    slot = two_queues_oldest_unused(queues, MAIN, patience);
  if (slot == NO_SLOT)
    slot = oldest_unpromoted(queues, patience);
  return slot != NO_SLOT ? slot : two_queues_oldest_unused(queues, MAIN, patience);
}

slot_no s3_queues_evict(struct two_queues *queues) {
  slot_no victim = find_victim(queues, BUSY_PATIENCE);
  if (victim == NO_SLOT)
    victim = find_victim(queues, WHOLE_RING);
  if (victim != NO_SLOT)
    two_queues_remove(queues, victim);
  return victim;
}
