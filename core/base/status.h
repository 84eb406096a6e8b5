/* What a cache reports about itself. One table serves text, JSON, Prometheus and the library. */
#pragma once

#include "core/base/options.h"

/* X(name, help). Counters run from the server's start. */
#define CACHE_COUNTERS(X)                                                                          \
  X(read_hits, "Blocks read from the cache")                                                       \
  X(read_misses, "Blocks read from the HDD")                                                       \
  X(write_hits, "Blocks written that were cached")                                                 \
  X(write_misses, "Blocks written that were not cached")                                           \
  X(ram_hits, "Read hits, in blocks, that the RAM tier served")                                    \
  X(read_bytes, "Bytes read by clients")                                                           \
  X(write_bytes, "Bytes written by clients")                                                       \
  X(flushes, "Flush requests")                                                                     \
  X(ssd_read_bytes, "Bytes of data read from the SSD")                                             \
  X(ssd_write_bytes, "Bytes written to the SSD, metadata included")                                \
  X(ssd_discard_bytes, "Bytes of free space that the SSD was told to discard")                     \
  X(hdd_read_bytes, "Bytes of data read from the HDD")                                             \
  X(hdd_write_bytes, "Bytes written to the HDD")                                                   \
  X(admitted_blocks, "Blocks that entered the cache")                                              \
  X(evicted_blocks, "Blocks that left the cache to make room")                                     \
  X(cleaned_blocks, "Dirty blocks written back to the HDD")                                        \
  X(bypassed_blocks, "Blocks of sequential streams that went past the SSD")                        \
  X(prefetched_blocks, "Blocks read into RAM ahead of or around a miss")                           \
  X(prefetch_hits, "Prefetched blocks that were then read")                                        \
  X(migrated_blocks, "Blocks that the policy moved in the background")                             \
  X(moved_blocks, "Blocks copied within the SSD, to free space or to join neighbours")             \
  X(commits, "Journal commits")                                                                    \
  X(checksum_errors, "Cached blocks that failed their checksum")                                   \
  X(metadata_repairs, "Damaged metadata pages that had a good second copy")                        \
  X(ssd_errors, "Failed SSD operations")                                                           \
  X(hdd_errors, "Failed HDD operations")

#define CACHE_GAUGES(X)                                                                            \
  X(block_size, "Bytes in a block")                                                                \
  X(capacity_blocks, "Blocks that the cache can hold")                                             \
  X(cached_blocks, "Blocks in the cache")                                                          \
  X(dirty_blocks, "Cached blocks that the HDD lacks")                                              \
  X(damaged_blocks, "Dirty blocks known to be damaged")                                            \
  X(map_capacity, "Runs of sectors that the map in RAM can hold")                                  \
  X(map_entries, "Runs of sectors in the map")                                                     \
  X(hdd_avoided_bytes, "Bytes of the HDD around read errors, which are read only when asked for")  \
  X(hdd_size, "Bytes in the HDD")                                                                  \
  X(memory_bytes, "Bytes of RAM that the cache takes")

#define CACHE_ALARMS(X)                                                                            \
  X(ssd_failed, "The SSD failed and is out of service")                                            \
  X(ssd_unreliable, "Blocks keep failing to read back from the SSD, so writes go to the HDD too")  \
  X(hdd_failing, "The HDD fails writes; dirty data stays on the SSD and is retried")               \
  X(writes_lost, "A failed sync may have lost unflushed writes; flushes fail until a restart")     \
  X(read_only, "Writes are refused: the SSD failed and state-dir cannot be written")               \
  X(thrashing, "Blocks are evicted before they are used: the SSD is small for this load")

struct counters {
#define X(name, help) uint64_t name;
  CACHE_COUNTERS(X)
#undef X
};

enum operation { OPERATION_READ, OPERATION_WRITE, OPERATION_FLUSH, OPERATIONS };

/* Times are in nanoseconds, and cover all requests since the start. A percentile may be off by an
 * eighth of its value. */
struct latency {
  uint64_t count, total, p50, p99, p999;
};

struct cache_status {
  uint64_t id;
  enum mode mode;
  char policy[POLICY_NAME_SIZE];
  char admission[POLICY_NAME_SIZE];
  char policy_choice[320]; /* what a self-tuning policy chose, and why */
  struct counters counters;
#define X(name, help) uint64_t name;
  CACHE_GAUGES(X)
#undef X
#define X(name, help) bool name;
  CACHE_ALARMS(X)
#undef X
  struct latency latency[OPERATIONS];
};
