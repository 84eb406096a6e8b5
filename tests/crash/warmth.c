/* Promise 4: the cache is warm after a crash, and only blocks that were dirty are dirty. */
#include <inttypes.h>
#include <string.h>

#include "tests/crash/world.h"

/* The engine seals within a second; the rest is for a thread that stalls. */
#define SEALING_TIME (1500 * MILLISECOND)
#define MOST_SEALING_TIMES 100

/* The last state known to be on the SSD: the one recovered, or the one last sealed. */
static struct baseline {
  bool is_valid;
  uint64_t cached, departed, disk_calls;
  bool dirty[MOST_BLOCKS];
} baseline;
static uint64_t blocks_at_risk; /* changed, evicted or migrated since */
static bool nothing_happened_since, is_excused;

static uint64_t disk_calls(void) {
  return world.ssd.calls + world.hdd.calls;
}

static uint64_t departures(const struct cache_status *status) {
  return status->counters.evicted_blocks + status->counters.migrated_blocks;
}

static void note_dirty_range(void *context, uint64_t offset, uint64_t length) {
  bool *dirty = context;
  REQUIRE(offset + length <= world.hdd.device.size, "a dirty range is outside the HDD");
  for (uint64_t at = round_down(offset, BLOCK); at < offset + length; at += BLOCK)
    dirty[at / BLOCK] = true;
}

static void measure(struct baseline *state) {
  struct cache_status status;
  *state = (struct baseline){.is_valid = true, .disk_calls = disk_calls()};
  cache_status(world.cache, &status);
  cache_list_dirty(world.cache,
                   &(struct observer){.range = note_dirty_range, .context = state->dirty});
  state->cached = status.cached_blocks;
  state->departed = departures(&status);
}

static void adopt(const struct baseline *state) {
  for (uint32_t block = 0; block < world.block_count; block++)
    REQUIRE(!state->dirty[block] || world.may_be_dirty[block],
            "block %" PRIu32 " is dirty, though nothing has made it so", block);
  memcpy(world.may_be_dirty, state->dirty, sizeof world.may_be_dirty);
  baseline = *state;
  blocks_at_risk = 0;
  nothing_happened_since = false;
  is_excused = world.options.mode == MODE_PASSTHROUGH;
}

void warmth_reset(void) {
  baseline.is_valid = false;
}

void warmth_check_recovery(void) {
  static struct baseline found;
  measure(&found);
  for (uint32_t block = 0; block < world.block_count; block++)
    tally.recovered_dirty_blocks += found.dirty[block];
  if (baseline.is_valid && !is_excused && !faults_struck()) {
    tally.warmth_checks++;
    REQUIRE(found.cached + blocks_at_risk >= baseline.cached,
            "%" PRIu64 " blocks came back out of %" PRIu64 ", of which only %" PRIu64 " could go",
            found.cached, baseline.cached, blocks_at_risk);
    REQUIRE(!nothing_happened_since || !memcmp(found.dirty, baseline.dirty, sizeof found.dirty),
            "other blocks are dirty than before the idle cache was cut off");
  }
  adopt(&found);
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

void warmth_note_changed(uint64_t blocks) {
  blocks_at_risk += blocks;
}

void warmth_excuse(void) {
  is_excused = true;
}

void warmth_note_end_of_life(void) {
  is_excused |= faults_struck() || marker_exists();
  if (!world.cache)
    return;
  struct cache_status status;
  cache_status(world.cache, &status);
  nothing_happened_since = baseline.disk_calls == disk_calls() && !blocks_at_risk;
  blocks_at_risk += departures(&status) - baseline.departed + status.counters.checksum_errors;
}
