/* A set of slots: one bit each, under a summary that makes sparse sets quick to walk. */
#pragma once

#include "policies/policy.h"

struct slot_set {
  uint64_t *words, *summary;
  uint32_t word_count, count;
};

size_t slot_set_memory(uint32_t slots);
/* The sets of an array share one allocation. */
bool slot_sets_init(struct slot_set *sets, size_t count, uint32_t slots);
void slot_sets_free(struct slot_set *sets);
void slot_set_clear(struct slot_set *set);
/* The first member at or after `from`, or NO_SLOT. */
slot_no slot_set_next(const struct slot_set *set, slot_no from);

#define FOR_EACH_SLOT(slot, set)                                                                   \
  for (slot_no slot = slot_set_next(set, 0); (slot) != NO_SLOT;                                    \
       (slot) = slot_set_next(set, (slot) + 1))

static inline bool slot_set_has(const struct slot_set *set, slot_no slot) {
  return set->words[slot / 64] >> slot % 64 & 1;
}

static inline void slot_set_add(struct slot_set *set, slot_no slot) {
  if (slot_set_has(set, slot))
    return;
  set->words[slot / 64] |= UINT64_C(1) << slot % 64;
  set->summary[slot / 4096] |= UINT64_C(1) << slot / 64 % 64;
  set->count++;
}

/* Returns whether it was a member. */
static inline bool slot_set_remove(struct slot_set *set, slot_no slot) {
  if (!set->count || !slot_set_has(set, slot))
    return false;
  set->words[slot / 64] &= ~(UINT64_C(1) << slot % 64);
  if (!set->words[slot / 64])
    set->summary[slot / 4096] &= ~(UINT64_C(1) << slot / 64 % 64);
  set->count--;
  return true;
}
