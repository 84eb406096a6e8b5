/* The one interface to every policy, for the device and the simulator alike.
 *
 * A policy only decides. It does no I/O, takes no lock, reads no clock, and allocates nothing after
 * policy_create, so no call here blocks. The host serialises all calls and owns the map from
 * blocks to slots.
 *
 *   hit:   policy_hit
 *   miss:  policy_admit; if it says yes, policy_evict while the cache is full, then policy_insert
 *
 * On the device other calls may come between those of one miss, an admitted block may never be
 * inserted, and policy_evict may be called while the policy holds fewer than `capacity` blocks.
 * A slot there may also hold a run of neighbours, or part of a block. The policy then knows it by
 * its first block, which two slots may share.
 */
#pragma once

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

#include "policies/tunables.h"

typedef uint64_t block_no; /* a block of the HDD */
typedef uint32_t slot_no;  /* a place for one block on the SSD */

#define NO_SLOT UINT32_MAX
#define NO_BLOCK UINT64_MAX

enum access { ACCESS_READ, ACCESS_WRITE };
enum favor { FAVOR_SPEED, FAVOR_BALANCE, FAVOR_ENDURANCE };

/* What a policy may ask about a slot that it holds. */
struct policy_host {
  void *context;
  block_no (*block_of)(void *context, slot_no slot);
  bool (*is_busy)(void *context, slot_no slot);
  bool (*is_dirty)(void *context, slot_no slot);
  /* Set by the simulator alone, for `opt`: when the slot's block is next accessed. */
  uint64_t (*next_use)(void *context, slot_no slot);
};

#define POLICY_NAME_SIZE 24

/* This holds no pointers, so it can be copied by assignment. */
struct policy_config {
  char name[POLICY_NAME_SIZE];
  char admission[POLICY_NAME_SIZE]; /* "" or "default": the policy's own */
  enum favor favor;
  struct policy_tunables tunables;
  uint32_t capacity;    /* the most slots that are in use at once */
  uint64_t space;       /* the blocks that fit, if that is more than `capacity` */
  uint32_t slots;       /* slot numbers are below this; at least `capacity` */
  uint64_t disk_blocks; /* the HDD's size; memory never depends on it */
  uint32_t block_size;
  bool write_back; /* an admitted write spares the HDD a write */
};

static inline uint64_t policy_space(const struct policy_config *config) {
  return config->space > config->capacity ? config->space : config->capacity;
}

struct policy_info {
  const char *name, *alias, *summary;
  bool simulator_only;
};

/* For help texts and validation. Each returns NULL past the end, or for an unknown name. */
const struct policy_info *policy_info_at(size_t index);
const struct policy_info *policy_info_named(const char *name);
const char *policy_admission_at(size_t index);

struct policy;

/* Bytes that policy_create will take. */
size_t policy_memory(const struct policy_config *config);
/* NULL if a name is unknown or memory is short. */
struct policy *policy_create(const struct policy_config *config, const struct policy_host *host);
void policy_destroy(struct policy *policy);
/* Lets a new policy keep what `previous` has learnt, so that a change of settings does not make the
 * cache forget. Both must have the same host. A rule's state passes over only if both policies have
 * that rule, with the same tunables. Returns true if `policy` now holds every slot that `previous`
 * held; if not, the host must hand it each slot with policy_adopt. Either way, `previous` can then
 * only be destroyed. */
bool policy_inherit(struct policy *policy, struct policy *previous);

/* Announces a request, before the calls for its blocks. */
void policy_request(struct policy *policy, block_no first, uint32_t count, enum access access);
void policy_hit(struct policy *policy, slot_no slot, enum access access);
bool policy_admit(struct policy *policy, block_no block, enum access access);
/* Picks a slot that is not busy and forgets it; NO_SLOT if there is none. `incoming` is the block
 * that needs the room, or NO_BLOCK. */
slot_no policy_evict(struct policy *policy, block_no incoming);
void policy_insert(struct policy *policy, slot_no slot, enum access access);

/* Takes in a block that did not come through policy_admit: one that was cached before this policy
 * existed, was warmed, or was migrated. */
void policy_adopt(struct policy *policy, slot_no slot);
/* Forgets a block that left for another reason than eviction. */
void policy_remove(struct policy *policy, slot_no slot);
/* The block in `from` now lives in `to`, and keeps its place in the order of eviction. During the
 * call, block_of must still answer for `from`. For `to` it may give a neighbour. */
void policy_move(struct policy *policy, slot_no from, slot_no to);
/* The device has to copy this clean slot, or else lose it. Whether it is worth the wear. */
bool policy_is_worth_a_copy(const struct policy *policy, slot_no slot);
/* The RAM tier served this access, and no disk saw it. */
void policy_absorbed(struct policy *policy, block_no block, enum access access);

struct migration {
  block_no block;
  bool to_ssd;
};

/* Hands out the next move that the policy wants made in the background, if any. The host may
 * ignore it; otherwise policy_adopt or policy_remove follows. */
bool policy_next_migration(struct policy *policy, struct migration *migration);

/* Whether the policy adapts to the load. Only then may the device add heuristics of its own, which
 * would make a fixed policy behave unlike its name. */
bool policy_tunes_itself(const struct policy *policy);
/* Blocks read around a miss wait in a RAM buffer of this size, and reach the SSD only if used. */
static inline uint32_t read_buffer_blocks(uint64_t space, uint32_t block_size) {
  uint32_t most = 8 * 1024 * 1024 / block_size;
  return space / 4 < most ? (uint32_t)space / 4 + 1 : most;
}

/* The aligned window, in blocks, worth reading on a read miss; 1 for the block alone. */
uint32_t policy_read_around(const struct policy *policy);
/* One line on what a self-tuning policy has chosen and why; empty for the others. */
void policy_explain(const struct policy *policy, char *text, size_t size);
