/* The inside of a cache, shared by the engine's files.
 *
 * One mutex guards everything below it in `struct cache`. Unless it says otherwise, a function
 * declared here is called with the mutex held. One marked "Blocks" releases it meanwhile, for I/O
 * or to wait. "Rule N" refers to the ordering rules in docs/format.md.
 */
#pragma once

#include <errno.h>
#include <string.h>

#include "core/cache.h"
#include "core/engine/areas.h"
#include "core/engine/latency.h"
#include "core/engine/map.h"
#include "core/engine/ram.h"
#include "core/engine/ranges.h"
#include "core/engine/samples.h"
#include "core/engine/streams.h"
#include "core/engine/workspace.h"

#define MAX_FLUSHERS 8

/* Where each current slot stands with the policy. It is in at most one set; in none only while a
 * new policy is taking over. */
struct residency {
  struct policy *policy;
  struct slot_set ranked;   /* the policy holds it */
  struct slot_set doomed;   /* evicted by the policy, but dirty */
  struct slot_set spent;    /* was doomed, is clean now, and is the next to go */
  struct slot_set expelled; /* doomed by a migration: goes once clean, even with room to spare */
  uint32_t reserved;        /* places promised to blocks on their way in */
  uint32_t waiting;         /* writers that need a doomed block cleaned */
};

struct journal {
  uint64_t epoch, next_sequence;
  uint8_t *pages;      /* the unmirrored pages, then those of the commit under way */
  uint32_t unmirrored; /* pages that are synced in copy A and missing from copy B */
  uint32_t submitted;  /* pages of a commit that has not synced */
  slot_no *slots;      /* the slots that it changes */
  uint32_t slot_count;
  uint32_t submitted_flux;
  uint64_t passes_begun, passes_done;
  bool busy;
  bool backlog;  /* a pass needs several commits; new writes wait so that it ends */
  bool unsealed; /* the last commit changed something */
  bool needs_sync;
};

struct identity {
  struct samples samples;
  bool changed;         /* the journal lacks the present samples */
  uint32_t stable_flux; /* regions that every live record calls in flux */
  struct {
    uint32_t writers;
    uint64_t writes, written_at;
  } activity[SAMPLED_REGIONS];
  uint8_t *buffer;
  bool refreshing;
  bool marker_saved, marker_busy;
  uint32_t marker_flux;
};

struct hdd_state {
  /* Clients' changes in order of completion: how many there were, the last that succeeded, and the
   * last that a sync covered. */
  uint64_t changes, answered, synced;
  uint64_t failed_syncs;
  /* What was changed since the last sync, in two sets that take turns as the map's held ones do. */
  struct areas unsynced[2];
  /* What a failed sync covered. Until it is written again, a read there may return data that no
   * later sync makes durable. */
  struct areas in_doubt;
  /* Where a read failed for a sector that no client had asked for. */
  struct areas avoided;
  bool syncing;
  uint32_t clients; /* operations in flight for requests */
  uint64_t used_at; /* by a request */
};

/* The blocks that one flusher is writing back. No one else may change them on the HDD. */
struct claim {
  const struct piece *pieces; /* in ascending order */
  uint32_t count;
  struct claim *next;
};

struct sweep {
  block_no *queue; /* the lowest dirty blocks from the cursor on, in ascending order */
  uint32_t size, count, next;
  block_no cursor;
  bool selecting;
  struct claim *claims;
  uint32_t settling; /* cleaned, but still dirty in the journal */
  bool pressed;      /* between the high watermark and the low one */
  bool finishing;    /* idle cleaning has begun, so the HDD is awake */
  uint32_t drains;
  uint64_t clean_at; /* when last nothing was dirty */
  uint64_t retry_at, retry_delay;
};

/* Each streak grows by one with every request that fits it, and shrinks fast with any other. */
struct traffic {
  uint64_t last_end;
  uint32_t adjacent_streak; /* of requests that begin where the one before ended */
  uint32_t stream_streak;   /* of writes that belong to some stream */
};

struct cache {
  struct device *ssd, *hdd;
  struct marker_store *markers;
  struct logger logger;
  struct layout layout;
  uint32_t block_size, unit_size, chunk_blocks;
  unit_mask all_units;
  uint64_t hdd_size;
  block_no whole_blocks; /* a last, partial block is never cached: the HDD may grow */
  struct ram ram;
  struct ram read_buffer; /* what was read around misses: the HDD's data of uncached blocks */
  struct histogram latency[OPERATIONS];
  atomic_uint_least64_t requested_at; /* when the last request ended */
  struct thread *threads[MAX_FLUSHERS + 2];
  uint32_t thread_count;

  struct mutex mutex;
  struct condition progress; /* a commit, a sync, a claim or a store has ended */
  struct condition commit_wanted, cleaning_wanted, stop_wanted;
  struct options options;
  uint64_t memory_bytes;
  struct counters counters;
  struct map map;
  struct ranges ranges;
  struct streams streams;
  struct traffic traffic;
  struct workspace_pool request_pool, cleaning_pool;
  struct residency residency;
  struct journal journal;
  struct identity identity;
  struct hdd_state hdd_state;
  struct sweep sweep;
  struct counters thrash_mark;
  uint32_t bad_loads; /* blocks in a row that did not read back from the SSD */
  bool running, stopping;
  bool ssd_is_read_only; /* it counts as failed from the start */
#define X(name, help) bool name;
  CACHE_ALARMS(X)
#undef X
};

static inline void lock(struct cache *cache) {
  mutex_lock(&cache->mutex);
}

static inline void unlock(struct cache *cache) {
  mutex_unlock(&cache->mutex);
}

/* Blocks, now and then. Lets other threads have the mutex during a long loop. Only a waiter that
 * still spins can use a bare unlock: one that sleeps needs a pause, or it wakes too late. */
static inline void breathe(struct cache *cache, uint64_t step) {
  if (step % 16384 == 16383 && cache->running) {
    condition_wait(&cache->stop_wanted, &cache->mutex, clock_now() + MILLISECOND / 20);
  } else if (step % 256 == 255) {
    unlock(cache);
    lock(cache);
  }
}

/* Blocks. */
static inline void await_progress(struct cache *cache) {
  condition_wait(&cache->progress, &cache->mutex, NEVER);
}

static inline bool ssd_in_service(const struct cache *cache) {
  return cache->ssd && !cache->ssd_failed;
}

/* A named policy does just what the simulator shows; `auto` gets the engine's heuristics too. */
static inline bool cache_tunes_itself(const struct cache *cache) {
  return cache->residency.policy && policy_tunes_itself(cache->residency.policy);
}

/* The mode that requests follow now. */
static inline enum mode serving_mode(const struct cache *cache) {
  if (!ssd_in_service(cache))
    return MODE_PASSTHROUGH;
  bool needs_hdd = cache->sweep.drains || cache->ssd_unreliable;
  return needs_hdd && cache->options.mode == MODE_WRITEBACK ? MODE_WRITETHROUGH
                                                            : cache->options.mode;
}

/* Dirty victims wait for a sweep while clean blocks leave in their place. The limit keeps a flood
 * of writes from pushing every clean block out. Each value divides the capacity. */
enum doomed_share { DOOMED_FEW = 16, DOOMED_PRESSING = 8, DOOMED_MOST = 4 };

static inline bool doomed_above(const struct cache *cache, enum doomed_share share) {
  return cache->residency.doomed.count > cache->layout.capacity / share + cache->map.damaged;
}

static inline uint8_t *piece_data(const struct cache *cache, const struct workspace *workspace,
                                  const struct piece *piece) {
  return workspace->data + (size_t)(piece - workspace->pieces) * cache->block_size;
}

static inline bool report_progress(const struct observer *observer, uint64_t done, uint64_t total) {
  return !observer || !observer->progress || observer->progress(observer->context, done, total);
}

/* ---- pieces.c: a request, block by block ---- */

/* A part of a request that fits one workspace. */
struct chunk {
  uint64_t offset, length;
  bool bypass;     /* part of a long sequential stream */
  bool repeat;     /* the request before it touched its first block: that counts once */
  uint64_t behind; /* bytes of the stream that it continues */
};

/* These need no mutex. */
struct span span_of_bytes(const struct cache *cache, uint64_t offset, uint64_t length);
unit_mask units_touched(const struct cache *cache, block_no block, uint64_t offset,
                        uint64_t length);
/* Takes the first run of units off a mask that is not empty, as bytes within the block. */
void units_take_run(const struct cache *cache, unit_mask *units, uint32_t *start, uint32_t *length);
void units_copy(const struct cache *cache, uint8_t *to, const uint8_t *from, unit_mask units);

/* Before a change, with the range locked. Needs no mutex. */
void forget_copies_in_ram(struct cache *cache, uint64_t length, uint64_t offset);

struct piece piece_for(const struct cache *cache, block_no block, slot_no slot);

/* ---- bypass.c ---- */

/* Tracks the chunk's stream and announces it to the policy. */
void chunk_classify(struct cache *cache, struct chunk *chunk, enum access access);

/* ---- read.c, write.c ---- */

/* Called without the mutex. A NULL buffer warms the cache, or writes zeroes. */
int read_chunk(struct cache *cache, uint8_t *buffer, struct chunk chunk);
int write_chunk(struct cache *cache, const uint8_t *buffer, struct chunk chunk);
/* Blocks. Reads one unit of a block that the caller has locked, using the scratch block. */
int read_unit(struct cache *cache, struct workspace *workspace, uint64_t offset, uint8_t *into);

/* ---- erase.c: ranges of any size ---- */

enum erasure { ERASE_ZERO, ERASE_DISCARD };

/* Called without the mutex. */
int erase_blocks(struct cache *cache, struct span span, enum erasure erasure, unsigned zero_flags);

/* ---- ssd.c: data on the SSD ---- */

/* Notes the failure of a write or a sync, and returns it. */
int ssd_write_failed(struct cache *cache, int result, bool was_sync);
/* Blocks. Reads and verifies the pieces marked `load`, and sets `intact`. Returns the last read
 * error; a wrong checksum is none. */
int ssd_load(struct cache *cache, struct workspace *workspace, struct piece *pieces,
             uint32_t count);
/* Blocks. The same for one piece, into any buffer. */
int ssd_load_into(struct cache *cache, struct piece *piece, uint8_t *buffer);
/* Records how a load went. True if the piece is dirty and damaged, so that its data is lost. */
bool ssd_is_lost(struct cache *cache, const struct piece *piece);
/* Blocks. Writes the pieces marked `store` to free slots. Before it blocks again, the caller
 * must install or discard each. */
int ssd_store(struct cache *cache, struct workspace *workspace, struct piece *pieces,
              uint32_t count);

/* ---- hdd.c: data on the HDD ---- */

enum writer { BY_CLIENT, BY_FLUSHER };

/* A lost link fails one sync, and a client must not see that unless the outage lasts. */
#define REMOTE_ATTEMPTS 3

/* Each blocks. */
int hdd_read(struct cache *cache, uint8_t *buffer, uint64_t offset, uint64_t length);
int hdd_write(struct cache *cache, struct io *batch, size_t count, enum writer writer);
int hdd_erase(struct cache *cache, uint64_t offset, uint64_t length, enum erasure erasure,
              unsigned zero_flags);
bool hdd_doubts_block(const struct cache *cache, block_no block);
/* Syncs if clients have changed the HDD. */
int hdd_flush(struct cache *cache);
/* Syncs. Fails too if any sync has failed since `failed_syncs` was read, before the writes. */
int hdd_sync(struct cache *cache, uint64_t failed_syncs);

/* ---- identity.c: keeping the HDD recognisable while it changes ---- */

/* Blocks. Whatever it returns, identity_end_write must follow. */
int identity_begin_write(struct cache *cache, uint32_t regions);
/* Before identity_begin_write: the range is about to be trimmed. */
void identity_note_trim(struct cache *cache, uint64_t offset, uint64_t length);
void identity_end_write(struct cache *cache, uint32_t regions);
/* Blocks. Hashes anew the regions in flux that have not been written for `quiet` nanoseconds. */
void identity_refresh(struct cache *cache, uint64_t quiet);
/* Blocks. With no request in flight: chooses the regions anew if the partitions may have moved. */
void identity_resample(struct cache *cache);
void identity_adopt(struct cache *cache, const struct samples *samples);

/* ---- recognise.c ---- */

struct recognition {
  struct samples found;
  bool has_marker, changed; /* either discredits the clean blocks */
};

/* ---- fate.c: what became of a cache whose SSD could not record it ---- */

enum fate { FATE_NONE, FATE_DRAINED, FATE_RETIRED };

/* Each is called without the mutex. Loading fails for a retired cache. */
int fate_load(struct cache *cache, enum fate *fate, struct error *error);
int fate_save(struct cache *cache, enum fate fate, struct error *error);
int fate_forget(struct cache *cache);

/* Called without the mutex. Fails as cache_open does. */
int recognise_hdd(struct cache *cache, const struct cache_setup *setup, struct recognition *hdd,
                  struct error *error);

/* ---- journal.c ---- */

size_t journal_memory(const struct layout *layout);
bool journal_init(struct journal *journal, const struct layout *layout);
void journal_free(struct journal *journal);
/* Each blocks. */
int journal_commit(struct cache *cache); /* every change so far, durably */
int journal_open_epoch(struct cache *cache);
int journal_seal(struct cache *cache); /* commits, or seals the last commit; then mirrors */
/* Whether a commit now would spare writers a wait for one. */
bool journal_is_piling_up(const struct cache *cache);

/* ---- recover.c ---- */

struct recovery;
/* Each blocks. Reading rebuilds the map and writes nothing; finishing opens a new epoch. */
int recovery_read(struct cache *cache, struct recovery **recovery, struct error *error);
int recovery_finish(struct cache *cache, const struct recovery *recovery);
void recovery_free(struct recovery *recovery);

/* ---- residency.c: the map and the policy, kept in step ---- */

enum room { ROOM_RESERVED, ROOM_AFTER_CLEANING, ROOM_NONE };

struct policy_config policy_config_for(const struct options *options, const struct layout *layout,
                                       uint64_t hdd_size);
size_t residency_memory(const struct policy_config *config);
/* Needs no mutex. */
struct policy *residency_create_policy(struct cache *cache, const struct options *options);
bool residency_init(struct cache *cache);
void residency_free(struct residency *residency);
/* Blocks. Gives the cached blocks to a new policy, and returns the old one. */
struct policy *residency_change_policy(struct cache *cache, struct policy *policy);

void residency_hit(struct cache *cache, slot_no slot, enum access access);
/* Blocks, briefly. Evicts until one more block fits. */
enum room residency_reserve(struct cache *cache, block_no block);
/* Makes a stored piece current, in place of the block's old version if it has one. `announced`
 * says that the policy admitted it. */
void residency_install(struct cache *cache, struct piece *piece, enum access access,
                       bool announced);
/* Gives back whatever slot and room the piece still holds. */
void residency_discard(struct cache *cache, struct piece *piece);
void residency_drop(struct cache *cache, slot_no slot);
/* Evicts a block that the policy no longer wants. False if it is absent or busy. */
bool residency_expel(struct cache *cache, block_no block);
void residency_mark_clean(struct cache *cache, slot_no slot);

/* ---- clean.c: writing dirty blocks back ---- */

bool clean_is_claimed(const struct cache *cache, struct span span);
/* Whether a flusher may take this slot, dirty or clean, into its batch. */
bool clean_may_take(const struct cache *cache, slot_no slot);
/* Blocks. Writes back the workspace's pieces, which ascend, and counts those now clean. */
int clean_pieces(struct cache *cache, struct workspace *workspace, uint32_t count,
                 uint32_t *cleaned);
/* Blocks. Writes back the dirty blocks of a range that the caller has locked. */
int clean_span(struct cache *cache, struct workspace *workspace, struct span span);

/* ---- sweep.c: which dirty blocks, in what order ---- */

uint32_t sweep_queue_size(const struct layout *layout);
/* Blocks. Cleans the next batch. Unless `thorough`, it leaves blocks that are being rewritten. */
int sweep_step(struct cache *cache, bool thorough, uint32_t *cleaned);

/* Damaged and intact blocks are the two kinds of dirty ones. */
enum selection { SELECT_CACHED, SELECT_DIRTY, SELECT_DAMAGED, SELECT_INTACT };

/* Blocks. Takes the sweep's queue for the caller alone. */
void sweep_begin_selecting(struct cache *cache);
void sweep_end_selecting(struct cache *cache);
/* Blocks. Fills the queue with the lowest such blocks from `from` on, ascending, and counts them.
 */
uint32_t sweep_select(struct cache *cache, block_no from, enum selection selection);
/* Blocks. Gives the ranges of such blocks to the observer. */
void sweep_report(struct cache *cache, enum selection selection, const struct observer *observer);

/* ---- flusher.c, background.c: when ---- */

/* Blocks. Does a flusher's next piece of work, and returns when to call again. */
uint64_t flusher_step(struct cache *cache);
/* Wakes the flushers if dirty blocks are piling up. */
void flusher_nudge(struct cache *cache);
/* Whether waiting for the flushers can make room. */
bool flusher_can_help(const struct cache *cache);
/* Called without the mutex. */
void background_stop(struct cache *cache);

/* ---- memory.c ---- */

/* These need no mutex. */
uint32_t chunk_blocks_for(const struct layout *layout);
uint32_t batch_blocks_for(const struct layout *layout);
uint64_t read_buffer_bytes(const struct layout *layout);
uint64_t memory_needed(const struct layout *layout, const struct options *options,
                       uint64_t hdd_size);
/* -ENOMEM, naming the block size that would fit, unless the memory is there. */
int memory_check(const struct layout *layout, const struct options *options, uint64_t hdd_size,
                 struct error *error);
