#include "core/base/platform.h"

#include <assert.h>
#include <signal.h>
#include <stdatomic.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/random.h>
#include <time.h>
#include <unistd.h>

#include "core/base/util.h"

uint64_t clock_now(void) {
  struct timespec now;
  clock_gettime(CLOCK_MONOTONIC, &now);
  return (uint64_t)now.tv_sec * SECOND + (uint64_t)now.tv_nsec;
}

uint64_t random_id(void) {
  uint64_t id;
  if (getrandom(&id, sizeof id, 0) == sizeof id)
    return id;
  return clock_now() ^ (uint64_t)time(NULL) << 32 ^ (uint64_t)getpid() << 16;
}

/* Copies what follows `label` on the first line that starts with it. */
static bool read_field(const char *path, const char *label, char *value, size_t size) {
  FILE *file = fopen(path, "re");
  if (!file)
    return false;
  char line[512];
  bool found = false;
  while (!found && fgets(line, sizeof line, file))
    found = !strncmp(line, label, strlen(label));
  fclose(file);
  if (found) {
    line[strcspn(line, "\n")] = '\0';
    snprintf(value, size, "%s", line + strlen(label));
  }
  return found;
}

static uint64_t read_limit(const char *path, const char *label, uint64_t unit) {
  char value[512], *end;
  if (!read_field(path, label, value, sizeof value))
    return UINT64_MAX;
  uint64_t number = strtoull(value, &end, 10);
  return end == value ? UINT64_MAX : number * unit;
}

uint64_t memory_available(void) {
  uint64_t available = read_limit("/proc/meminfo", "MemAvailable:", KIB);
  available = min_u64(available, read_limit("/proc/self/limits", "Max address space", 1));
  char group[512], path[600];
  if (!read_field("/proc/self/cgroup", "0::", group, sizeof group))
    return available;
  for (char *end = strchr(group, '\0'); end; end = strrchr(group, '/')) {
    *end = '\0';
    snprintf(path, sizeof path, "/sys/fs/cgroup%s/memory.max", group);
    available = min_u64(available, read_limit(path, "", 1));
  }
  return available;
}

/* The engine holds its mutex for far less time than it takes to put a thread to sleep and wake it.
 * So a waiting thread spins for a moment first. */
void mutex_init(struct mutex *mutex) {
  *mutex = (struct mutex){.native = PTHREAD_ADAPTIVE_MUTEX_INITIALIZER_NP};
}

/* A thread only ever looks for its own id, which no other thread stores, so no order is needed. */
bool mutex_is_held(const struct mutex *mutex) {
  return pthread_equal(atomic_load_explicit(&mutex->owner, memory_order_relaxed), pthread_self());
}

static void note_held(struct mutex *mutex, bool held) {
  assert(held || mutex_is_held(mutex));
  atomic_store_explicit(&mutex->owner, held ? pthread_self() : 0, memory_order_relaxed);
}

void mutex_lock(struct mutex *mutex) {
  pthread_mutex_lock(&mutex->native);
  note_held(mutex, true);
}

void mutex_unlock(struct mutex *mutex) {
  note_held(mutex, false);
  pthread_mutex_unlock(&mutex->native);
}

void condition_init(struct condition *condition) {
  pthread_condattr_t attributes;
  pthread_condattr_init(&attributes);
  pthread_condattr_setclock(&attributes, CLOCK_MONOTONIC);
  pthread_cond_init(&condition->native, &attributes);
  pthread_condattr_destroy(&attributes);
}

void condition_wait(struct condition *condition, struct mutex *mutex, uint64_t deadline) {
  struct timespec until = {(time_t)(deadline / SECOND), (long)(deadline % SECOND)};
  note_held(mutex, false);
  if (deadline == NEVER)
    pthread_cond_wait(&condition->native, &mutex->native);
  else
    pthread_cond_timedwait(&condition->native, &mutex->native, &until);
  note_held(mutex, true);
}

void condition_broadcast(struct condition *condition) {
  pthread_cond_broadcast(&condition->native);
}

struct thread {
  pthread_t native;
  void (*run)(void *);
  void *argument;
};

static void *run_thread(void *argument) {
  struct thread *thread = argument;
  thread->run(thread->argument);
  return NULL;
}

struct thread *thread_start(const char *name, void (*run)(void *), void *argument) {
  struct thread *thread = malloc(sizeof *thread);
  if (!thread)
    return NULL;
  *thread = (struct thread){.run = run, .argument = argument};
  /* The new thread blocks all signals, so that they reach only the threads of nbdkit, or of the
   * program that uses the library. */
  sigset_t all, previous;
  sigfillset(&all);
  pthread_sigmask(SIG_SETMASK, &all, &previous);
  int failed = pthread_create(&thread->native, NULL, run_thread, thread);
  pthread_sigmask(SIG_SETMASK, &previous, NULL);
  if (failed) {
    free(thread);
    return NULL;
  }
  pthread_setname_np(thread->native, name);
  return thread;
}

void thread_join(struct thread *thread) {
  pthread_join(thread->native, NULL);
  free(thread);
}
