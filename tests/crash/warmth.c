/* Promise 4: the cache is warm after a crash, and only blocks that were dirty are dirty. */
#include <inttypes.h>
#include <string.h>

#include "tests/crash/world.h"

/* The engine seals within a second; the rest is for a thread that stalls. */
#define SEALING_TIME (1500 * MILLISECOND)
#define MOST_SEALING_TIMES 100
#define MOST_SSD_PAGES (UINT32_C(1) << 17)

/* By sector of the HDD: its sector on the SSD, or 0. */
typedef uint32_t places[MOST_SECTORS];

/* The last state known to be on the SSD: the one recovered, or the one last sealed. */
static struct baseline {
  uint64_t departed, disk_calls;
  uint32_t longest_entry; /* in blocks */
  bool dirty[MOST_BLOCKS];
  places places;
} baseline;

/* Since then. */
static bool changed[MOST_BLOCKS], anything_changed, is_excused, is_serving;
static uint8_t rewritten[MOST_SSD_PAGES / 8];

/* What the next start must find. */
static enum { ANYTHING, CACHED, DIRTY } expected[MOST_SECTORS];
static bool expects_same_dirty_blocks;

static uint32_t sector_count(void) {
  return world.block_count * BLOCK_SECTORS;
}

static uint64_t disk_calls(void) {
  return world.ssd.calls + world.hdd.calls;
}

static uint64_t departures(void) {
  return open_counters()->evicted_blocks + open_counters()->migrated_blocks;
}

static void note_dirty_range(void *context, uint64_t offset, uint64_t length) {
  bool *dirty = context;
  REQUIRE(offset + length <= world.hdd.device.size, "a dirty range is outside the HDD");
  for (uint64_t at = round_down(offset, BLOCK); at < offset + length; at += BLOCK)
    dirty[at / BLOCK] = true;
}

/* Returns the blocks of the smallest aligned area that can hold any entry, moved or not. */
static uint32_t find_places(places found) {
  const struct entry *entries;
  size_t count = list_entries(&entries);
  uint64_t longest = open_layout()->longest_entry / BLOCK;
  memset(found, 0, sector_count() * sizeof *found);
  for (const struct entry *entry = entries; entry < entries + count; entry++) {
    /* An entry from format 1 may lie anywhere within a larger block. */
    unsigned differing = (entry->first ^ entry->last) / BLOCK_SECTORS;
    while (longest <= differing)
      longest *= 2;
    FOR_EACH_RUN (run, entry_sectors(entry))
      for (unsigned at = sectors_first(run), end = sectors_end(run); at < end; at++)
        found[entry->tile * TILE_SECTORS + at] =
            (uint32_t)(open_layout()->data_offset / SECTOR + entry->address + at - entry->first);
  }
  return (uint32_t)longest;
}

static void measure(struct baseline *state) {
  state->disk_calls = disk_calls();
  state->departed = departures();
  state->longest_entry = find_places(state->places);
  memset(state->dirty, false, sizeof state->dirty);
  cache_list_dirty(world.cache,
                   &(struct observer){.range = note_dirty_range, .context = state->dirty});
}

static void adopt(const struct baseline *state) {
  for (uint32_t block = 0; block < world.block_count; block++)
    REQUIRE(!state->dirty[block] || world.may_be_dirty[block],
            "block %" PRIu32 " is dirty, though nothing has made it so", block);
  memcpy(world.may_be_dirty, state->dirty, sizeof world.may_be_dirty);
  baseline = *state;
  memset(changed, false, sizeof changed);
  memset(rewritten, 0, world.ssd.device.size / PAGE_BYTES / 8 + 1);
  anything_changed = false;
  is_serving = true;
  is_excused = world.options.mode == MODE_PASSTHROUGH;
}

void warmth_reset(void) {
  memset(expected, ANYTHING, sizeof expected);
  expects_same_dirty_blocks = is_excused = false;
}

void warmth_expect(uint64_t sector, bool is_dirty) {
  expected[sector] = is_dirty ? DIRTY : CACHED;
}

static const struct baseline *check_start(void) {
  static struct baseline found;
  measure(&found);
  if (is_excused)
    return &found;
  tally.warmth_checks++;
  for (uint32_t sector = 0; sector < sector_count(); sector++) {
    REQUIRE(expected[sector] == ANYTHING || found.places[sector],
            "the sector at %" PRIu32 " did not come back, though nothing had touched it",
            sector * SECTOR);
    REQUIRE(expected[sector] != DIRTY || found.dirty[sector / BLOCK_SECTORS],
            "the dirty sector at %" PRIu32 " came back clean", sector * SECTOR);
  }
  REQUIRE(!expects_same_dirty_blocks || !memcmp(found.dirty, baseline.dirty, sizeof found.dirty),
          "other blocks are dirty than before the idle cache was cut off");
  return &found;
}

void warmth_check_inspection(void) {
  check_start();
}

void warmth_check_recovery(void) {
  const struct baseline *found = check_start();
  for (uint32_t block = 0; block < world.block_count; block++)
    tally.recovered_dirty_blocks += found->dirty[block];
  adopt(found);
}

bool wait_until_sealed(void) {
  static struct baseline sealed;
  for (int i = 0; i < MOST_SEALING_TIMES && !faults_struck(); i++) {
    uint64_t calls = disk_calls();
    bool was_idle = !world.ssd.calls_in_flight && !world.hdd.calls_in_flight;
    virtual_limit(clock_now() + 100 * SEALING_TIME);
    virtual_sleep(SEALING_TIME);
    if (!was_idle || calls != disk_calls())
      continue;
    measure(&sealed);
    if (calls != disk_calls() || faults_struck())
      continue;
    adopt(&sealed);
    return true;
  }
  REQUIRE(faults_struck(), "an idle cache never stops doing I/O");
  return false;
}

/* A change may cost the clean entries that it cuts, if the map is full or its commit is torn. */
void warmth_note_changed(uint32_t first_block, uint32_t end_block) {
  uint64_t reach = 1;
  while (reach < baseline.longest_entry)
    reach *= 2;
  uint64_t first = round_down(first_block, reach);
  memset(changed + first, true, round_up(end_block, reach) - first);
  anything_changed = true;
}

void warmth_note_ssd_write(const struct io *io) {
  for (uint64_t page = io->offset / PAGE_BYTES; page < (io->offset + io->length) / PAGE_BYTES;
       page++)
    rewritten[page / 8] |= (uint8_t)(1 << page % 8);
}

void warmth_excuse(void) {
  is_excused = true;
}

static bool was_rewritten(uint32_t ssd_sector) {
  uint32_t page = ssd_sector / PAGE_SECTORS;
  return rewritten[page / 8] >> page % 8 & 1 || page_waits_in_ram((uint64_t)page * PAGE_BYTES);
}

/* What has stayed in its place since the baseline must come back. What has moved may be torn. What
 * is gone must have been evicted, or have failed its checksum. */
void warmth_note_end_of_life(void) {
  static places now;
  bool has_served = is_serving;
  is_serving = false;
  is_excused |= marker_exists() || (has_served && faults_struck());
  if (!has_served || is_excused)
    return;
  find_places(now);
  uint64_t gone = 0;
  for (uint32_t block = 0; block < world.block_count; block++) {
    bool is_gone = false;
    for (uint32_t sector = block * BLOCK_SECTORS; sector < (block + 1) * BLOCK_SECTORS; sector++) {
      uint32_t place = changed[block] ? 0 : baseline.places[sector];
      is_gone |= place && !now[sector];
      expected[sector] = place && now[sector] == place && !was_rewritten(place) ? CACHED : ANYTHING;
    }
    gone += is_gone;
  }
  uint64_t may_go =
      departures() - baseline.departed + open_counters()->checksum_errors * baseline.longest_entry;
  REQUIRE(gone <= may_go, "%" PRIu64 " blocks have left the cache, of which only %" PRIu64 " could",
          gone, may_go);
  expects_same_dirty_blocks = baseline.disk_calls == disk_calls() && !anything_changed;
}
