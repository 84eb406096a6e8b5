/* A pool of io_urings. A caller has a ring to itself for one batch, so it needs no lock and reaps
 * only its own completions. Nothing is registered, which lets a ring pass between threads and
 * through a fork. */
#pragma once

#include <stdatomic.h>

#include "core/devices/device.h"

/* All zero is a pool without rings. */
struct ring_pool {
  struct io_uring *rings;
  size_t count;
  _Atomic uint64_t idle; /* one bit for each ring */
};

/* Fails only if it can make no ring that works. */
int ring_pool_init(struct ring_pool *pool);
void ring_pool_free(struct ring_pool *pool);

/* Transfers what lies below the offset `limit`, and leaves in each part's `result` the bytes done
 * or a negative errno. The caller finishes the rest. That is everything if no ring is idle, and
 * for a batch of one part, which a plain system call does as quickly. */
void ring_pool_transfer(struct ring_pool *pool, int fd, bool is_write, struct io *batch,
                        size_t count, uint64_t limit);
