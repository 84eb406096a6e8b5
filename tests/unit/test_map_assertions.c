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

/* This comes last, because it makes a macro of the name `fail`. */
#include <cmocka.h>

static struct common common = {.block_size = MIN_BLOCK_SIZE};
static struct map *map;
static slot_no clean, dirty;

static slot_no install(block_no block, enum state state) {
  slot_no slot = map_take(map);
  map_install(map, slot, &(struct record){.block = block, .valid = 1, .state = state});
  return slot;
}

/* Runs the steps in a child, which has the mutex and one entry of each kind. */
static bool aborts(void (*steps)(void)) {
  pid_t child = fork();
  if (!child) {
    prctl(PR_SET_DUMPABLE, 0);
    signal(SIGABRT, SIG_DFL);
    close(STDERR_FILENO);
    mutex_init(&common.mutex);
    map = map_create(&common, 16);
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
  map_log(map, dirty);
  map_settle(map, dirty);
  map_mark_damaged(map, dirty, true);
  map_mark_clean(map, dirty);
  map_withdraw(map, dirty);
  map_retire(map, dirty);
  map_log(map, dirty);
  map_settle(map, dirty);
  map_defer(map, clean, 1);
  map_release(map, 1, &(struct areas){0});
  map_give_back(map, map_take(map));
}

static void withdraw_dirty_data(void) {
  map_withdraw(map, dirty);
}

static void damage_a_clean_entry(void) {
  map_mark_damaged(map, clean, true);
}

static void free_a_current_entry(void) {
  map_give_back(map, dirty);
}

static void retire_twice(void) {
  map_retire(map, clean);
  map_retire(map, clean);
}

static void change_without_the_mutex(void) {
  unlock(&common);
  map_mark_clean(map, dirty);
}

static void look_without_the_mutex(void) {
  unlock(&common);
  map_find(map, 1);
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
  assert_true(aborts(free_a_current_entry));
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
