/* Evicts the block that was used most recently. */
#include "policies/parts/queue.h"

static slot_no mru_evict(void *state, block_no incoming) {
  (void)incoming;
  struct queue *queue = state;
  for (uint32_t left = queue->order.count; left; left--) {
    slot_no newest = ring_newest(&queue->order, queue->links);
    if (!env_is_busy(queue->env, newest)) {
      queue_remove(queue, newest);
      return newest;
    }
    queue->order.oldest = newest; /* so that the next search does not meet it first */
  }
  return NO_SLOT;
}

const struct rule mru_rule = {
    .size = sizeof(struct queue),
    .setup = queue_setup,
    .hit = queue_renew,
    .evict = mru_evict,
    .adopt = queue_push,
    .remove = queue_remove,
    .move = queue_move,
};
