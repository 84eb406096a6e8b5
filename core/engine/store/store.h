/* The store owns the SSD: its space, the data of the entries, the journal, recovery, and the
 * judgement that the SSD has failed. It also keeps the copy of the HDD's samples that goes into the
 * journal.
 *
 * The common mutex guards it. The calls that may wait say so. */
#pragma once

#include "core/engine/map/map.h"
#include "core/ondisk/page.h"

size_t store_memory(const struct layout *layout);
/* `ssd` is NULL for a cache that has only the RAM tier. */
struct store *store_create(struct common *common, struct map *map, struct device *ssd);
void store_free(struct store *store);
const char *store_name(const struct store *store);
bool store_in_service(const struct store *store);

/* ---- Data ---- */

enum load_kind {
  LOAD_ANY,
  LOAD_CLEANING, /* only from entries that have MARK_CLEANING */
  LOAD_QUIETLY,  /* damage is not counted, logged or marked */
};

/* May wait. Reads and verifies what is cached of the parts' wanted sectors. Returns the last read
 * error; a wrong checksum is not an error. */
int store_load(struct store *store, struct workspace *workspace, struct part *parts, uint32_t count,
               enum load_kind kind);

/* Data that is written together tends to die together, so each kind fills segments of its own. */
enum head { HEAD_CLEAN, HEAD_DIRTY, HEAD_MOVED };

/* Pieces shorter than a page may have this many sectors in one call. */
#define MOST_PACKED_SECTORS (2 * TILE_SECTORS)

/* May wait. Gives the workspace's first `count` pieces a place on the SSD, and writes them. After a
 * success, the map has a free slot for each piece and `more_slots` besides, until the caller
 * releases the mutex. Fails with -EAGAIN if segments must be collected first, and with -ENOBUFS if
 * the map cannot spare that many slots. Whatever it returns, store_end_write must follow, once the
 * pieces are installed or given up. */
int store_write(struct store *store, struct workspace *workspace, uint32_t count, enum head head,
                uint32_t more_slots);
void store_end_write(struct store *store, struct workspace *workspace, uint32_t count);
/* The free slots that no write has been promised. */
uint32_t store_free_slots(const struct store *store);
/* May wait, until that many slots are free. Fails as store_write does. */
int store_await_slots(struct store *store, uint32_t count);

/* ---- Space ---- */

/* Whether the collector should work ahead of the writers now. Each yes uses up some of what the
 * writers have earned it, so that a cache that is left alone comes to rest. */
bool store_wants_collection(struct store *store);
/* Chooses the next segments to empty, which are those with the least in them. False if there is
 * none. */
bool store_choose_victims(struct store *store);
bool store_is_victim(const struct store *store, uint32_t segment);
bool store_has_room_to_move(struct store *store);
/* May wait. Discards some free segments if that is due, and returns when to call again. */
uint64_t store_discard(struct store *store);

/* ---- The journal ---- */

/* May wait. Makes every change to the map and the samples so far durable. */
int store_commit(struct store *store);
/* May wait. Commits, or seals the last commit if nothing has changed, and then mirrors. */
int store_seal(struct store *store);
/* May wait. Seals, and notes that the cache was stopped. */
int store_close(struct store *store);
/* May wait. A start reads most of a long journal from one copy only. This verifies the next few
 * pages of the other, and counts the damaged ones as repairs. False when none is left. */
bool store_patrol(struct store *store, bool may_repair);
/* Whether a commit now would spare writers a wait for one. */
bool store_is_piling_up(const struct store *store);
/* Wakes the committer if so. */
void store_nudge(struct store *store);

const struct samples *store_samples(const struct store *store);
/* Gives the next commit these samples. What the journal has said so far about the `outdated`
 * regions no longer counts. */
void store_set_samples(struct store *store, const struct samples *samples, uint32_t outdated);
/* The regions that a start after a crash is sure to find in flux. */
uint32_t store_durable_flux(const struct store *store);

/* ---- Recovery ---- */

/* Needs no cache. Writes and syncs both copies of an empty cache's journal. */
int store_format(struct device *ssd, const struct layout *layout, const struct samples *samples);

struct recovery;
/* May wait. Rebuilds the map from the journal that `found` describes, which may be of format 1, and
 * writes nothing. */
int store_recover(struct store *store, const struct layout *found, struct recovery **recovery,
                  struct error *error);
/* May wait. Converts a cache of format 1, repairs what has only one good copy, and opens a new
 * epoch. `damaged_superblocks` is what superblock_load gave. */
int store_finish_recovery(struct store *store, struct recovery *recovery,
                          unsigned damaged_superblocks);
void recovery_free(struct recovery *recovery);

/* ---- Markers. Each call may wait, and is made without the mutex. ---- */

/* What became of a cache whose SSD could not record it. */
enum fate { FATE_NONE, FATE_DRAINED, FATE_RETIRED };

/* Returns 1 if the marker is there, 0 if it is not, or an error. */
int store_load_marker(struct store *store, uint64_t name, uint32_t *value, struct error *error);
/* Fails for a cache that was given up. */
int store_load_fate(struct store *store, enum fate *fate, struct error *error);
int store_save_fate(struct store *store, enum fate fate, struct error *error);
int store_forget_fate(struct store *store, struct error *error);
