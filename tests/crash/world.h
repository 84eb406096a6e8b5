/* One seed's machine. It goes through several lives, each from a start to a cut, a kill or a stop.
 */
#pragma once

#include "core/base/util.h"
#include "core/engine/cache.h"
#include "core/ondisk/layout.h"
#include "tests/crash/model.h"
#include "tests/crash/report.h"
#include "tools/replay/virtual/virtual.h"

#define BLOCK 4096
#define MOST_BLOCKS 2048
#define MOST_SECTORS (MOST_BLOCKS * BLOCK / SECTOR)
#define MOST_CLIENTS 6
#define LONGEST_REQUEST (2 * MIB)
#define WINDOWS 3

#define PICK(...)                                                                                  \
  ((const uint64_t[]){__VA_ARGS__}[random_below(COUNT_OF(((const uint64_t[]){__VA_ARGS__})))])
#define PICK32(...) ((uint32_t)PICK(__VA_ARGS__))

/* What the command line adds to a seed. Steps and transfers count from 1; 0 means none. */
struct plan {
  uint64_t seed;
  bool brief;       /* few requests and no random faults, to be run once for each I/O */
  uint64_t cut_at;  /* the step at which the power fails */
  uint64_t fail_at; /* the transfer or sync that fails */
};

#define TALLIES(X)                                                                                 \
  X(runs)                                                                                          \
  X(cuts)                                                                                          \
  X(cuts_in_recovery)                                                                              \
  X(cuts_in_format)                                                                                \
  X(cuts_in_conversion)                                                                            \
  X(conversions)                                                                                   \
  X(kills)                                                                                         \
  X(requests)                                                                                      \
  X(failed_requests)                                                                               \
  X(steps)                                                                                         \
  X(transfers)                                                                                     \
  X(faults)                                                                                        \
  X(failed_allocations)                                                                            \
  X(ssd_deaths)                                                                                    \
  X(lost_links)                                                                                    \
  X(data_flips)                                                                                    \
  X(sums_flips)                                                                                    \
  X(metadata_flips)                                                                                \
  X(anchor_writes)                                                                                 \
  X(long_ring_laps)                                                                                \
  X(moved_blocks)                                                                                  \
  X(discarded_blocks)                                                                              \
  X(read_only_drains)                                                                              \
  X(detaches)                                                                                      \
  X(trials)                                                                                        \
  X(refusals)                                                                                      \
  X(hdd_checks)                                                                                    \
  X(warmth_checks)                                                                                 \
  X(recovered_dirty_blocks)

struct tally {
#define X(name) uint64_t name;
  TALLIES(X)
#undef X
};

enum kind {
  SMALL,     /* fills within a life or two */
  ROOMY,     /* formatted as users do it */
  LONG_RING, /* small, but with a journal that needs anchors */
  OLD,       /* begins in format 1 */
  OLD_HUGE,  /* the same, so large that its journal gets anchors, and nearly empty */
};

enum action {
  READ,
  WRITE,
  SCATTER,
  ZERO,
  TRIM,
  WARM,
  MAP,
  FLUSH,
  DRAIN,
  CONFIGURE,
  PAUSE,
  ACTIONS
};

/* Where clients work. Sizes are in blocks. */
struct window {
  uint32_t first, count;
};

/* What has gone wrong in this life, and so which errors are excused. */
struct trouble {
  uint64_t ssd_faults, hdd_faults, hdd_read_faults;
  bool no_space, markers_fail;
};

struct world {
  struct plan plan;
  struct disk ssd, hdd;
  struct options options;
  struct cache *cache;

  /* Drawn once. */
  enum kind kind;
  uint32_t block_count;
  uint64_t map_ram;
  struct layout reshaped; /* what `format` makes in place of its own plan, unless it is all zero */
  struct window windows[WINDOWS];
  uint32_t weights[ACTIONS];
  uint32_t unaligned_one_in, long_one_in, fua_one_in, same_block_one_in;
  uint32_t fault_one_in, damage_one_in; /* of lives */
  bool keeps_mode, has_partitions;

  struct trouble trouble;
  bool power_is_off, ssd_is_writable;
  bool long_commit_was_cut;
  bool is_converting; /* from format 1 until a start has succeeded */

  /* Drained, and not in write-back mode since. */
  bool hdd_is_complete;
  uint64_t write_back_periods; /* odd while the mode may be write-back */
  /* By block. */
  bool may_be_dirty[MOST_BLOCKS], damaged[MOST_BLOCKS], touched[MOST_BLOCKS];
};

extern struct world world;
extern struct tally tally;

/* life.c: runs a plan to its end, or ends the process with a violation. */
void simulate(const struct plan *plan);

/* settings.c */
void draw_world(void);
void draw_live_options(struct options *options);
void draw_fixed_options(struct options *options);

/* In bytes. It follows what the HDD's first sector holds. */
uint64_t partition_offset(void);

/* format_1.c: in a fiber, leaves the disks as a server of format 1 did when it ended. */
void build_format_1(void);

/* inside.c: all that the simulation knows of the engine's insides. */
/* From either superblock. */
bool find_layout(struct layout *layout);
/* The version that the newer superblock names, or 0. */
uint32_t newest_version(void);
/* The number of the newest whole page in the journal. */
uint64_t newest_page(const struct layout *layout);
bool has_anchors(const struct layout *layout);
const struct layout *open_layout(void);
const struct counters *open_counters(void);
/* Whether the page at this offset of the SSD is still waiting for a commit to write it. */
bool page_waits_in_ram(uint64_t offset);
/* The cache's current entries, until the next call. */
size_t list_entries(const struct entry **entries);
/* It has no free slot, no page to pack into, or no buffer for another commit. */
bool engine_is_cornered(void);
bool engine_is_merging(void);
/* These find at once what only a lucky cut and a later read would show. The first may be called at
 * any I/O, and the second after a start. */
void check_clean_records(void);
void check_clean_data(void);
/* After a power cut, on an SSD without damage. */
void check_mirror_behind_anchors(void);

/* faults.c */
extern struct marker_store markers;
void faults_reset(void);
void faults_begin_life(bool allowed);
bool faults_struck(void);
void fail_next_hdd_write(void);
/* Something goes wrong at this many transfers from now. */
void mishap_after(uint64_t count);
/* Around a call that makes about this many allocations, of which one may fail. The second says
 * whether one did. */
void begin_shortage(uint64_t allocations);
bool end_shortage(void);
bool marker_exists(void);
void forget_markers(void);
/* The power fails after this many more steps of I/O; 0: never. */
void cut_after(uint64_t steps);
_Noreturn void cut_now(void);
/* Around a call that owns memory. A cut lets it unwind, on dead disks, rather than leak. */
void begin_unwindable(void);
void end_unwindable(void);

/* clients.c */
void clients_begin_life(void);
void run_clients(uint32_t clients, uint32_t requests_each);
/* These may be called only while no client runs. */
void read_blocks(uint32_t first, uint32_t count);
void write_and_flush(void);
/* Each leaves a failed change in the HDD's volatile cache, where it could be mistaken for durable.
 */
void trim_a_failed_change(void);
void fail_a_change_in_a_new_partition(void);
/* So many that an engine which tunes itself begins to put them in a row. */
void scatter_tiles_and_read_them(void);
/* Adds about this many pages to the journal. */
void advance_journal(uint32_t pages);
void overwrite_damaged_blocks(void);
int flush(void);
int drain(void);
/* An observer's `progress`. It may say no if the bool behind `is_impatient` is set. */
bool go_on(void *is_impatient, uint64_t done, uint64_t total);
/* Records a successful flush, or a stop, that began with `reading`. */
void note_flushed(const struct reading *reading, bool hdd_was_complete);

/* trials.c: in a fiber, while no cache is open. */
void run_trials(void);

/* warmth.c: promise 4. */
void warmth_reset(void);
/* For a cache that the engine did not write: this sector must be found. */
void warmth_expect(uint64_t sector, bool is_dirty);
void warmth_check_inspection(void);
void warmth_check_recovery(void);
/* Waits until the engine has been idle for long enough to seal everything. False if it cannot. */
bool wait_until_sealed(void);
void warmth_note_changed(uint32_t first_block, uint32_t end_block);
void warmth_note_ssd_write(const struct io *io);
void warmth_excuse(void);
/* Only the first call in a life counts. */
void warmth_note_end_of_life(void);

/* damage.c: flips bits in a sealed cache. */
/* After a format or a recovery, the metadata is sound. */
void damage_reset(void);
void damage_data(void);
/* Anchors and outdated drafts. Losing them costs nothing. */
void damage_hints(void);
/* As if the SSD had dropped their later writes. */
void outdate_anchors(void);
void damage_one_metadata_copy(void);
/* This needs no seal. */
void damage_one_superblock(void);
void damage_both_metadata_copies(void);
/* False if there was no such damage. */
bool undo_damage_to_both_copies(void);
