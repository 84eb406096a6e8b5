/* Time, threads and random numbers: all that the engine takes from the system besides its devices.
 * The product links core/base/platform.c. Simulations link tools/replay/virtual/ in its place,
 * which runs the same engine on fibers in virtual time. */
#pragma once

#include <pthread.h>
#include <stdbool.h>
#include <stdint.h>

#define MILLISECOND UINT64_C(1000000)
#define SECOND (1000 * MILLISECOND)
#define NEVER UINT64_MAX

/* Monotonic nanoseconds. */
uint64_t clock_now(void);
uint64_t random_id(void);
/* Bytes of RAM that this process could still take. */
uint64_t memory_available(void);

/* Never held across I/O. Neither type needs to be destroyed. */
struct mutex {
  pthread_mutex_t native;
  _Atomic pthread_t owner; /* 0 while it is free */
};
struct condition {
  pthread_cond_t native;
};

void mutex_init(struct mutex *mutex);
void mutex_lock(struct mutex *mutex);
void mutex_unlock(struct mutex *mutex);
/* Whether the calling thread holds it. This is for assertions. */
bool mutex_is_held(const struct mutex *mutex);

void condition_init(struct condition *condition);
/* Returns at a broadcast, at the deadline (clock_now's time, or NEVER), or for no reason. */
void condition_wait(struct condition *condition, struct mutex *mutex, uint64_t deadline);
void condition_broadcast(struct condition *condition);

struct thread;
/* NULL on failure. */
struct thread *thread_start(const char *name, void (*run)(void *), void *argument);
void thread_join(struct thread *thread);
