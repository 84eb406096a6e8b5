#include "core/server/server_memory.h"

#include <stdio.h>

/* These are measured, with room to spare. tests/plugin/test_memory.py holds a server to them. */
#define THREAD_BYTES (128 * KIB) /* the part of its stack and heap that a thread touches */
#define PROCESS_BYTES (32 * MIB) /* the code and data of nbdkit, the plugin and their libraries */
#define LOCKED_PROCESS_BYTES (64 * MIB) /* locking also brings in the code that never runs */

struct memory_text server_memory_text(uint64_t cache_bytes, const struct options *options,
                                      unsigned threads) {
  struct memory_text result;
  uint64_t process = options->lock_memory ? LOCKED_PROCESS_BYTES : PROCESS_BYTES;
  uint64_t connection = threads * (ADVERTISED_REQUEST + THREAD_BYTES);
  if (!threads)
    snprintf(result.text, sizeof result.text, "%s of RAM", size_text(cache_bytes).text);
  else
    snprintf(result.text, sizeof result.text,
             "%s of RAM for the cache, and up to %s in all with one connection (%s more for each "
             "further one)",
             size_text(cache_bytes).text, size_text(cache_bytes + process + connection).text,
             size_text(connection).text);
  return result;
}
