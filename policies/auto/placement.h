/* Decides what is admitted and what is evicted under a plan. All plans share the same queues, so
 * the plan can change at any moment without rebuilding anything. The real cache and the trials all
 * run this code. */
#pragma once

#include "policies/auto/sketch.h"
#include "policies/parts/s3_queues.h"

enum replacement { REPLACE_S3FIFO, REPLACE_LRU, REPLACEMENTS };

/* A gate says which misses are admitted; these go from the most to the fewest. A block is "short"
 * if it belongs to a short run of consecutive requests, and "returning" if it missed or was evicted
 * recently. A hit saves one seek however long its run is, so short runs save the most for the wear
 * and the room that they cost. */
enum gate {
  GATE_ALL,
  GATE_SHORT_OR_RETURNING,
  GATE_RETURNING,
  GATE_SHORT_AND_RETURNING,
  GATES,
};

struct plan {
  enum replacement replacement;
  enum gate gates[2]; /* by enum access */
};

struct placement {
  struct two_queues queues; /* first, since the two_queues hooks cast the state to it */
  struct sketch ghosts;
  struct plan plan;
  /* Until the cache is first full, every miss is admitted: that evicts nothing, and wears the SSD
   * only once. */
  bool filling;
};

void placement_setup(struct placement *placement, const struct rule_env *env, struct arena *arena);
void placement_hit(struct placement *placement, slot_no slot);
bool placement_admit(struct placement *placement, block_no block, enum access access,
                     bool short_run);
slot_no placement_evict(struct placement *placement);
void placement_insert(struct placement *placement, slot_no slot);
