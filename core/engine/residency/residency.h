/* Residency owns the policy, and keeps it in step with the map. Once a cache is open, every entry
 * enters, moves and leaves through here. It also owns the collector, which empties segments.
 *
 * The common mutex guards it. The calls that may wait say so. */
#pragma once

#include "core/engine/volume/volume.h"

enum place { PLACE_RESERVED, PLACE_AFTER_CLEANING, PLACE_NONE };

/* Doomed entries wait for the sweep while clean ones leave instead of them. Without a limit, a
 * flood of writes would push everything clean out. Each value divides the capacity. */
enum doomed_share { DOOMED_FEW = 16, DOOMED_PRESSING = 8, DOOMED_MOST = 4 };

size_t residency_memory(const struct layout *layout, const struct policy_config *config);
struct residency *residency_create(struct common *common, struct map *map, struct store *store,
                                   struct volume *volume);
void residency_free(struct residency *residency);

/* Needs no mutex. */
struct policy *residency_create_policy(struct residency *residency,
                                       const struct policy_config *config);
/* May wait. Gives the entries to a new policy, and returns the old one, or NULL. */
struct policy *residency_change_policy(struct residency *residency, struct policy *policy);
/* For questions and hints; only this room gives the policy slots or takes them away. NULL in a
 * cache that has no SSD or does not serve. */
struct policy *residency_policy(const struct residency *residency);

/* ---- Coming in: reserve, write, install, and end ---- */

/* May wait. Evicts until `needed` more fits, in entries and in space, and notes that in the piece.
 * That may doom entries, so requests call it through cleaner_reserve. */
enum place residency_reserve(struct residency *residency, struct piece *piece,
                             struct amount needed);
/* Gives back what is reserved for the piece, which is then not written. */
void residency_cancel(struct residency *residency, struct piece *piece);
/* May wait. As store_write, but collects segments when there are none. */
int residency_write(struct residency *residency, struct workspace *workspace, uint32_t count,
                    enum head head);

enum arrival { ARRIVES_READ, ARRIVES_WRITTEN, ARRIVES_WARMED, ARRIVES_MOVED };
/* Makes a piece that was written current, and takes its sectors from the entries that had them. */
void residency_install(struct residency *residency, const struct piece *piece,
                       enum arrival arrival);
/* Follows every residency_write, and cancels the pieces. */
void residency_end_write(struct residency *residency, struct workspace *workspace, uint32_t count);

/* ---- Staying and leaving ---- */

void residency_hit(struct residency *residency, slot_no slot, enum access access);
/* A read has found all of the tile in these entries. If they are scattered, they are soon moved. */
void residency_note_whole_hit(struct residency *residency, tile_no tile,
                              const struct overlaps *found);
void residency_drop(struct residency *residency, slot_no slot);
/* Takes sectors from an entry. A clean one may lose more, or all. For a dirty one, a slot must be
 * free if map_cut_needs_slot says so. */
void residency_cut(struct residency *residency, slot_no slot, sector_mask sectors);
/* Drops the clean entries that a load has found damaged. */
void residency_drop_spoiled(struct residency *residency, const struct part *part);
/* Evicts the entries of a block that the policy no longer wants. False if none could go. */
bool residency_expel(struct residency *residency, block_no block);
void residency_mark_clean(struct residency *residency, slot_no slot);

bool residency_is_doomed(const struct residency *residency, slot_no slot);
bool residency_doomed_above(const struct residency *residency, enum doomed_share share);

/* Whether the collector is waiting for dirty entries that it has doomed. */
bool residency_awaits_cleaning(const struct residency *residency);

/* May wait. Does the next piece of collecting or merging, which may doom entries. False if none is
 * due. */
bool residency_tidy(struct residency *residency);
