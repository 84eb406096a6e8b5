/* Residency owns the policy, and keeps it in step with the map. Once a cache is open, every block
 * enters and leaves through here.
 *
 * The common mutex guards it. The calls that may wait say so. */
#pragma once

#include "core/engine/volume/volume.h"

enum place { PLACE_RESERVED, PLACE_AFTER_CLEANING, PLACE_NONE };

/* Doomed blocks wait for the sweep while clean blocks leave instead of them. Without a limit, a
 * flood of writes would push every clean block out. Each value divides the capacity. */
enum doomed_share { DOOMED_FEW = 16, DOOMED_PRESSING = 8, DOOMED_MOST = 4 };

size_t residency_memory(const struct policy_config *config);
struct residency *residency_create(struct common *common, struct map *map, struct store *store,
                                   struct volume *volume);
void residency_free(struct residency *residency);

/* Needs no mutex. */
struct policy *residency_create_policy(struct residency *residency,
                                       const struct policy_config *config);
/* May wait. Gives the cached blocks to a new policy, and returns the old one, or NULL. */
struct policy *residency_change_policy(struct residency *residency, struct policy *policy);
/* For questions and hints; only this room gives the policy slots or takes them away. NULL in a
 * cache that has no SSD or does not serve. */
struct policy *residency_policy(const struct residency *residency);

void residency_hit(struct residency *residency, slot_no slot, enum access access);
/* May wait. Evicts until one more block fits. That may doom blocks, so requests call it through
 * cleaner_reserve. */
enum place residency_reserve(struct residency *residency, block_no block);
/* Makes a piece that was written to the SSD current, instead of the block's old version if it has
 * one. `admitted` says that the policy was asked. */
void residency_install(struct residency *residency, struct piece *piece, enum access access,
                       bool admitted);
/* Gives back the slot and the place that the piece still has, if any. */
void residency_cancel(struct residency *residency, struct piece *piece);
void residency_drop(struct residency *residency, slot_no slot);
/* Evicts a block that the policy no longer wants. False if it is absent or locked. */
bool residency_expel(struct residency *residency, block_no block);
void residency_mark_clean(struct residency *residency, slot_no slot);

bool residency_is_doomed(const struct residency *residency, slot_no slot);
bool residency_doomed_above(const struct residency *residency, enum doomed_share share);
