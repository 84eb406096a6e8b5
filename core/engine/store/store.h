/* The store owns the SSD: the data in its slots, the journal, recovery, and the judgement that the
 * SSD has failed. It also keeps the copy of the HDD's samples that goes into the journal.
 *
 * The common mutex guards it. The calls that may wait say so. */
#pragma once

#include "core/engine/map/map.h"

size_t store_memory(const struct layout *layout);
/* `ssd` is NULL for a cache that has only the RAM tier. */
struct store *store_create(struct common *common, struct map *map, struct device *ssd,
                           const struct layout *layout);
void store_free(struct store *store);
const char *store_name(const struct store *store);
bool store_in_service(const struct store *store);

/* ---- Data ---- */

/* May wait. Reads and verifies the pieces marked `load`, and sets `intact`. Returns the last read
 * error; a wrong checksum is not an error. */
int store_load(struct store *store, struct workspace *workspace, struct piece *pieces,
               uint32_t count);
/* May wait. The same for one piece, into any buffer. */
int store_load_into(struct store *store, struct piece *piece, uint8_t *buffer);
/* Records how a load went. True if the piece is dirty and damaged, so that its data is lost. */
bool store_is_lost(struct store *store, const struct piece *piece);
/* May wait. Writes the pieces that have a `new_state` to free slots. The caller must install or
 * cancel each of them before it releases the mutex again. */
int store_write(struct store *store, struct workspace *workspace, struct piece *pieces,
                uint32_t count);

/* ---- The journal ---- */

/* May wait. Makes every change to the map and the samples so far durable. */
int store_commit(struct store *store);
/* May wait. Commits, or seals the last commit if nothing has changed, and then mirrors. */
int store_seal(struct store *store);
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

struct recovery;
/* May wait. Rebuilds the map from the journal, and writes nothing. */
int store_recover(struct store *store, struct recovery **recovery, struct error *error);
/* May wait. Opens a new epoch, and repairs pages that have only one good copy. */
int store_finish_recovery(struct store *store, const struct recovery *recovery);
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
