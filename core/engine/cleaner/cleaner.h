/* The cleaner owns the writing back of dirty blocks: when it happens, in what order, and which
 * blocks are on their way to the HDD now.
 *
 * The common mutex guards it. The calls that may wait say so. */
#pragma once

#include "core/engine/residency/residency.h"

size_t cleaner_memory(uint32_t slots);
struct cleaner *cleaner_create(struct common *common, struct map *map, struct store *store,
                               struct volume *volume, struct residency *residency);
void cleaner_free(struct cleaner *cleaner);

/* The mode that requests follow now. A drain, or trouble with the SSD, overrides the option. */
enum mode cleaner_serving_mode(const struct cleaner *cleaner);
/* The blocks that are dirty, and those that a crash would still bring back as dirty. */
uint64_t cleaner_dirty_blocks(const struct cleaner *cleaner);
/* Wakes the flushers if dirty or doomed blocks are piling up. Called after adding either. */
void cleaner_nudge(struct cleaner *cleaner);
/* May wait. As residency_reserve. If `patient`, it waits for the flushers to free a place. */
bool cleaner_reserve(struct cleaner *cleaner, struct piece *piece, struct amount needed,
                     bool patient);
/* May wait, until no flusher is writing any of these blocks back. */
void cleaner_await_claims(struct cleaner *cleaner, struct span span);
/* May wait. Does a flusher's next piece of work, and returns the time at which to call again. */
uint64_t cleaner_step(struct cleaner *cleaner);
/* May wait. As cache_drain. */
int cleaner_drain(struct cleaner *cleaner, const struct observer *observer, struct error *error);

/* ---- Listing entries in the HDD's order. Each call but the last may wait. ---- */

/* Damaged and intact entries are the two kinds of dirty ones. */
enum selection { SELECT_CACHED, SELECT_DIRTY, SELECT_DAMAGED, SELECT_INTACT };

/* Gives the ranges of such entries to the observer. */
void cleaner_report(struct cleaner *cleaner, enum selection selection,
                    const struct observer *observer);
/* Returns the sweep's queue, which is the caller's alone until cleaner_end_selecting. */
const tile_no *cleaner_begin_selecting(struct cleaner *cleaner);
/* Fills the queue with the lowest tiles that have such entries, from `from` on, and counts them. */
uint32_t cleaner_select(struct cleaner *cleaner, tile_no from, enum selection selection);
void cleaner_end_selecting(struct cleaner *cleaner);
