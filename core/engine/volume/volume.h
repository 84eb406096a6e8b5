/* A volume owns all that belongs to one HDD: its device and size, its syncs, the areas that are in
 * doubt or avoided, its identity and marker, and whether it is busy or asleep. It counts in bytes.
 *
 * The common mutex guards it. The calls that may wait say so. */
#pragma once

#include "core/engine/store/store.h"

/* What other rooms may read. The first three are fixed, and need no mutex. */
struct volume_view {
  const char *name; /* NULL if the cache is inspected without its HDD */
  uint64_t size;
  bool is_remote;
  uint32_t clients; /* operations in flight for requests */
  /* Work that must not span a failed sync reads this first, and compares it at the end. */
  uint64_t failed_syncs;
};

enum writer { BY_CLIENT, BY_FLUSHER };
enum erasure { ERASE_ZERO, ERASE_DISCARD };

/* A lost link fails one sync, and a client must not see that unless the outage lasts. */
#define REMOTE_ATTEMPTS 3

size_t volume_memory(void);
/* The result is released with free(). */
struct volume *volume_create(struct common *common, struct map *map, struct store *store,
                             struct device *hdd);
const struct volume_view *volume_view(const struct volume *volume);

/* ---- Data. Each call may wait. ---- */

int volume_read(struct volume *volume, uint8_t *buffer, uint64_t offset, uint64_t length);
int volume_write(struct volume *volume, struct io *batch, size_t count, enum writer writer);
/* For a client's write that is part of a long stream, and whose range is locked. */
int volume_write_in_order(struct volume *volume, struct io *io);
int volume_erase(struct volume *volume, uint64_t offset, uint64_t length, enum erasure erasure,
                 unsigned zero_flags);
/* Called without the mutex. As a device's `extent`. */
uint64_t volume_extent(struct volume *volume, uint64_t offset, uint64_t length, bool *is_hole);
/* Syncs if clients have changed the HDD. A failure raises the alarm `writes_lost`. */
void volume_flush(struct volume *volume);
/* Syncs. It fails too if any sync has failed since `failed_syncs` was read, before the writes. */
int volume_sync_since(struct volume *volume, uint64_t failed_syncs);
/* Syncs, for a caller that has no writes of its own to lose. */
int volume_sync(struct volume *volume);
/* Returns when the last client leaves the HDD, at other progress, or at the deadline. */
void volume_await_clients(struct volume *volume, uint64_t deadline);

/* ---- Health and activity ---- */

/* Whether clients' changes await a sync. If so, `turn` is the one to give to map_defer. */
bool volume_is_unsynced(const struct volume *volume, unsigned *turn);
bool volume_doubts(const struct volume *volume, uint64_t offset, uint64_t length);
/* Where a read failed at a sector that no client had asked for. Readers add to it themselves, and
 * the volume removes what is read or written with success. */
struct areas *volume_avoided(struct volume *volume);
/* While the flushers are retrying, a client's success does not end the alarm `hdd_failing`. */
void volume_set_retrying(struct volume *volume, bool retrying);
bool volume_is_asleep(const struct volume *volume, uint64_t now);
/* Needs no mutex. From now on, I/O fails rather than wait for a lost link. */
void volume_stop_waiting(struct volume *volume);

/* ---- Identity ---- */

/* A long region reaches the superblock of every common filesystem: btrfs has its own at 64 KiB. */
#define LONG_REGION_BYTES (68 * KIB)
#define FIRST_REGION 0 /* the start of the disk, with its UUID and its partition table */

struct recognition {
  struct samples found;
  bool has_marker, changed; /* either means that the clean blocks cannot be trusted */
};

/* Eight hexadecimal digits, for people to tell disks apart by. */
struct identity_text {
  char text[9];
};

/* May wait, and is called without the mutex, after recovery. Decides whether this HDD is the one
 * that the journal describes. The arguments and errors are those of cache_open. */
int volume_recognise(struct volume *volume, const char *vouched, bool accept_changed,
                     struct recognition *hdd, struct error *error);
void volume_adopt_samples(struct volume *volume, const struct samples *samples);
/* May wait. Hashes anew the regions in flux that have not been written for `quiet` nanoseconds. */
void volume_rehash(struct volume *volume, uint64_t quiet);
/* May wait. With no request in flight, chooses the regions anew if partitions may have moved. */
void volume_resample(struct volume *volume);

/* May wait, and needs no cache. Chooses regions and hashes them; one that cannot be read is left in
 * flux. What `earlier` knows to be trimmed stays so. `buffer` is aligned, and fits a long region.
 */
int samples_take(struct device *hdd, uint8_t *buffer, const struct samples *earlier,
                 struct samples *samples, struct error *error);
struct identity_text samples_identity(const struct samples *samples);
