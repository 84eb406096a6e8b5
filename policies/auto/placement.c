#include "policies/auto/placement.h"

#define GHOSTS_PER_BLOCK 1.25 /* as many as fit in the budget of 32 bytes of RAM a block */

void placement_setup(struct placement *placement, const struct rule_env *env, struct arena *arena) {
  two_queues_setup(&placement->queues, env, arena);
  placement->filling = env->config.favor != FAVOR_ENDURANCE;
  sketch_setup(&placement->ghosts,
               env_share(env, GHOSTS_PER_BLOCK * env->config.tunables.ghost_size), arena);
}

void placement_hit(struct placement *placement, slot_no slot) {
  if (placement->plan.replacement == REPLACE_LRU)
    two_queues_requeue(&placement->queues, MAIN, slot);
  else
    s3_queues_hit(&placement->queues, slot);
}

bool placement_admit(struct placement *placement, block_no block, enum access access,
                     bool short_run) {
  enum gate gate = placement->plan.gates[access];
  if (placement->filling || gate == GATE_ALL || (gate == GATE_SHORT_OR_RETURNING && short_run))
    return true;
  if (gate == GATE_SHORT_AND_RETURNING && !short_run)
    return false;
  if (sketch_find(&placement->ghosts, block) != GHOST_NONE)
    return true;
  sketch_set(&placement->ghosts, block, GHOST_MISSED);
  return false;
}

/* LRU adds only to the main queue. Whatever is on the small queue was left there before the switch
 * from S3-FIFO, so it is older and goes first. */
static slot_no evict_least_recent(struct two_queues *queues) {
  slot_no victim = two_queues_oldest_idle(queues, SMALL, BUSY_PATIENCE);
  if (victim == NO_SLOT)
    victim = two_queues_oldest_idle(queues, MAIN, WHOLE_RING);
  if (victim == NO_SLOT)
    victim = two_queues_oldest_idle(queues, SMALL, WHOLE_RING);
  if (victim != NO_SLOT)
    two_queues_remove(queues, victim);
  return victim;
}

slot_no placement_evict(struct placement *placement) {
  struct two_queues *queues = &placement->queues;
  placement->filling = false;
  if (placement->plan.replacement == REPLACE_LRU)
    return evict_least_recent(queues);
  slot_no victim = s3_queues_evict(queues);
  if (victim != NO_SLOT && queues->tags[victim].queue == SMALL)
    sketch_set(&placement->ghosts, env_block_of(queues->env, victim), GHOST_EVICTED);
  return victim;
}

void placement_insert(struct placement *placement, slot_no slot) {
  struct two_queues *queues = &placement->queues;
  enum ghost was = sketch_set(&placement->ghosts, env_block_of(queues->env, slot), GHOST_NONE);
  bool proven = placement->plan.replacement == REPLACE_LRU || was == GHOST_EVICTED;
  two_queues_push(queues, proven ? MAIN : SMALL, slot);
  if (queues->rings[SMALL].count + queues->rings[MAIN].count >= queues->env->config.capacity)
    placement->filling = false;
}
