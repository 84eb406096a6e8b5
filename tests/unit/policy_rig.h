/* A host for policies that checks every answer it gets. */
#pragma once

#include <setjmp.h>
#include <stdarg.h>
#include <stddef.h>
#include <stdint.h>

#include <cmocka.h>

#include "core/base/util.h"
#include "policies/policy.h"

#define RIG_BLOCKS 4096 /* block and slot numbers are below this */

struct rig_slot {
  block_no block;
  uint64_t next_use;
  bool is_held, is_busy, is_dirty;
};

struct policy_rig {
  struct policy_config config;
  struct policy *policy;
  struct rig_slot slots[RIG_BLOCKS];
  slot_no slot_of[RIG_BLOCKS];
  uint32_t held;
  slot_no next_slot;
  uint64_t next_use;  /* of the block that is being accessed */
  uint64_t questions; /* calls of is_busy and is_dirty */
  block_no victim;    /* of the last access, or NO_BLOCK */
  bool moves_on_hit;
  bool test_announces; /* the test calls policy_request itself */
};

struct policy_config rig_config(const char *name, uint32_t capacity);
struct policy_rig *rig_open(struct policy_config config);
void rig_close(struct policy_rig *rig);

/* A seeded number below `limit`. */
uint32_t rig_draw(uint64_t *seed, uint32_t limit);

bool rig_holds(const struct policy_rig *rig, block_no block);
/* Gives the block a free slot, and tells the policy nothing. */
slot_no rig_place(struct policy_rig *rig, block_no block);
/* Returns the victim, or NO_BLOCK if every block is busy. */
block_no rig_evict(struct policy_rig *rig, block_no incoming);
void rig_remove(struct policy_rig *rig, block_no block);
void rig_move(struct policy_rig *rig, block_no block);
/* Carries out the next migration, and returns it. Its block is NO_BLOCK if there is none. */
struct migration rig_migrate(struct policy_rig *rig);

/* One whole access. Returns whether it hit. */
bool rig_access(struct policy_rig *rig, block_no block, enum access access);
/* Reads the blocks on a new cache, and returns the hits. */
uint32_t rig_hits(struct policy_config config, const uint32_t *blocks, uint32_t count);
/* Reads the blocks of a script such as "1 2 3>1", where 3 must evict 1 and the others nothing. */
void rig_play(struct policy_rig *rig, const char *script);
