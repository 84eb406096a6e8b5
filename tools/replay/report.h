/* The replay's result. */
#pragma once

#include "core/engine/cache.h"

struct outcome {
  uint64_t requests, ssd_mb;
  uint64_t elapsed; /* nanoseconds, without the drain */
};

/* Prints these, the disks' account and the cache's counters as one line of JSON. */
void report(struct cache *cache, const struct outcome *outcome);
