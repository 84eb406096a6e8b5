/* The engine: a cache over two devices. It knows nothing of files, sockets or nbdkit.
 * Between cache_start and cache_stop every call is thread-safe, and may block. */
#pragma once

#include "core/base/observer.h"
#include "core/base/status.h"
#include "core/devices/device.h"

struct cache;

/* ---- An SSD that is not in use ---- */

struct format_request {
  /* Either limits the map, and 0 is no limit. With neither, it gets an entry for each 4 KiB of the
   * SSD, as far as RAM allows. */
  uint64_t map_ram;
  uint32_t block_size; /* one entry for each this many bytes of the SSD */
  bool force;          /* replace a cache that is dirty or unreadable */
  bool tiny;           /* for simulations: allow a few dozen slots, and make commits small */
};

struct format_result {
  uint64_t id;
  uint64_t capacity_blocks, entries;
  uint64_t map_ram;      /* the most that the map will take */
  uint64_t memory_bytes; /* needed to serve it with the default options */
};

/* Writes nothing unless every check passes, and never writes to the HDD. */
int cache_format(struct device *ssd, struct device *hdd, const struct format_request *request,
                 struct format_result *result, struct error *error);

enum signature { SIGNATURE_NONE, SIGNATURE_REMNANT, SIGNATURE_PRESENT };
/* Whether the SSD carries a cache's superblock, of any version. Unless the first copy is whole it
 * is a remnant, which something else may have been made over. */
enum signature cache_signature(struct device *ssd);
/* Erases both superblocks, whatever the cache holds. */
int cache_wipe(struct device *ssd, struct error *error);
/* As cache_wipe, and then has the SSD discard the cached data. An SSD may ignore that, and then
 * `may_be_readable` is set. */
int cache_wipe_and_discard(struct device *ssd, bool *may_be_readable, struct error *error);

/* ---- Life cycle ---- */

struct cache_setup {
  struct device *ssd; /* NULL: only the RAM tier over the HDD */
  struct device *hdd; /* may be NULL with `inspect` */
  struct marker_store *markers;
  const struct options *options;
  struct logger logger;
  /* Write nothing. Only cache_status, cache_check, cache_list_dirty and cache_free may follow. */
  bool inspect;
  /* Write nothing to the SSD, which no longer takes writes. Besides what may follow `inspect`,
   * cache_drain, cache_retire and cache_stop may follow. What the SSD cannot record is kept in
   * `markers`: after a complete drain, the cache opens empty. */
  bool ssd_is_read_only;
  /* Keep the dirty blocks even though the HDD was written without the cache. */
  bool accept_changed_hdd;
  /* Take the HDD that a refusal gave this identity for the cache's own, changed. May be NULL. */
  const char *vouched_identity;
};

/* Validates and recovers, and converts a cache of format 1 unless it is to write nothing. Starts no
 * thread. Besides I/O errors:
 *   -ENODATA not formatted, or retired     -EPROTONOSUPPORT from the future    -EBADMSG damaged
 * metadata -EXDEV wrong or shrunk HDD    -ESTALE HDD written behind dirty blocks    -ENOMEM */
int cache_open(struct cache **cache, const struct cache_setup *setup, struct error *error);
/* Starts the background threads. */
int cache_start(struct cache *cache, struct error *error);
/* With no request in flight: ends the threads, if any, then flushes and seals. Dirty data stays. */
int cache_stop(struct cache *cache);
/* In place of cache_wipe, for an SSD that cannot be written: notes in `markers` that the cache has
 * been given up, so that it never opens again and its old data never overwrites newer data. */
int cache_retire(struct cache *cache, struct error *error);
/* Frees memory and does no I/O. The devices stay open. */
void cache_free(struct cache *cache);

/* ---- Requests: any offset and length within the HDD ---- */

int cache_read(struct cache *cache, void *buffer, uint64_t length, uint64_t offset);
int cache_write(struct cache *cache, const void *buffer, uint64_t length, uint64_t offset);
/* Makes durable every change that has been answered. FUA is a change followed by this. */
int cache_flush(struct cache *cache);
/* `flags` are enum zero_flags. */
int cache_zero(struct cache *cache, uint64_t length, uint64_t offset, unsigned flags);
/* Whole blocks in the range then read as the HDD has them: zero, or any data that they once held.
 */
int cache_trim(struct cache *cache, uint64_t length, uint64_t offset);
/* Reads the range into the cache, past the admission rule. */
int cache_warm(struct cache *cache, uint64_t length, uint64_t offset);
/* As a device's `extent`. */
uint64_t cache_extent(struct cache *cache, uint64_t length, uint64_t offset, bool *is_hole);

/* ---- Administration ---- */

void cache_status(struct cache *cache, struct cache_status *status);
void cache_options(struct cache *cache, struct options *options);
/* Applies the options that can change, or on failure none. One caller at a time. */
int cache_configure(struct cache *cache, const struct options *options, struct error *error);

/* Returns 0 once the HDD is complete and synced. Meanwhile writes go through to the HDD, so it
 * ends under load too. Damaged dirty blocks go to `range`, and make it -EBADMSG after all the rest
 * is written. Needs no background thread. */
int cache_drain(struct cache *cache, const struct observer *observer, struct error *error);

struct check_result {
  uint64_t checked_blocks;
  uint64_t damaged_clean_blocks; /* harmless: the HDD has them */
  uint64_t damaged_dirty_blocks; /* these go to `range` */
  uint64_t differing_blocks;     /* clean, but the HDD holds something else */
};

/* With no request in flight: verifies every cached block, and with `compare` reads the HDD's copy
 * of each clean one too. Findings are in `result`, and are no failure. */
int cache_check(struct cache *cache, bool compare, const struct observer *observer,
                struct check_result *result, struct error *error);
/* Gives the dirty ranges to `range`, in ascending order. */
void cache_list_dirty(struct cache *cache, const struct observer *observer);

/* ---- Disks that the engine has refused. Nothing here writes. ---- */

/* Whether the SSD held a cache until cache_wipe, and its start has not been written since. */
bool cache_was_wiped(struct device *ssd);
/* Whether the SSD has a good superblock, but is now too short for the cache that it describes. */
bool cache_is_cut_short(struct device *ssd);
/* Stores the eight digits that cache_setup.vouched_identity takes for this disk. */
bool cache_identify_hdd(struct device *hdd, char identity[9]);

/* ---- How much RAM a cache will take, before it is opened ---- */

/* The status's `memory_bytes` for the cache on this SSD, if it is served with these options. 0 if
 * there is no cache. */
uint64_t cache_memory(struct device *ssd, uint64_t hdd_size, const struct options *options);
