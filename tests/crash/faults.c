/* The power supply, the failures of the disks, and the marker store. */
#include <errno.h>
#include <inttypes.h>
#include <stdio.h>
#include <string.h>

#include "core/ondisk/bytes.h"
#include "core/ondisk/page.h"
#include "tests/crash/world.h"

static uint64_t steps, transfers; /* in this run */
static bool may_aim, may_aim_faults;

/* ---- Power ---- */

static uint64_t steps_left;
static unsigned unwindable_calls;

void cut_after(uint64_t count) {
  steps_left = count;
}

void cut_now(void) {
  TRACE("ends this life");
  world.power_is_off = true;
  virtual_halt();
}

/* A read changes nothing, so random cuts mostly pass over its steps. */
static bool powered(enum disk_call call) {
  if (world.power_is_off)
    return false;
  tally.steps++;
  bool counts = steps_left && (call != DISK_READ || one_in(16));
  if (++steps != world.plan.cut_at && (!counts || --steps_left))
    return true;
  if (!unwindable_calls)
    cut_now();
  TRACE("ends this life, and lets calls unwind");
  warmth_note_end_of_life();
  world.power_is_off = true;
  return false;
}

void begin_unwindable(void) {
  unwindable_calls++;
}

void end_unwindable(void) {
  if (!--unwindable_calls && world.power_is_off)
    virtual_halt();
}

/* ---- Disks ---- */

enum mishap {
  ONE_ERROR,
  NO_SPACE,
  HDD_OUTAGE,
  FLAKY_SYNCS,
  BAD_PAGES,
  MISREADS,
  SSD_DEATH,
  LOST_LINK,
  MISHAPS
};

static bool hdd_syncs_are_flaky, hdd_write_must_fail;
static uint64_t next_mishap_at; /* a number of transfers */
static struct spell {
  uint64_t until;
  int error;
  bool hits_reads;
} ssd_spell, hdd_spell;

/* One page in so many cannot be read, for the rest of the life. */
static struct bad_pages {
  const struct disk *disk;
  uint64_t one_in, first;
} bad_pages;
static uint64_t misreads_left;
static bool is_cruel; /* the SSD fails when the engine has no room to spare */

static int strike(struct disk *disk, enum disk_call call, int error) {
  TRACE("%s fails with %d", disk->device.name, error);
  tally.faults++;
  /* A discard only helps the SSD, so its failure excuses nothing. */
  if (disk == &world.ssd && call == DISK_DISCARD)
    return error;
  world.trouble.no_space |= error == -ENOSPC || error == -EDQUOT;
  if (disk == &world.ssd) {
    world.trouble.ssd_faults++;
    return error;
  }
  world.trouble.hdd_faults++;
  world.trouble.hdd_read_faults += call == DISK_READ;
  if (call == DISK_SYNC)
    model_allow_unflushed_loss();
  return error;
}

static void lose_link(void) {
  TRACE("the HDD's link is lost and comes back");
  tally.lost_links++;
  disk_lose_cache(&world.hdd);
  if (world.hdd.loss_unreported)
    strike(&world.hdd, DISK_SYNC, -EIO);
}

static int begin_mishap(struct disk *disk, enum disk_call call) {
  uint64_t until = clock_now() + (4 * SECOND >> random_below(10));
  next_mishap_at = one_in(2) ? transfers + 1 + random_below(60) : 0;
  switch (world.hdd.device.is_remote && one_in(2) ? LOST_LINK : random_below(LOST_LINK)) {
  case ONE_ERROR:
    return strike(disk, call,
                  call == DISK_READ || one_in(2) ? -EIO
                  : one_in(4)                    ? -EDQUOT
                                                 : -ENOSPC);
  case NO_SPACE:
    *(disk == &world.ssd ? &ssd_spell : &hdd_spell) = (struct spell){until, -ENOSPC, false};
    break;
  case HDD_OUTAGE:
    hdd_spell = (struct spell){one_in(4) ? NEVER : until, -EIO, one_in(2)};
    break;
  case FLAKY_SYNCS:
    hdd_syncs_are_flaky = true;
    break;
  case BAD_PAGES:
    bad_pages = (struct bad_pages){disk, PICK(3, 11, 61), random_below(61)};
    break;
  case MISREADS:
    misreads_left = PICK(1, 10, 100, 400);
    break;
  case SSD_DEATH:
    TRACE("the SSD dies");
    tally.ssd_deaths++;
    ssd_spell = (struct spell){NEVER, -EIO, true};
    break;
  default:
    lose_link();
  }
  return 0;
}

/* Recovery cannot tell a misread from a tear, so only a cache that serves gets those. */
static void spoil_read(struct disk *disk, struct io *io) {
  for (uint64_t at = round_down(io->offset, PAGE_BYTES);
       disk == bad_pages.disk && at < io->offset + io->length && !io->result; at += PAGE_BYTES)
    if ((at / PAGE_BYTES + bad_pages.first) % bad_pages.one_in == 0)
      io->result = strike(disk, DISK_READ, one_in(2) ? -EIO : -ENODATA);
  if (io->result) {
    memset(io->buffer, 0xee, io->length);
  } else if (disk == &world.ssd && misreads_left && world.cache &&
             io->offset >= open_layout()->data_offset &&
             io->offset < open_layout()->ring_offset[1]) {
    misreads_left--;
    strike(disk, DISK_READ, 0);
    memset(io->buffer, (int)PICK(0, 0xee), io->length);
  }
}

void mishap_after(uint64_t count) {
  next_mishap_at = transfers + count;
}

void fail_next_hdd_write(void) {
  hdd_write_must_fail = true;
}

static int fault(struct disk *disk, enum disk_call call) {
  tally.transfers++;
  if (call == DISK_SYNC)
    check_clean_records();
  if (may_aim && world.fault_one_in && disk == &world.ssd && engine_is_merging() && one_in(8))
    return strike(disk, call, -EIO);
  if (is_cruel && disk == &world.ssd && call == DISK_WRITE && engine_is_cornered() && one_in(3))
    return strike(disk, call, one_in(8) ? -EIO : -ENOSPC);
  if (disk == &world.hdd && call == DISK_WRITE && hdd_write_must_fail) {
    hdd_write_must_fail = false;
    return strike(disk, call, -EIO);
  }
  if (++transfers == world.plan.fail_at)
    return strike(disk, call, call != DISK_READ && one_in(4) ? -ENOSPC : -EIO);
  int error = transfers == next_mishap_at ? begin_mishap(disk, call) : 0;
  if (!error && disk == &world.hdd && call == DISK_SYNC && hdd_syncs_are_flaky && one_in(3))
    return strike(disk, call, -EIO);
  const struct spell *spell = disk == &world.ssd ? &ssd_spell : &hdd_spell;
  if (error || clock_now() >= spell->until || (call == DISK_READ && !spell->hits_reads))
    return error;
  /* A full filesystem still takes the writes that need no new space. */
  if (spell->error == -ENOSPC && !one_in(call == DISK_SYNC ? 8 : 2))
    return 0;
  return strike(disk, call, spell->error);
}

static void trace_disk(struct disk *disk, const char *what, uint64_t offset, uint64_t length) {
  if (length)
    trace_line("  %s %s %" PRIu64 "+%" PRIu64, disk->device.name, what, offset, length);
  else
    trace_line("  %s %s", disk->device.name, what);
}

static void hdd_changed(struct disk *disk, uint64_t sector) {
  model_hdd_changed(disk, sector);
}

uint64_t partition_offset(void) {
  return (uint64_t)world.windows[get_u32(world.hdd.image) / 2 % WINDOWS].first * BLOCK;
}

static void survey_hdd(struct survey *survey) {
  *survey = (struct survey){.partitions = 1, .partition_offsets = {partition_offset()}};
  snprintf(survey->uuid, sizeof survey->uuid, "%" PRIu32, get_u32(world.hdd.image));
}

/* ---- Aim: some writes are rare, and what follows them is worth interrupting ---- */

static void aim_at_conversion(const struct io *io) {
  bool is_superblock = !io->offset || io->offset == backup_offset_for(world.ssd.device.size);
  if (one_in(is_superblock ? 2 : io->length > 16 * KIB ? 3 : 8)) {
    cut_after(1 + random_below(is_superblock ? 6 : 4));
    world.ssd.tears_at_next_cut = is_superblock && one_in(2);
  } else if (may_aim_faults && one_in(4)) {
    mishap_after(1 + random_below(2));
  }
}

static void aim_at_anchor(void) {
  if (one_in(6))
    cut_after(1 + random_below(5));
  else if (may_aim_faults && one_in(6))
    mishap_after(1);
}

/* Commits of many pages tear in the most ways. */
static void aim_at_long_commit(const struct io *io) {
  if (!steps_left || (io->length < 16 * KIB && one_in(2)))
    return;
  cut_after(1 + random_below(3));
  world.long_commit_was_cut = true;
}

static void ssd_is_written(struct disk *ssd, const struct io *io) {
  (void)ssd;
  warmth_note_ssd_write(io);
  struct layout layout;
  if (!may_aim)
    return;
  if (world.is_converting) {
    aim_at_conversion(io);
    return;
  }
  if ((io->length == PAGE_BYTES && world.kind != LONG_RING) || !find_layout(&layout))
    return;
  if (io->offset == anchor_offset(&layout, 0)) {
    tally.anchor_writes++;
    aim_at_anchor();
  } else if (io->length > PAGE_BYTES && io->offset < layout.data_offset) {
    aim_at_long_commit(io);
  }
  tally.long_ring_laps += has_anchors(&layout) && io->offset == layout.ring_offset[0];
}

/* ---- Memory. The simulation is linked with --wrap for each of these. ---- */

static uint64_t allocations_left;
static bool allocation_has_failed;

#define MAY_FAIL(name, parameters, arguments)                                                      \
  void *real_##name parameters __asm__("__real_" #name);                                           \
  void *failing_##name parameters __asm__("__wrap_" #name);                                        \
  void *failing_##name parameters {                                                                \
    if (!allocations_left || --allocations_left)                                                   \
      return real_##name arguments;                                                                \
    allocation_has_failed = true;                                                                  \
    return NULL;                                                                                   \
  }
MAY_FAIL(malloc, (size_t size), (size))
MAY_FAIL(calloc, (size_t count, size_t size), (count, size))
MAY_FAIL(aligned_alloc, (size_t alignment, size_t size), (alignment, size))

void begin_shortage(uint64_t allocations) {
  allocation_has_failed = false;
  if (may_aim && world.fault_one_in && one_in(world.is_converting ? 4 : 10))
    allocations_left = 1 + random_below(allocations);
}

bool end_shortage(void) {
  allocations_left = 0;
  tally.failed_allocations += allocation_has_failed;
  return allocation_has_failed;
}

/* ---- Markers ---- */

/* A cache has two, and their names differ in every bit. */
static struct marker {
  bool exists;
  uint64_t cache_id;
  uint32_t value;
} marker_pair[2];

static struct marker *marker_for(uint64_t cache_id) {
  return &marker_pair[cache_id % 2];
}

static int change_marker(struct marker *marker, struct marker changed) {
  virtual_sleep(random_below(20 * MILLISECOND));
  if (!powered(DISK_WRITE))
    return -EIO;
  bool fails = world.trouble.markers_fail && !one_in(4);
  if (!fails || one_in(2))
    *marker = changed;
  TRACE("  the marker %s%s", marker->exists ? "exists" : "is absent", fails ? ", and fails" : "");
  virtual_sleep(random_below(20 * MILLISECOND));
  return powered(DISK_WRITE) && !fails ? 0 : -EIO;
}

static int load_marker(struct marker_store *store, uint64_t cache_id, uint32_t *value) {
  (void)store;
  const struct marker *marker = marker_for(cache_id);
  if (!marker->exists || marker->cache_id != cache_id)
    return -ENOENT;
  *value = marker->value;
  return 0;
}

static int save_marker(struct marker_store *store, uint64_t cache_id, uint32_t value) {
  (void)store;
  return change_marker(marker_for(cache_id), (struct marker){true, cache_id, value});
}

static int remove_marker(struct marker_store *store, uint64_t cache_id) {
  (void)store;
  struct marker *marker = marker_for(cache_id);
  return change_marker(marker, marker->cache_id == cache_id ? (struct marker){0} : *marker);
}

struct marker_store markers = {.load = load_marker, .save = save_marker, .remove = remove_marker};

void forget_markers(void) {
  marker_pair[0] = marker_pair[1] = (struct marker){0};
}

bool marker_exists(void) {
  return marker_pair[0].exists || marker_pair[1].exists;
}

/* ---- Lives ---- */

void faults_reset(void) {
  steps = transfers = 0;
  forget_markers();
  world.ssd.hooks = world.hdd.hooks = (struct disk_hooks){.fault = fault,
                                                          .has_read = spoil_read,
                                                          .powered = powered,
                                                          .trace = tracing ? trace_disk : NULL};
  world.hdd.hooks.survey = world.has_partitions ? survey_hdd : NULL;
  world.hdd.hooks.changed = hdd_changed;
  world.ssd.hooks.writing = ssd_is_written;
}

void faults_begin_life(bool allowed) {
  world.power_is_off = false;
  steps_left = unwindable_calls = 0;
  ssd_spell = hdd_spell = (struct spell){0};
  bad_pages.disk = NULL;
  misreads_left = allocations_left = 0;
  is_cruel = allowed && world.fault_one_in && one_in(4);
  hdd_syncs_are_flaky = hdd_write_must_fail = false;
  bool is_unlucky = allowed && one_in(world.fault_one_in);
  may_aim = allowed && !world.plan.brief;
  may_aim_faults = is_unlucky || (world.is_converting && one_in(3));
  next_mishap_at = is_unlucky ? transfers + 1 + random_below(200) : 0;
  world.trouble = (struct trouble){.markers_fail = is_unlucky && one_in(5)};
}

bool faults_struck(void) {
  return world.trouble.ssd_faults || world.trouble.hdd_faults;
}
