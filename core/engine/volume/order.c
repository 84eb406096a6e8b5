/* Keeps the writes of a long stream in order on their way to the HDD.
 *
 * A client sends them in order, but they are served by several threads, which overtake each other.
 * A drive that has begun a later write needs a turn of the platter to go back for an earlier one.
 * So the writes queue up here, and one thread sends several at once. */
#include "core/engine/volume/private.h"

#define MOST_AT_ONCE 32
/* This many follow without waiting for the batch before them, so that the drive never runs dry. */
#define FULL_BATCH 8
#define LONGEST_WAIT (50 * MILLISECOND)

/* Writes queue only while many come out of order. So a stream that has real gaps, or that nothing
 * disturbs, is not slowed. */
#define MOST_PATIENCE 128
#define GAINED_BY_DISORDER 8
#define LOST_BY_A_VAIN_WAIT 32

struct queued_write {
  struct io io;
  enum { WAITING, TAKEN, WRITTEN, FAILED } state;
  struct queued_write *next;
};

static bool is_near(uint64_t lower, uint64_t higher, const struct io *io) {
  return lower <= higher && higher - lower <= (uint64_t)MOST_AT_ONCE * io->length;
}

/* The link to the queued write at this offset, or else the link at the queue's end. */
static struct queued_write **find(struct order *order, uint64_t offset) {
  struct queued_write **link = &order->queue;
  while (*link && (*link)->io.offset != offset)
    link = &(*link)->next;
  return link;
}

static struct queued_write *take(struct order *order, uint64_t offset) {
  struct queued_write **link = find(order, offset), *found = *link;
  if (found) {
    *link = found->next;
    found->state = TAKEN;
  }
  return found;
}

static bool has_turn(struct order *order, const struct queued_write *write) {
  if (write->io.offset != order->end)
    return write->io.offset < order->end;
  for (int count = 1; order->batches && write && count < FULL_BATCH; count++)
    write = *find(order, write->io.offset + write->io.length);
  return write;
}

/* Returns whether another thread has written it. */
static bool wait_for_turn(struct volume *volume, const struct io *io) {
  struct order *order = &volume->order;
  struct queued_write self = {*io, WAITING, order->queue};
  order->queue = &self;
  condition_broadcast(&order->changed);
  uint64_t deadline = clock_now() + LONGEST_WAIT;
  while (self.state == WAITING && !has_turn(order, &self) && clock_now() < deadline)
    condition_wait(&order->changed, &volume->common->mutex, deadline);
  while (self.state == TAKEN)
    condition_wait(&order->changed, &volume->common->mutex, NEVER);
  if (self.state == WAITING && io->offset > order->end)
    order->patience -= (uint32_t)min_u64(order->patience, LOST_BY_A_VAIN_WAIT);
  if (self.state == WAITING)
    take(order, io->offset);
  return self.state == WRITTEN;
}

static void note_arrival(struct order *order, const struct io *io) {
  if (io->offset < order->latest && is_near(io->offset, order->latest, io))
    order->patience = (uint32_t)min_u64(order->patience + GAINED_BY_DISORDER, MOST_PATIENCE);
  else
    order->patience -= order->patience != 0;
  order->latest = io->offset;
}

/* After a failure each write is sent again alone, so that it fails only for its own sectors. */
int volume_write_in_order(struct volume *volume, struct io *io) {
  struct order *order = &volume->order;
  note_arrival(order, io);
  if (order->patience && !volume->view.is_remote && is_near(order->end, io->offset, io) &&
      wait_for_turn(volume, io))
    return 0;
  struct queued_write *followers[MOST_AT_ONCE];
  struct io batch[MOST_AT_ONCE + 1] = {*io};
  size_t count = 0;
  uint64_t end = io->offset + io->length;
  for (; count < MOST_AT_ONCE && (followers[count] = take(order, end)); count++) {
    batch[count + 1] = followers[count]->io;
    end += batch[count + 1].length;
  }
  order->end = is_near(end, order->end, io) ? order->end : end;

  order->batches++;
  int result = volume_write(volume, batch, count + 1, BY_CLIENT);
  order->batches--;
  for (size_t i = 0; i < count; i++)
    followers[i]->state = result ? FAILED : WRITTEN;
  if (count || order->queue)
    condition_broadcast(&order->changed);
  return result && count ? volume_write(volume, io, 1, BY_CLIENT) : result;
}
