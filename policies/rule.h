/* What a policy's own file implements. A policy is a replacement rule and an admission rule; both
 * are a `struct rule`, and a row of the table in policy.c pairs them. */
#pragma once

#include "policies/parts/arena.h"
#include "policies/parts/ring.h"
#include "policies/policy.h"

/* What a rule knows of its surroundings. It lives as long as the rule's state. `favor`,
 * `write_back` and `admission_overridden` can change between two calls, so a copy of them would go
 * stale. */
struct rule_env {
  struct policy_config config;
  struct policy_host host;
  bool admission_overridden; /* an admission rule decides, not the replacement's `admit` */
};

/* The hooks mean what policy.h says. `state` is `size` zeroed bytes. */
struct rule {
  size_t size;
  /* Takes the rule's arrays from the arena, but must not read or write them: they are NULL when
   * this runs only to measure. Real arrays start as zeros. */
  void (*setup)(void *state, const struct rule_env *env, struct arena *arena);

  /* Optional, for both kinds. A replacement's `admit` sees every miss, even when an admission rule
   * decides in its place. */
  void (*request)(void *state, block_no first, uint32_t count, enum access access);
  void (*hit)(void *state, slot_no slot, enum access access);
  bool (*admit)(void *state, block_no block, enum access access);
  void (*absorbed)(void *state, block_no block, enum access access);

  /* Required of a replacement. */
  slot_no (*evict)(void *state, block_no incoming);
  void (*adopt)(void *state, slot_no slot);
  void (*remove)(void *state, slot_no slot);
  void (*move)(void *state, slot_no from, slot_no to);

  /* Optional for a replacement. If `insert` is NULL, `adopt` is called in its place. */
  void (*insert)(void *state, slot_no slot, enum access access);
  bool (*next_migration)(void *state, struct migration *migration);
  bool (*is_worth_a_copy)(const void *state, slot_no slot); /* if NULL, every slot is */
  uint32_t (*read_around)(const void *state);
  void (*explain)(const void *state, char *text, size_t size);
};

extern const struct rule ghost_admission, larc_admission;
extern const struct rule fifo_rule, lru_rule, mru_rule, random_rule, lfu_rule, mfu_rule, clock_rule,
    clean_clock_rule, arc_rule, s3fifo_rule, crfp_rule, hzt_rule, auto_rule, opt_rule;

/* What policy_create took, for comparison with policy_memory. */
size_t policy_bytes_taken(const struct policy *policy);

static inline block_no env_block_of(const struct rule_env *env, slot_no slot) {
  return env->host.block_of(env->host.context, slot);
}

static inline bool env_is_busy(const struct rule_env *env, slot_no slot) {
  return env->host.is_busy(env->host.context, slot);
}

static inline bool env_is_dirty(const struct rule_env *env, slot_no slot) {
  return env->host.is_dirty(env->host.context, slot);
}

/* Converts a multiple of the cache's capacity to blocks. The result is at least 1, and small enough
 * that a caller can add 1 without overflow. */
static inline uint32_t env_share(const struct rule_env *env, double cache_sizes) {
  double blocks = cache_sizes * env->config.capacity;
  return blocks < 1 ? 1 : blocks > UINT32_MAX - 2 ? UINT32_MAX - 2 : (uint32_t)blocks;
}

/* A busy slot cannot be evicted. A search for a victim gives up on a ring after this many busy
 * slots and tries the next best ring, since walking a ring full of them for every victim would be
 * slow. It walks the whole ring only if every other ring fails too. */
#define BUSY_PATIENCE 8
#define WHOLE_RING UINT32_MAX

/* Returns the oldest slot that is not busy, and leaves it on the ring. Returns NO_SLOT after
 * meeting `patience` busy slots. Each of those becomes the newest, so that the next search does not
 * meet it again. */
static inline slot_no oldest_idle(const struct rule_env *env, struct ring *ring,
                                  const struct link *links, uint32_t patience) {
  for (uint32_t left = ring->count < patience ? ring->count : patience; left; left--) {
    if (!env_is_busy(env, ring->oldest))
      return ring->oldest;
    ring_rotate(ring, links);
  }
  return NO_SLOT;
}
