/* The course of a run: format, then lives that recover, serve and are cut short, then a last one
 * that reads everything, drains, and compares the bare HDD with the model. */
#include <errno.h>
#include <inttypes.h>
#include <string.h>

#include "tests/crash/world.h"

struct world world;
struct tally tally;

static enum { UNFORMATTED, PERHAPS_FORMATTED, FORMATTED } ssd_state;
static enum { FORMATTING, RECOVERING, SERVING, STOPPED } stage;
static bool wants_format, was_killed, may_cut_recovery, may_convert;

static void hear_log(void *context, enum log_level level, const char *line) {
  (void)context;
  (void)level;
  TRACE("logs: %s", line);
  if (strstr(line, "converted the cache")) {
    REQUIRE(may_convert, "a cache is converted, though it is of format 2 or must not be written");
    tally.conversions++;
  }
  REQUIRE(!strstr(line, "written without the cache, so"), "the HDD is taken for changed");
  /* A recovery with something to correct is the one most worth interrupting. */
  if (stage == RECOVERING && may_cut_recovery && strstr(line, "torn") && one_in(2))
    cut_after(1 + random_below(12));
}

static uint64_t hdd_changes(void) {
  return world.hdd.transfers;
}

static bool format(void) {
  struct format_request request = {.map_ram = world.map_ram,
                                   .force = ssd_state != FORMATTED &&
                                            (world.ssd.transfers || newest_version()),
                                   .tiny = world.kind != ROOMY};
  struct format_result result;
  struct error error = {""};
  uint64_t changes = hdd_changes();
  TRACE("formats");
  stage = FORMATTING;
  ssd_state = PERHAPS_FORMATTED;
  wants_format = world.is_converting = false;
  warmth_reset();
  damage_reset();
  begin_unwindable();
  begin_shortage(12);
  int status = cache_format(&world.ssd.device, &world.hdd.device, &request, &result, &error);
  bool was_short = end_shortage();
  end_unwindable();
  REQUIRE(!status || faults_struck() || was_short, "format fails: %s", error.text);
  REQUIRE(changes == hdd_changes(), "format writes to the HDD");
  if (!status) {
    ssd_state = FORMATTED;
    forget_markers();
  }
  return !status;
}

enum purpose { TO_SERVE, TO_INSPECT, TO_RESCUE };

static bool open_cache(enum purpose purpose) {
  struct cache_setup setup = {.ssd = &world.ssd.device,
                              .hdd = &world.hdd.device,
                              .markers = &markers,
                              .options = &world.options,
                              .logger = {.write = hear_log},
                              .inspect = purpose == TO_INSPECT,
                              .ssd_is_read_only = purpose == TO_RESCUE};
  struct cache *cache = NULL;
  struct error error = {""};
  TRACE("%s", (const char *[]){"recovers", "inspects", "opens a read-only SSD"}[purpose]);
  stage = RECOVERING;
  bool had_marker = marker_exists();
  may_convert = purpose == TO_SERVE && world.is_converting && newest_version() == 1;
  world.ssd_is_writable = purpose != TO_RESCUE;
  /* A start that writes nothing cannot make a lost write's discarded page stay as it first read. It
   * would rightly report damage there. */
  world.ssd.is_steady = purpose != TO_SERVE;
  begin_unwindable();
  begin_shortage(80);
  int status = cache_open(&cache, &setup, &error);
  bool was_short = end_shortage();
  if (!status && world.power_is_off)
    cache_free(cache);
  end_unwindable();
  if (!status) {
    world.cache = cache;
    return true;
  }
  TRACE("is refused: %s", error.text);
  if (faults_struck() || (was_short && status == -ENOMEM) ||
      (world.trouble.markers_fail && had_marker))
    return false;
  /* An interrupted format or detach may leave a torn superblock, with no data behind it. */
  if (ssd_state == PERHAPS_FORMATTED && (status == -ENODATA || status == -EBADMSG)) {
    ssd_state = UNFORMATTED;
    world.is_converting = false;
    return false;
  }
  /* The flipped bits may be in the version of both superblocks. */
  REQUIRE((status == -EBADMSG || status == -EPROTONOSUPPORT) && undo_damage_to_both_copies(),
          "the start is refused with %d: %s", status, error.text);
  tally.refusals++;
  return false;
}

static void check_cached_blocks(void) {
  struct check_result found;
  struct error error = {""};
  begin_unwindable();
  bool is_impatient = one_in(8);
  int status =
      cache_check(world.cache, !one_in(8),
                  &(struct observer){.progress = go_on, .context = &is_impatient}, &found, &error);
  end_unwindable();
  if (faults_struck() || (is_impatient && status == -EINTR))
    return;
  REQUIRE(!status, "the check fails: %s", error.text);
  REQUIRE(!found.differing_blocks, "%" PRIu64 " clean blocks differ from the HDD",
          found.differing_blocks);
  REQUIRE(!found.damaged_dirty_blocks || memchr(world.damaged, true, world.block_count),
          "a dirty block is damaged, though no bit was flipped");
  REQUIRE(!found.damaged_clean_blocks || world.damage_one_in,
          "a clean block is damaged, though no bit was flipped");
}

static void inspect(void) {
  uint64_t changes = world.ssd.transfers + hdd_changes();
  if (open_cache(TO_INSPECT)) {
    warmth_check_inspection();
    if (one_in(2))
      check_cached_blocks();
    cache_free(world.cache);
    world.cache = NULL;
  }
  REQUIRE(changes == world.ssd.transfers + hdd_changes(), "an inspection writes");
}

static bool is_dirty_after_inspection(void) {
  struct cache_status status = {0};
  if (open_cache(TO_INSPECT))
    cache_status(world.cache, &status);
  return status.dirty_blocks;
}

static void retire(void) {
  struct error error = {""};
  TRACE("retires the cache");
  ssd_state = PERHAPS_FORMATTED;
  int status = cache_retire(world.cache, &error);
  REQUIRE(!status || world.trouble.markers_fail, "the cache cannot be retired: %s", error.text);
  cache_free(world.cache);
  world.cache = NULL;
  REQUIRE(status || !open_cache(TO_INSPECT), "a retired cache opens");
}

/* The SSD has locked itself, and the cache is drained without it. */
static void rescue(void) {
  uint64_t changes = world.ssd.transfers;
  if (!open_cache(TO_RESCUE))
    return;
  stage = STOPPED;
  warmth_excuse();
  if (one_in(2))
    cut_after(1 + random_below(60));
  bool drained = !drain();
  cut_after(0);
  REQUIRE(changes == world.ssd.transfers, "a read-only SSD is written");
  tally.read_only_drains += drained;
  if (drained && one_in(4)) {
    retire();
    return;
  }
  cache_free(world.cache);
  world.cache = NULL;
  REQUIRE(!drained || !is_dirty_after_inspection(), "a drained cache opens dirty");
}

static bool recover(void) {
  if ((ssd_state == UNFORMATTED || wants_format) && !format())
    return false;
  if (ssd_state == FORMATTED && !world.plan.brief &&
      one_in(world.kind == LONG_RING || world.long_commit_was_cut ? 4 : 24))
    run_trials();
  if (ssd_state == FORMATTED && one_in(world.is_converting ? 6 : 20))
    inspect();
  if (!open_cache(TO_SERVE))
    return false;
  REQUIRE(!world.is_converting || newest_version() == FORMAT_VERSION, "a start does not convert");
  world.is_converting = false;
  ssd_state = FORMATTED;
  damage_reset();
  check_clean_data();
  warmth_check_recovery();
  return true;
}

static void start(void) {
  struct error error = {""};
  stage = SERVING;
  REQUIRE(!cache_start(world.cache, &error), "the threads do not start: %s", error.text);
}

/* Reading disturbs the cache, so most lives read little. The model forgets nothing meanwhile. */
static void read_what_was_touched(void) {
  for (uint32_t block = 0; block < world.block_count; block++) {
    uint32_t first = block;
    while (block < world.block_count && world.touched[block])
      world.touched[block++] = false;
    if (block > first)
      read_blocks(first, block - first);
  }
}

static int stop(void) {
  struct reading reading;
  TRACE("stops");
  model_begin_reading(&reading);
  int status = cache_stop(world.cache);
  REQUIRE(!status || faults_struck(), "the stop fails with %d", status);
  if (!status)
    note_flushed(&reading, world.hdd_is_complete);
  model_end_reading(&reading);
  stage = STOPPED;
  return status;
}

/* Of a cache that is drained and stopped. */
static void detach(void) {
  struct error error = {""};
  bool may_be_readable;
  TRACE("detaches");
  ssd_state = PERHAPS_FORMATTED;
  wants_format = false;
  cut_after(random_below(40));
  if (world.fault_one_in)
    mishap_after(1 + random_below(16));
  int status = cache_wipe_and_discard(&world.ssd.device, &may_be_readable, &error);
  REQUIRE(!status || faults_struck(), "a detach fails: %s", error.text);
  REQUIRE(status || !newest_version(), "a detach leaves a superblock");
  REQUIRE(may_be_readable || faults_struck() || world.ssd.discards != DISCARDS_IGNORED,
          "a detach trusts discards that were ignored");
  tally.detaches++;
}

static void work(void) {
  uint32_t clients = 1 + (uint32_t)random_below(MOST_CLIENTS);
  run_clients(clients, 1 + (uint32_t)random_below((world.plan.brief ? 30 : 80) / clients));
}

static void suffer_damage(void) {
  if (one_in(2))
    overwrite_damaged_blocks();
  if (!wait_until_sealed())
    return;
  if (one_in(world.kind == LONG_RING ? 2 : 6))
    damage_hints();
  if (one_in(6)) {
    damage_both_metadata_copies();
    cut_now();
  }
  if (one_in(3))
    damage_one_metadata_copy();
  else
    damage_data();
  if (one_in(3))
    cut_now();
}

static void live(void *unused) {
  (void)unused;
  clients_begin_life();
  bool cuts_at_random = !world.plan.brief;
  may_cut_recovery = cuts_at_random;
  if (cuts_at_random && one_in(ssd_state == UNFORMATTED || wants_format || was_killed ? 2 : 6))
    cut_after(1 + random_below(one_in(2) ? 12 : 30));
  if (ssd_state == FORMATTED && !wants_format && cuts_at_random &&
      one_in(world.is_converting ? 20 : 30)) {
    rescue();
    return;
  }
  if (world.long_commit_was_cut && one_in(2))
    cut_after(1 + random_below(30));
  if (!recover())
    return;
  cut_after(0);
  if (one_in(6)) {
    if (world.fault_one_in && one_in(8))
      mishap_after(1 + random_below(30));
    check_cached_blocks();
  }
  start();
  if (world.long_commit_was_cut) {
    /* A life so short that what is left of that commit is not overwritten. */
    world.long_commit_was_cut = false;
    write_and_flush();
    cut_now();
  }
  if (one_in(4))
    read_what_was_touched();
  if (world.kind == LONG_RING && cuts_at_random && one_in(3))
    advance_journal((uint32_t)random_below(one_in(4) ? 800 : 100));
  if ((world.kind == ROOMY || world.kind == OLD_HUGE) && cuts_at_random &&
      !strcmp(world.options.policy, "auto") && one_in(2))
    scatter_tiles_and_read_them();
  if (one_in(world.damage_one_in)) {
    work();
    suffer_damage();
  }
  if (cuts_at_random && !one_in(8))
    cut_after(1 + random_below(300 >> random_below(4)));
  work();
  if (world.fault_one_in && world.hdd.device.is_remote && one_in(6)) {
    trim_a_failed_change();
  } else if (world.fault_one_in && world.has_partitions &&
             one_in(world.hdd.device.is_remote ? 5 : 30)) {
    fail_a_change_in_a_new_partition();
    stop();
    return;
  } else if (one_in(4)) {
    wait_until_sealed();
  } else if (one_in(4)) {
    bool is_drained = one_in(2) && !drain() && !memchr(world.damaged, true, world.block_count);
    if (world.fault_one_in && one_in(3))
      mishap_after(1 + random_below(20));
    wants_format = !stop() && is_drained && !faults_struck();
    if (wants_format && cuts_at_random && one_in(2))
      detach();
    return;
  }
  cut_now();
}

static void live_in_format_1(void *unused) {
  (void)unused;
  stage = STOPPED;
  /* The old server ends where the builder says, not at a sweep's cut. */
  struct disk_hooks hooks = world.ssd.hooks;
  world.ssd.hooks = (struct disk_hooks){.trace = hooks.trace};
  build_format_1();
  world.ssd.hooks = hooks;
  ssd_state = FORMATTED;
  world.is_converting = true;
}

static void live_to_the_end(void *finished) {
  may_cut_recovery = false;
  clients_begin_life();
  if (!recover())
    return;
  check_cached_blocks();
  start();
  overwrite_damaged_blocks();
  if (one_in(2))
    read_what_was_touched();
  int status = drain();
  read_blocks(0, world.block_count);
  *(bool *)finished = !stop() && !status && !faults_struck();
  if (*(bool *)finished && !world.plan.brief && one_in(2))
    detach();
}

static void end_life(void) {
  warmth_note_end_of_life();
  if (world.cache) {
    tally.moved_blocks += open_counters()->moved_blocks;
    tally.discarded_blocks += open_counters()->ssd_discard_bytes / BLOCK;
    cache_free(world.cache);
  }
  world.cache = NULL;
  /* No new process can know what an earlier one was told by a failed sync. */
  bool must_cut = world.ssd.has_orphans || world.hdd.has_orphans;
  was_killed = !must_cut && one_in(5);
  if (was_killed) {
    TRACE("---- the process is killed ----");
    tally.kills++;
    disk_kill_process(&world.ssd);
    disk_kill_process(&world.hdd);
    if (world.hdd.device.is_remote && one_in(2))
      disk_cut_power(&world.hdd);
  } else {
    TRACE("---- the power is cut ----");
    tally.cuts++;
    tally.cuts_in_format += stage == FORMATTING && world.power_is_off;
    tally.cuts_in_recovery += stage == RECOVERING && world.power_is_off;
    tally.cuts_in_conversion += stage == RECOVERING && world.power_is_off && world.is_converting;
    disk_cut_power(&world.ssd);
    disk_cut_power(&world.hdd);
    if (world.kind == LONG_RING && !world.damage_one_in && ssd_state == FORMATTED)
      check_mirror_behind_anchors();
    if (world.kind == LONG_RING && one_in(6))
      outdate_anchors();
  }
  model_restart();
}

static void run_life(void (*course)(void *), void *argument, bool may_have_faults) {
  faults_begin_life(may_have_faults);
  draw_fixed_options(&world.options);
  if (one_in(3))
    draw_live_options(&world.options);
  REQUIRE(virtual_run(course, argument) != VIRTUAL_STUCK, "the engine is stuck");
  end_life();
}

void simulate(const struct plan *plan) {
  uint64_t seed = plan->seed;
  virtual_reset(&(struct virtual_settings){
      .seed = seed * UINT64_C(0xd1342543de82ef95),
      .switch_one_in = (const uint32_t[]){0, 3, 10, 40}[seed % 4],
      .longest_stall = seed / 4 % 2 ? 100 * MILLISECOND : 0,
      .spin_limit = 1000000,
  });
  world = (struct world){.plan = *plan, .ssd = world.ssd, .hdd = world.hdd};
  world.hdd_is_complete = true;
  tally.runs++;
  draw_world();
  TRACE("has an SSD of %" PRIu64 " bytes, a %s HDD of %" PRIu64 ", and a map of %" PRIu64,
        world.ssd.device.size, world.hdd.device.is_remote ? "remote" : "local",
        world.hdd.device.size, world.map_ram);
  model_reset(world.hdd.image, world.hdd.device.size / SECTOR);
  faults_reset();
  ssd_state = UNFORMATTED;
  was_killed = wants_format = false;
  warmth_reset();
  damage_reset();

  bool is_old = world.kind == OLD || world.kind == OLD_HUGE;
  if (is_old)
    run_life(live_in_format_1, NULL, false);
  for (int tries = plan->brief ? 0 : 12; tries && world.is_converting; tries--)
    run_life(live, NULL, true);
  /* A world has only one conversion, so most of those that have one are short. */
  bool is_short = is_old && (world.kind == OLD_HUGE || !one_in(4));
  for (uint64_t lives = plan->brief ? 2
                        : is_short  ? 1 + random_below(6)
                                    : 5 + random_below(50);
       lives; lives--)
    run_life(live, NULL, true);
  bool finished = false;
  for (int tries = 0; !finished; tries++) {
    REQUIRE(tries < 5, "the cache never becomes sound again");
    run_life(live_to_the_end, &finished, false);
  }
}
