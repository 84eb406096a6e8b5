/* Keeps blocks in both recency and frequency order, and switches between them by how many of the
 * entering blocks are recent victims (Li, Liu and Bi, 2008). */
#include <stdio.h>

#include "policies/parts/frequency.h"
#include "policies/parts/ghost_list.h"
#include "policies/parts/queue.h"

struct crfp {
  struct queue recency;
  struct frequency_order frequency;
  struct ghost_list out;
  uint16_t *out_hits; /* by entry of `out` */
  uint32_t out_length;
  bool by_frequency;
  /* The paper's H and O: of the blocks that entered since the last switch, those that were recent
   * victims and those that were not. */
  uint64_t returned, strangers;
};

static void crfp_setup(void *state, const struct rule_env *env, struct arena *arena) {
  struct crfp *crfp = state;
  queue_setup(&crfp->recency, env, arena);
  frequency_setup(&crfp->frequency, env, arena);
  crfp->out_length = env_share(env, env->config.tunables.out_size);
  /* One extra entry holds the victim between an eviction and the insert that follows. */
  ghost_list_setup(&crfp->out, crfp->out_length + 1, arena);
  ARENA_ARRAY(arena, crfp->out_hits, crfp->out_length + 1);
}

static void crfp_hit(void *state, slot_no slot, enum access access) {
  struct crfp *crfp = state;
  queue_renew(&crfp->recency, slot, access);
  frequency_hit(&crfp->frequency, slot, access);
}

static slot_no crfp_evict(void *state, block_no incoming) {
  struct crfp *crfp = state;
  slot_no victim = crfp->by_frequency ? frequency_evict(&crfp->frequency, FEWEST_HITS_FIRST)
                                      : queue_evict_oldest(&crfp->recency, incoming);
  if (victim == NO_SLOT)
    return NO_SLOT;
  if (crfp->by_frequency)
    queue_remove(&crfp->recency, victim);
  else
    frequency_remove(&crfp->frequency, victim);
  uint32_t entry = ghost_list_add(&crfp->out, env_block_of(crfp->recency.env, victim));
  crfp->out_hits[entry] = crfp->frequency.hits[victim];
  return victim;
}

/* Returns whether the block was on the out list. */
static bool enter(struct crfp *crfp, slot_no slot) {
  uint32_t entry = ghost_list_take(&crfp->out, env_block_of(crfp->recency.env, slot));
  ghost_list_trim(&crfp->out, crfp->out_length);
  queue_push(&crfp->recency, slot);
  frequency_add(&crfp->frequency, slot, entry == NO_ENTRY ? 0 : crfp->out_hits[entry] + 1U);
  return entry != NO_ENTRY;
}

/* An adopted block is not counted. Otherwise a start with a full cache would look like a flood of
 * new blocks, and delay the next switch. */
static void crfp_adopt(void *state, slot_no slot) {
  enter(state, slot);
}

static void crfp_insert(void *state, slot_no slot, enum access access) {
  (void)access;
  struct crfp *crfp = state;
  if (enter(crfp, slot))
    crfp->returned++;
  else
    crfp->strangers++;

  const struct policy_tunables *tunables = &crfp->recency.env->config.tunables;
  double for_switch = (double)(crfp->by_frequency ? crfp->strangers : crfp->returned);
  double against = (double)(crfp->by_frequency ? crfp->returned : crfp->strangers);
  if (for_switch > tunables->switch_times && for_switch > tunables->switch_ratio * against) {
    crfp->by_frequency = !crfp->by_frequency;
    crfp->returned = crfp->strangers = 0;
  }
}

static void crfp_remove(void *state, slot_no slot) {
  struct crfp *crfp = state;
  queue_remove(&crfp->recency, slot);
  frequency_remove(&crfp->frequency, slot);
}

static void crfp_move(void *state, slot_no from, slot_no to) {
  struct crfp *crfp = state;
  queue_move(&crfp->recency, from, to);
  frequency_move(&crfp->frequency, from, to);
}

static void crfp_explain(const void *state, char *text, size_t size) {
  const struct crfp *crfp = state;
  snprintf(text, size, "evicting by %s", crfp->by_frequency ? "frequency" : "recency");
}

const struct rule crfp_rule = {
    .size = sizeof(struct crfp),
    .setup = crfp_setup,
    .hit = crfp_hit,
    .evict = crfp_evict,
    .insert = crfp_insert,
    .adopt = crfp_adopt,
    .remove = crfp_remove,
    .move = crfp_move,
    .explain = crfp_explain,
};
