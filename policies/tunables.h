/* The policies' constants. The option table and the simulator's flags both expand this list. */
#pragma once

#include <stdbool.h>

/* X(field, parameter, default, least, most, help) */
#define POLICY_TUNABLES(X)                                                                         \
  X(seed, "seed", 1, 0, 4294967295.0, "seed of the random policy")                                 \
  X(ghost_size, "ghost-size", 1, 0.01, 4, "length of the ghost list, in cache sizes")              \
  X(larc_min, "larc-min", 0.1, 0.01, 0.5, "shortest ghost list of larc, in cache sizes")           \
  X(larc_max, "larc-max", 0.9, 0.5, 0.99, "longest ghost list of larc, in cache sizes")            \
  X(s3fifo_small, "s3fifo-small", 0.1, 0.01, 0.9, "small queue of s3fifo, in cache sizes")         \
  X(s3fifo_ghost, "s3fifo-ghost", 0.9, 0.01, 4, "ghost list of s3fifo, in cache sizes")            \
  X(s3fifo_hits, "s3fifo-hits", 2, 1, 3, "hits that promote a block out of the small queue")       \
  X(switch_times, "switch-times", 1024, 0, 1e9,                                                    \
    "entering blocks that must favour a switch of crfp")                                           \
  X(switch_ratio, "switch-ratio", 0.5, 0, 1000,                                                    \
    "the ratio of those blocks to the ones that do not")                                           \
  X(out_size, "out-size", 2, 0.01, 4, "list of crfp's victims, in cache sizes")                    \
  X(hzt_zones, "hzt-zones", 0.25, 0.001, 4, "zones of hzt for each block of the cache")            \
  X(hzt_period, "hzt-period", 0.05, 0.001, 100, "accesses in a period of hzt, in cache sizes")     \
  X(hzt_halve, "hzt-halve", 4096, 2, 1e9, "accesses after which a node of hzt halves its heat")    \
  X(hzt_tracked, "hzt-tracked", 1, 0.01, 4, "uncached blocks that hzt tracks, in cache sizes")     \
  X(hzt_ssd_read, "hzt-ssd-read", 0.1, 0, 1e6, "hzt's cost of an SSD read")                        \
  X(hzt_ssd_write, "hzt-ssd-write", 6, 0, 1e6, "hzt's cost of an SSD write, wear included")        \
  X(hzt_hdd_read, "hzt-hdd-read", 8, 0, 1e6, "hzt's cost of an HDD read")                          \
  X(hzt_hdd_write, "hzt-hdd-write", 4, 0, 1e6, "hzt's cost of an HDD write")

struct policy_tunables {
#define X(field, ...) double field;
  POLICY_TUNABLES(X)
#undef X
};

static inline struct policy_tunables policy_default_tunables(void) {
#define X(field, parameter, value, ...) .field = (value),
  return (struct policy_tunables){POLICY_TUNABLES(X)};
#undef X
}

static inline bool policy_tunables_equal(const struct policy_tunables *a,
                                         const struct policy_tunables *b) {
#define X(field, ...) a->field == b->field &&
  return POLICY_TUNABLES(X) true;
#undef X
}
