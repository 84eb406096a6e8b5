/* A small FIFO that sheds blocks used only once, a main one with reinsertion, and a ghost list that
 * sends returning blocks straight to the main one (Yang et al., SOSP 2023). */
#include "policies/parts/ghost_list.h"
#include "policies/parts/s3_queues.h"

struct s3fifo {
  struct two_queues queues;
  struct ghost_list ghosts;
  uint32_t ghost_length;
};

static void s3fifo_setup(void *state, const struct rule_env *env, struct arena *arena) {
  struct s3fifo *s3 = state;
  s3->ghost_length = env_share(env, env->config.tunables.s3fifo_ghost);
  two_queues_setup(state, env, arena);
  /* One extra entry holds the victim between an eviction and the insert that follows. */
  ghost_list_setup(&s3->ghosts, s3->ghost_length + 1, arena);
}

static void s3fifo_hit(void *state, slot_no slot, enum access access) {
  (void)access;
  s3_queues_hit(state, slot);
}

static slot_no s3fifo_evict(void *state, block_no incoming) {
  (void)incoming;
  struct s3fifo *s3 = state;
  slot_no victim = s3_queues_evict(&s3->queues);
  if (victim != NO_SLOT && s3->queues.tags[victim].queue == SMALL)
    ghost_list_add(&s3->ghosts, env_block_of(s3->queues.env, victim));
  return victim;
}

static void s3fifo_adopt(void *state, slot_no slot) {
  struct s3fifo *s3 = state;
  bool returns = ghost_list_take(&s3->ghosts, env_block_of(s3->queues.env, slot)) != NO_ENTRY;
  ghost_list_trim(&s3->ghosts, s3->ghost_length);
  two_queues_push(&s3->queues, returns ? MAIN : SMALL, slot);
}

const struct rule s3fifo_rule = {
    .size = sizeof(struct s3fifo),
    .setup = s3fifo_setup,
    .hit = s3fifo_hit,
    .evict = s3fifo_evict,
    .adopt = s3fifo_adopt,
    .remove = two_queues_remove,
    .move = two_queues_move,
};
