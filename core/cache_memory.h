/* How much RAM a cache will take, before it is opened. */
#pragma once

#include "core/options.h"

/* The status's `memory_bytes` for a cache that was formatted with these sizes and is served with
 * these options. 0 if the SSD is too small for a cache. */
uint64_t cache_memory(uint64_t ssd_size, uint32_t block_size, uint64_t hdd_size,
                      const struct options *options);
