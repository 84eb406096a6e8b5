/* Sends a load to the cache, as the plugin would. */
#pragma once

#include "core/engine/cache.h"
#include "tools/replay/load.h"

#define MOST_CLIENTS 64

/* Returns when every request has its answer. At most `depth` are in flight, and a recording's
 * pauses are scaled to `pause_percent`. A failure or wrong data ends the program. */
void clients_run(struct cache *cache, const struct load *load, uint64_t depth,
                 uint64_t pause_percent);
