/* The RAM that a whole server takes: the cache's, and what nbdkit adds to it. */
#pragma once

#include "core/base/options.h"
#include "core/base/util.h"

/* The largest read or write that clients are asked to send. Each of nbdkit's threads keeps a buffer
 * as large as the largest request that it has carried, until its connection ends. Requests up to
 * nbdkit's own limit of 64 MiB are still served. */
#define ADVERTISED_REQUEST (2 * MIB)

/* The threads of one connection: without -t, and in nbdkit-hybrid@.service. */
#define NBDKIT_DEFAULT_THREADS 16
#define UNIT_THREADS 128

struct memory_text {
  char text[200];
};

/* Follows "takes" in a sentence. `threads` is 0 for a cache that nbdkit does not serve. */
struct memory_text server_memory_text(uint64_t cache_bytes, const struct options *options,
                                      unsigned threads);
