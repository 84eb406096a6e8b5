/* The map must stop the program rather than make an illegal change, or one without the mutex. */
#include <setjmp.h>
#include <signal.h>
#include <stdarg.h>
#include <stddef.h>
#include <stdint.h>
#include <sys/prctl.h>
#include <sys/wait.h>
#include <unistd.h>

#include "core/engine/map/map.h"
#include "core/ondisk/page.h"

/* This comes last, because it makes a macro of the name `fail`. */
#include <cmocka.h>

static struct common common;
static struct map *map;
static slot_no clean, dirty;

static slot_no install(block_no block, enum state state) {
  struct entry entry = {.tile = block / TILE_BLOCKS,
                        .address = block * BLOCK_SECTORS,
                        .first = (uint8_t)sectors_first(sectors_of_block(block)),
                        .last = (uint8_t)(sectors_end(sectors_of_block(block)) - 1),
                        .state = state};
  entry.units = entry_units_within(&entry, ALL_SECTORS);
  return map_install(map, &entry, NO_SLOT);
}

static void commit(void) {
  static struct change changes[MOST_CHANGES_IN_A_TILE];
  while (map_totals(map)->changed)
    for (uint32_t count = map_log_tile(map, COUNT_OF(changes), changes); count--;)
      map_settle(map, changes[count].slot);
}

/* Runs the steps in a child, which has the mutex and one entry of each kind. */
static bool aborts(void (*steps)(void)) {
  pid_t child = fork();
  if (!child) {
    prctl(PR_SET_DUMPABLE, 0);
    signal(SIGABRT, SIG_DFL);
    close(STDERR_FILENO);
    mutex_init(&common.mutex);
    if (!layout_plan(&common.layout, 2 * MIB, 16, false))
      _exit(1);
    map = map_create(&common);
    lock(&common);
    map_index(map);
    clean = install(1, STATE_CLEAN);
    dirty = install(2, STATE_DIRTY);
    steps();
    _exit(0);
  }
  int status = 0;
  assert_int_equal(waitpid(child, &status, 0), child);
  assert_true(!status || (WIFSIGNALED(status) && WTERMSIG(status) == SIGABRT));
  return status;
}

static void live_a_whole_life(void) {
  map_defer(map, clean, 1);
  commit();
  map_release(map, 1, &(struct areas){0});
  dirty = map_cut(map, dirty, sectors_between(2 * BLOCK_SECTORS, 2 * BLOCK_SECTORS + 1));
  map_mark(map, dirty, MARK_DAMAGED, true);
  map_make_clean(map, dirty);
  map_mark(map, dirty, MARK_WITHDRAWN, true);
  map_retire(map, dirty);
  commit();
}

static void withdraw_dirty_data(void) {
  map_mark(map, dirty, MARK_WITHDRAWN, true);
}

static void damage_a_clean_entry(void) {
  map_mark(map, clean, MARK_DAMAGED, true);
}

static void defer_a_recorded_entry(void) {
  commit();
  map_defer(map, clean, 0);
}

static void free_a_segment_twice(void) {
  map_reference(map, 1);
  map_unreference(map, 1);
  map_unreference(map, 1);
}

static void install_without_a_free_slot(void) {
  for (block_no block = 3; block <= common.layout.slots + 1; block++)
    install(block, STATE_CLEAN);
}

static void retire_twice(void) {
  map_retire(map, clean);
  map_retire(map, clean);
}

static void change_without_the_mutex(void) {
  unlock(&common);
  map_make_clean(map, dirty);
}

static void look_without_the_mutex(void) {
  unlock(&common);
  map_find(map, 0, ALL_SECTORS, &(struct overlaps){0});
}

static void wait_without_the_mutex(void) {
  unlock(&common);
  condition_wait(&common.progress, &common.mutex, 0);
}

static void legal_changes_pass(void **state) {
  (void)state;
  assert_false(aborts(live_a_whole_life));
}

static void illegal_changes_abort(void **state) {
  (void)state;
  assert_true(aborts(withdraw_dirty_data));
  assert_true(aborts(damage_a_clean_entry));
  assert_true(aborts(defer_a_recorded_entry));
  assert_true(aborts(free_a_segment_twice));
  assert_true(aborts(install_without_a_free_slot));
  assert_true(aborts(retire_twice));
}

static void calls_without_the_mutex_abort(void **state) {
  (void)state;
  assert_true(aborts(change_without_the_mutex));
  assert_true(aborts(look_without_the_mutex));
  assert_true(aborts(wait_without_the_mutex));
}

int main(void) {
  const struct CMUnitTest tests[] = {
      cmocka_unit_test(legal_changes_pass),
      cmocka_unit_test(illegal_changes_abort),
      cmocka_unit_test(calls_without_the_mutex_abort),
  };
  return cmocka_run_group_tests(tests, NULL, NULL);
}
