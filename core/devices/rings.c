#include "core/devices/rings.h"

#include <errno.h>
#include <liburing.h>
#include <stdlib.h>
#include <unistd.h>

#include "core/base/util.h"

/* Linux counts rings against the locked memory that all of a user's programs share, which is 8 MiB
 * by default. A ring takes three pages: it keeps many transfers in flight, but submits only a few
 * at a time. With every ring busy, the disk has enough to do that further batches lose little by
 * going part by part. */
#define RINGS 32
#define RING_DEPTH 256
#define SUBMITTED_AT_ONCE 64
#define PAUSE_MICROSECONDS 200

static int make_ring_with(struct io_uring *ring, unsigned flags) {
  struct io_uring_params sizes = {.flags = flags | IORING_SETUP_CQSIZE, .cq_entries = RING_DEPTH};
  return io_uring_queue_init_params(SUBMITTED_AT_ONCE, ring, &sizes);
}

static int make_ring(struct io_uring *ring) {
  /* The submitter always waits, so completions need not interrupt it. Linux 5.19 and later. */
  int result = make_ring_with(ring, IORING_SETUP_COOP_TASKRUN);
  return result == -EINVAL ? make_ring_with(ring, 0) : result;
}

/* A seccomp filter may allow a ring to be made, and still forbid its use. */
static int try_ring(struct io_uring *ring) {
  if (!(ring->features & IORING_FEAT_RW_CUR_POS)) /* came with IORING_OP_READ, in Linux 5.6 */
    return -ENOSYS;
  io_uring_prep_nop(io_uring_get_sqe(ring));
  int result = io_uring_submit_and_wait(ring, 1);
  io_uring_cq_advance(ring, io_uring_cq_ready(ring));
  return result < 0 ? result : 0;
}

int ring_pool_init(struct ring_pool *pool) {
  pool->rings = calloc(RINGS, sizeof *pool->rings);
  if (!pool->rings)
    return -ENOMEM;
  int result = 0;
  while (pool->count < RINGS && !(result = make_ring(&pool->rings[pool->count])))
    pool->count++;
  if (pool->count)
    result = try_ring(&pool->rings[0]);
  if (result)
    ring_pool_free(pool);
  else
    pool->idle = (UINT64_C(1) << pool->count) - 1;
  return result;
}

void ring_pool_free(struct ring_pool *pool) {
  while (pool->count)
    io_uring_queue_exit(&pool->rings[--pool->count]);
  free(pool->rings);
  pool->rings = NULL;
}

/* The lowest idle ring, which is the likeliest to be in the CPU's cache. */
static struct io_uring *take_ring(struct ring_pool *pool) {
  uint64_t idle = atomic_load_explicit(&pool->idle, memory_order_relaxed);
  while (idle)
    if (atomic_compare_exchange_weak(&pool->idle, &idle, idle & (idle - 1)))
      return &pool->rings[__builtin_ctzll(idle)];
  return NULL;
}

static unsigned reap(struct io_uring *ring, struct io *batch) {
  unsigned head, reaped = 0;
  struct io_uring_cqe *completion;
  io_uring_for_each_cqe(ring, head, completion) {
    batch[completion->user_data].result = completion->res;
    reaped++;
  }
  io_uring_cq_advance(ring, reaped);
  return reaped;
}

/* For when io_uring_enter fails. The kernel still uses the buffers of the transfers that it has
 * accepted, so the caller must not get them back until those are over. */
static void wait_without_entering(struct io_uring *ring, struct io *batch, unsigned accepted) {
  while ((accepted -= reap(ring, batch)))
    usleep(PAUSE_MICROSECONDS);
}

void ring_pool_transfer(struct ring_pool *pool, int fd, bool is_write, struct io *batch,
                        size_t count, uint64_t limit) {
  io_set_results(batch, count, 0);
  struct io_uring *ring = count > 1 ? take_ring(pool) : NULL;
  if (!ring)
    return;

  unsigned pending = 0;
  for (size_t next = 0; next < count || pending; pending -= reap(ring, batch)) {
    for (; next < count && pending < RING_DEPTH && io_uring_sq_space_left(ring); next++) {
      const struct io *part = &batch[next];
      if (part->offset >= limit)
        continue;
      struct io_uring_sqe *entry = io_uring_get_sqe(ring);
      io_uring_prep_rw(is_write ? IORING_OP_WRITE : IORING_OP_READ, entry, fd, part->buffer,
                       (unsigned)min_u64(part->length, limit - part->offset), part->offset);
      entry->user_data = next;
      pending++;
    }
    /* While parts are left, wait only to make room for them. */
    unsigned awaited = pending;
    if (next < count)
      awaited = pending < RING_DEPTH ? 0 : SUBMITTED_AT_ONCE;
    int result = io_uring_submit_and_wait(ring, awaited);
    if (result == -EAGAIN || result == -EBUSY || result == -ENOMEM) {
      usleep(PAUSE_MICROSECONDS);
    } else if (result < 0 && result != -EINTR) {
      /* The ring still holds entries that must never run, so it stays out of the pool. */
      wait_without_entering(ring, batch, pending - io_uring_sq_ready(ring));
      return;
    }
  }
  atomic_fetch_or(&pool->idle, UINT64_C(1) << (ring - pool->rings));
}
