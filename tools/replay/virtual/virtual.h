/* core/base/platform.h on fibers in virtual time: the same seed gives the same run.
 * Link these objects ahead of libcore.a, so that core/base/platform.c stays out.
 *
 * thread_start makes a fiber. Computing takes no time: the clock jumps to the next deadline when
 * every fiber waits. Outside virtual_run, only calls that do not wait may be used. */
#pragma once

#include <stdbool.h>

#include "core/base/platform.h"

struct virtual_settings {
  uint64_t seed;
  /* One in this many lock boundaries lets other fibers run, and some waits end for no reason.
   * 0: never. */
  uint32_t switch_one_in;
  /* The longest that such a switch may hold up a fiber that has no lock, in nanoseconds. */
  uint64_t longest_stall;
  /* Locks taken while the clock stands still before the run counts as stuck. 0: no limit. */
  uint64_t spin_limit;
};

enum virtual_end {
  VIRTUAL_RETURNED, /* the first fiber returned */
  VIRTUAL_HALTED,   /* by virtual_halt */
  VIRTUAL_STUCK,    /* a deadlock, the time limit or the spin limit; the fibers are on stderr */
};

/* Restarts the clock and the random numbers. */
void virtual_reset(const struct virtual_settings *settings);
/* Runs `first` as a fiber. When the run ends, all fibers are abandoned where they stand and the
 * locks that they held are free. The clock carries on into the next run. */
enum virtual_end virtual_run(void (*first)(void *), void *argument);
/* Ends the run at once, as a power cut does. */
_Noreturn void virtual_halt(void);
/* The run is stuck if the clock passes `time`. This finds the deadlocks that a ticking thread
 * hides. Each run starts with NEVER. */
void virtual_limit(uint64_t time);

/* For a device's latency, so they abort if the caller holds a mutex. A time that has passed still
 * lets other fibers run. */
void virtual_sleep(uint64_t nanoseconds);
void virtual_sleep_until(uint64_t time);

/* The running fiber's name. */
const char *virtual_name(void);

uint64_t virtual_random(void);

static inline uint64_t random_below(uint64_t bound) {
  return virtual_random() % bound;
}

static inline bool one_in(uint64_t chances) {
  return chances && random_below(chances) == 0;
}
