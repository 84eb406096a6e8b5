/* A histogram of durations that any thread may add to without a lock. */
#pragma once

#include <stdatomic.h>

#include "core/base/status.h"

#define LATENCY_STEPS 8 /* buckets to each doubling */

struct histogram {
  atomic_uint_least64_t total, buckets[64 * LATENCY_STEPS];
};

void histogram_add(struct histogram *histogram, uint64_t nanoseconds);
struct latency histogram_summary(struct histogram *histogram);
