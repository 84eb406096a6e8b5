/* The scheduler that the simulations rest on. It replaces core/base/platform.c, so it is tested
 * apart from the other units. */
#include <setjmp.h>
#include <stdarg.h>
#include <stddef.h>
#include <stdint.h>

#include <cmocka.h>

#include "core/base/util.h"
#include "tools/replay/virtual/virtual.h"

static struct mutex mutex;
static struct condition condition;
static uint64_t order, total;

static void add_under_lock(void *argument) {
  for (int i = 0; i < 100; i++) {
    mutex_lock(&mutex);
    order = order * 31 + *(const uint64_t *)argument;
    total++;
    mutex_unlock(&mutex);
  }
}

static void race(void *unused) {
  (void)unused;
  uint64_t names[] = {1, 2, 3};
  struct thread *threads[COUNT_OF(names)];
  for (size_t i = 0; i < COUNT_OF(names); i++)
    threads[i] = thread_start("adder", add_under_lock, &names[i]);
  for (size_t i = 0; i < COUNT_OF(names); i++)
    thread_join(threads[i]);
}

static uint64_t order_with(uint64_t seed) {
  virtual_reset(&(struct virtual_settings){.seed = seed, .switch_one_in = 2});
  order = total = 0;
  assert_int_equal(virtual_run(race, NULL), VIRTUAL_RETURNED);
  assert_int_equal(total, 300);
  return order;
}

static void the_seed_decides_the_order(void **state) {
  (void)state;
  assert_int_equal(order_with(1), order_with(1));
  assert_int_not_equal(order_with(1), order_with(2));
}

static void wait_until(void *deadline) {
  mutex_lock(&mutex);
  condition_wait(&condition, &mutex, *(const uint64_t *)deadline);
  mutex_unlock(&mutex);
}

static void a_wait_ends_at_its_deadline_or_is_a_deadlock(void **state) {
  (void)state;
  virtual_reset(&(struct virtual_settings){0});
  uint64_t deadline = clock_now() + 3600 * SECOND;
  assert_int_equal(virtual_run(wait_until, &deadline), VIRTUAL_RETURNED);
  assert_int_equal(clock_now(), deadline);
  assert_int_equal(virtual_run(wait_until, &(uint64_t){NEVER}), VIRTUAL_STUCK);
}

static void tick_for_ever(void *period) {
  virtual_limit(clock_now() + 10 * SECOND);
  for (;;)
    wait_until(&(uint64_t){clock_now() + *(const uint64_t *)period});
}

static void endless_ticking_and_spinning_are_stuck(void **state) {
  (void)state;
  virtual_reset(&(struct virtual_settings){.spin_limit = 1000});
  assert_int_equal(virtual_run(tick_for_ever, &(uint64_t){SECOND}), VIRTUAL_STUCK);
  assert_int_equal(virtual_run(tick_for_ever, &(uint64_t){0}), VIRTUAL_STUCK);
}

static void halt_with_the_lock(void *unused) {
  thread_start("bystander", race, unused);
  mutex_lock(&mutex);
  virtual_halt();
}

static void a_halt_frees_stacks_and_locks(void **state) {
  (void)state;
  for (int i = 0; i < 5000; i++)
    assert_int_equal(virtual_run(halt_with_the_lock, NULL), VIRTUAL_HALTED);
  order_with(3);
}

static void expect_no_mutex(void *unused) {
  (void)unused;
  total += mutex_is_held(&mutex);
}

static void ask_while_another_holds(void *unused) {
  mutex_lock(&mutex);
  order = mutex_is_held(&mutex);
  thread_join(thread_start("other", expect_no_mutex, unused));
  mutex_unlock(&mutex);
  expect_no_mutex(unused);
}

/* The engine's assertions rest on this. */
static void only_its_owner_holds_a_mutex(void **state) {
  (void)state;
  virtual_reset(&(struct virtual_settings){0});
  order = total = 0;
  assert_int_equal(virtual_run(ask_while_another_holds, NULL), VIRTUAL_RETURNED);
  assert_true(order);
  assert_int_equal(total, 0);
  assert_false(mutex_is_held(&mutex));
  mutex_lock(&mutex);
  assert_true(mutex_is_held(&mutex));
  mutex_unlock(&mutex);
  assert_false(mutex_is_held(&mutex));
}

int main(void) {
  mutex_init(&mutex);
  condition_init(&condition);
  const struct CMUnitTest tests[] = {
      cmocka_unit_test(the_seed_decides_the_order),
      cmocka_unit_test(a_wait_ends_at_its_deadline_or_is_a_deadlock),
      cmocka_unit_test(endless_ticking_and_spinning_are_stuck),
      cmocka_unit_test(a_halt_frees_stacks_and_locks),
      cmocka_unit_test(only_its_owner_holds_a_mutex),
  };
  return cmocka_run_group_tests(tests, NULL, NULL);
}
