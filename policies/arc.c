/* Adaptive replacement (Megiddo and Modha, FAST 2003). The paper's T1 and T2 are the two queues. B1
 * and B2 are their ghosts: the numbers of the blocks that each queue evicted.
 *
 * The paper handles a miss in one step. Here any number of evictions may come before the insert,
 * and the target must move only once for a miss. So a ghost notes that it has moved the target, and
 * the ghosts are trimmed only at the insert. */
#include <math.h>

#include "policies/parts/block_index.h"
#include "policies/parts/two_queues.h"

enum { RECENT, FREQUENT };

struct ghost_tag {
  uint8_t queue : 1;
  uint8_t has_adapted : 1;
};

struct arc {
  struct two_queues queues;
  struct block_index ghost_index;
  struct link *ghost_links;
  struct ghost_tag *ghost_tags;
  struct ring ghosts[2];
  double target; /* for the length of RECENT */
};

static void arc_setup(void *state, const struct rule_env *env, struct arena *arena) {
  struct arc *arc = state;
  /* One extra entry holds the victim between an eviction and the insert that follows. */
  uint32_t entries = env_share(env, 1) + 1;
  two_queues_setup(state, env, arena);
  block_index_setup(&arc->ghost_index, entries, arena);
  ARENA_ARRAY(arena, arc->ghost_links, entries);
  ARENA_ARRAY(arena, arc->ghost_tags, entries);
}

static void drop_ghost(struct arc *arc, uint32_t entry) {
  ring_remove(&arc->ghosts[arc->ghost_tags[entry].queue], arc->ghost_links, entry);
  block_index_remove(&arc->ghost_index, entry);
}

/* Keeps |T1| + |B1| within the capacity, and the ghosts within `most`. */
static void trim_ghosts(struct arc *arc, uint32_t most) {
  const struct ring *ghosts = arc->ghosts;
  uint64_t recent = arc->queues.rings[RECENT].count;
  while (ghosts[RECENT].count && recent + ghosts[RECENT].count > arc->queues.env->config.capacity)
    drop_ghost(arc, ghosts[RECENT].oldest);
  while (arc->ghost_index.count > most)
    drop_ghost(arc, ghosts[ghosts[FREQUENT].count ? FREQUENT : RECENT].oldest);
}

/* Moves the target in favour of the queue that lost this block too early. Returns its ghost. */
static uint32_t adapt_to(struct arc *arc, block_no block) {
  uint32_t entry = block_index_find(&arc->ghost_index, block);
  if (entry == NO_ENTRY || arc->ghost_tags[entry].has_adapted)
    return entry;
  arc->ghost_tags[entry].has_adapted = true;
  bool queue = arc->ghost_tags[entry].queue;
  double step = fmax(1, (double)arc->ghosts[!queue].count / arc->ghosts[queue].count);
  arc->target = queue == RECENT ? fmin(arc->queues.env->config.capacity, arc->target + step)
                                : fmax(0, arc->target - step);
  return entry;
}

static void arc_hit(void *state, slot_no slot, enum access access) {
  (void)access;
  two_queues_requeue(state, FREQUENT, slot);
}

static slot_no oldest_of_either(struct two_queues *queues, bool preferred, uint32_t patience) {
  slot_no slot = two_queues_oldest_idle(queues, preferred, patience);
  return slot != NO_SLOT ? slot : two_queues_oldest_idle(queues, !preferred, patience);
}

static slot_no arc_evict(void *state, block_no incoming) {
  struct arc *arc = state;
  uint32_t ghost = adapt_to(arc, incoming);
  bool was_frequent = ghost != NO_ENTRY && arc->ghost_tags[ghost].queue == FREQUENT;
  double recent = arc->queues.rings[RECENT].count;
  bool preferred =
      recent > arc->target || (recent == arc->target && was_frequent) ? RECENT : FREQUENT;
  slot_no victim = oldest_of_either(&arc->queues, preferred, BUSY_PATIENCE);
  if (victim == NO_SLOT)
    victim = oldest_of_either(&arc->queues, preferred, WHOLE_RING);
  if (victim == NO_SLOT)
    return NO_SLOT;

  bool queue = arc->queues.tags[victim].queue;
  two_queues_remove(state, victim);
  trim_ghosts(arc, arc->ghost_index.capacity - 1);
  uint32_t entry = block_index_add(&arc->ghost_index, env_block_of(arc->queues.env, victim));
  arc->ghost_tags[entry] = (struct ghost_tag){.queue = queue};
  ring_push(&arc->ghosts[queue], arc->ghost_links, entry);
  return victim;
}

static void arc_adopt(void *state, slot_no slot) {
  struct arc *arc = state;
  uint32_t ghost = adapt_to(arc, env_block_of(arc->queues.env, slot));
  if (ghost != NO_ENTRY)
    drop_ghost(arc, ghost);
  two_queues_push(&arc->queues, ghost != NO_ENTRY ? FREQUENT : RECENT, slot);
  trim_ghosts(arc, arc->ghost_index.capacity - 1);
}

const struct rule arc_rule = {
    .size = sizeof(struct arc),
    .setup = arc_setup,
    .hit = arc_hit,
    .evict = arc_evict,
    .adopt = arc_adopt,
    .remove = two_queues_remove,
    .move = two_queues_move,
};
