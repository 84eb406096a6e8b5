#include "tools/replay/virtual/virtual.h"

#include <inttypes.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include "core/base/util.h"
#include "tools/replay/virtual/context.h"

#define MOST_FIBERS 1024

enum state { UNUSED, READY, SLEEPING, LOCKING, WAITING, JOINING, FINISHED };

struct thread {
  enum state state;
  const void *awaited; /* the mutex, condition or thread */
  uint64_t deadline;
  uint64_t serial;
  unsigned locks_held;
  char name[24];
  void (*run)(void *);
  void *argument;
  struct context *context;
};

/* What a struct mutex holds here. An owner from an earlier run is no owner. */
struct __attribute__((may_alias)) lock {
  uint64_t owner; /* a serial number */
  bool contended;
  bool held_outside; /* between runs, when there is nobody to exclude */
};
_Static_assert(sizeof(struct lock) <= sizeof(struct mutex), "the lock must fit");

static struct virtual_settings settings;
static uint64_t random_state, now = SECOND, time_limit, spins;
static uint64_t next_serial = 1, first_serial = 1;
static enum virtual_end ending;

static struct context contexts[MOST_FIBERS], outside_context;
static struct thread fibers[MOST_FIBERS];
static struct thread outside = {.name = "outside", .context = &outside_context};
static struct thread *current = &outside;
static size_t fiber_count;
static struct thread *ready[MOST_FIBERS];
static size_t ready_count;

static _Noreturn void misuse(const char *what) {
  fprintf(stderr, "virtual: %s %s (seed %" PRIu64 ")\n", current->name, what, settings.seed);
  abort();
}

/* ---- Scheduling ---- */

static void switch_to(struct thread *next) {
  struct thread *previous = current;
  current = next;
  if (next != previous)
    context_switch(previous->context, next->context);
}

static _Noreturn void end_run(enum virtual_end end) {
  ending = end;
  switch_to(&outside);
  misuse("ended a run that had not begun");
}

static _Noreturn void report_stuck(const char *why) {
  static const char *const doing[] = {
      [READY] = "can run",           [SLEEPING] = "sleeps",
      [LOCKING] = "waits for mutex", [WAITING] = "waits on condition",
      [JOINING] = "joins thread",    [FINISHED] = "has finished"};
  fprintf(stderr, "virtual: %s at %.6f s\n", why, (double)now / SECOND);
  for (const struct thread *fiber = fibers; fiber < fibers + fiber_count; fiber++) {
    if (fiber->state == UNUSED)
      continue;
    fprintf(stderr, "  %s %s", fiber->name, doing[fiber->state]);
    if (fiber->awaited)
      fprintf(stderr, " %p", fiber->awaited);
    fputs(fiber->deadline == NEVER ? "\n" : " with a deadline\n", stderr);
  }
  end_run(VIRTUAL_STUCK);
}

static void make_ready(struct thread *fiber) {
  fiber->state = READY;
  fiber->awaited = NULL;
  fiber->deadline = NEVER;
  ready[ready_count++] = fiber;
}

static void wake_all(const void *awaited) {
  for (size_t i = 0; i < fiber_count; i++)
    if (fibers[i].awaited == awaited)
      make_ready(&fibers[i]);
}

static void advance_clock(void) {
  uint64_t next = NEVER;
  for (size_t i = 0; i < fiber_count; i++)
    next = min_u64(next, fibers[i].deadline);
  if (next == NEVER)
    report_stuck("deadlock");
  if (next > time_limit)
    report_stuck("no progress by the time limit");
  now = next;
  spins = 0;
  for (size_t i = 0; i < fiber_count; i++)
    if (fibers[i].deadline == now)
      make_ready(&fibers[i]);
}

static void suspend(enum state state, const void *awaited, uint64_t deadline) {
  if (current == &outside)
    misuse("would wait for ever: call it within virtual_run");
  current->state = state;
  current->awaited = awaited;
  current->deadline = deadline;
  if (deadline <= now)
    make_ready(current);
  if (!ready_count)
    advance_clock();
  size_t pick = ready_count > 1 ? random_below(ready_count) : 0;
  struct thread *next = ready[pick];
  ready[pick] = ready[--ready_count];
  switch_to(next);
}

static void lock_boundary(void) {
  if (current == &outside || !one_in(settings.switch_one_in))
    return;
  /* Short stalls are common and long ones rare, as under a real scheduler. */
  uint64_t longest = current->locks_held ? 0 : settings.longest_stall >> random_below(24);
  suspend(SLEEPING, NULL, now + random_below(longest + 1));
}

static void fiber_main(void) {
  current->run(current->argument);
  if (current == fibers)
    end_run(VIRTUAL_RETURNED);
  wake_all(current);
  suspend(FINISHED, NULL, NEVER);
}

/* ---- virtual.h ---- */

void virtual_reset(const struct virtual_settings *new_settings) {
  settings = *new_settings;
  random_state = settings.seed;
  now = SECOND;
}

enum virtual_end virtual_run(void (*first)(void *), void *argument) {
  if (current != &outside || !thread_start("first", first, argument))
    misuse("cannot start a run");
  time_limit = NEVER;
  spins = 0;
  ready_count = 0;
  switch_to(fibers);
  fiber_count = ready_count = 0;
  first_serial = next_serial;
  return ending;
}

void virtual_halt(void) {
  end_run(VIRTUAL_HALTED);
}

void virtual_limit(uint64_t time) {
  time_limit = time;
}

void virtual_sleep_until(uint64_t time) {
  if (current->locks_held)
    misuse("holds a mutex across I/O");
  suspend(SLEEPING, NULL, time);
}

void virtual_sleep(uint64_t nanoseconds) {
  virtual_sleep_until(now + nanoseconds);
}

const char *virtual_name(void) {
  return current->name;
}

/* SplitMix64. */
uint64_t virtual_random(void) {
  uint64_t value = random_state += UINT64_C(0x9e3779b97f4a7c15);
  value = (value ^ (value >> 30)) * UINT64_C(0xbf58476d1ce4e5b9);
  value = (value ^ (value >> 27)) * UINT64_C(0x94d049bb133111eb);
  return value ^ (value >> 31);
}

/* ---- core/base/platform.h ---- */

uint64_t clock_now(void) {
  return now;
}

uint64_t random_id(void) {
  return virtual_random();
}

uint64_t memory_available(void) {
  return 16 * GIB;
}

void mutex_init(struct mutex *mutex) {
  memset(mutex, 0, sizeof *mutex);
}

static void acquire(struct mutex *mutex) {
  struct lock *lock = (struct lock *)mutex;
  lock->held_outside = current == &outside;
  if (current == &outside)
    return;
  if (++spins == settings.spin_limit)
    report_stuck("spinning");
  while (lock->owner >= first_serial) {
    lock->contended = true;
    suspend(LOCKING, mutex, NEVER);
  }
  lock->owner = current->serial;
  current->locks_held++;
}

bool mutex_is_held(const struct mutex *mutex) {
  const struct lock *lock = (const struct lock *)mutex;
  return current == &outside ? lock->held_outside : lock->owner == current->serial;
}

static void release(struct mutex *mutex) {
  struct lock *lock = (struct lock *)mutex;
  if (!mutex_is_held(mutex))
    misuse("releases a mutex that it does not hold");
  lock->held_outside = false;
  if (current == &outside)
    return;
  if (lock->contended)
    wake_all(mutex);
  *lock = (struct lock){0};
  current->locks_held--;
}

void mutex_lock(struct mutex *mutex) {
  lock_boundary();
  acquire(mutex);
}

void mutex_unlock(struct mutex *mutex) {
  release(mutex);
  lock_boundary();
}

void condition_init(struct condition *condition) {
  memset(condition, 0, sizeof *condition);
}

void condition_wait(struct condition *condition, struct mutex *mutex, uint64_t deadline) {
  release(mutex);
  suspend(WAITING, condition, one_in(settings.switch_one_in * UINT64_C(8)) ? now : deadline);
  mutex_lock(mutex);
}

void condition_broadcast(struct condition *condition) {
  wake_all(condition);
}

struct thread *thread_start(const char *name, void (*run)(void *), void *argument) {
  size_t index = 0;
  while (index < fiber_count && fibers[index].state != UNUSED)
    index++;
  if (index == MOST_FIBERS || !context_prepare(&contexts[index], fiber_main))
    return NULL;
  fiber_count = max_u64(fiber_count, index + 1);
  struct thread *fiber = &fibers[index];
  *fiber = (struct thread){
      .serial = next_serial++, .run = run, .argument = argument, .context = &contexts[index]};
  snprintf(fiber->name, sizeof fiber->name, "%s", name);
  make_ready(fiber);
  return fiber;
}

void thread_join(struct thread *thread) {
  if (thread->state != FINISHED)
    suspend(JOINING, thread, NEVER);
  thread->state = UNUSED;
}
