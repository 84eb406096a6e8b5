#include "core/devices/align.h"

#include <errno.h>
#include <stdlib.h>
#include <string.h>

#include "core/base/util.h"

#define PARTS_AT_ONCE 256
#define ZERO_PARTS_AT_ONCE 64

int aligned_init(struct aligned_device *aligned) {
  aligned->lane_buffers = aligned_alloc(4096, (size_t)ALIGNER_LANES * LARGEST_UNIT);
  if (!aligned->lane_buffers)
    return -ENOMEM;
  for (size_t i = 0; i < ALIGNER_LANES; i++)
    pthread_mutex_init(&aligned->lanes[i], NULL);
  return 0;
}

void aligned_free(struct aligned_device *aligned) {
  free(aligned->lane_buffers);
}

static int refusal(const struct aligned_device *aligned, bool is_change, uint64_t offset,
                   uint64_t length) {
  if (is_change && aligned->is_read_only)
    return -EROFS;
  return offset > aligned->device.size || length > aligned->device.size - offset ? -EIO : 0;
}

/* The run of whole units within a part that the device can take straight from the part's buffer.
 * If there is none, it is empty and lies at the part's end. */
static struct io middle_of(const struct aligned_device *aligned, const struct io *part) {
  uint64_t mask = aligned->unit - 1, part_end = part->offset + part->length;
  uint64_t start = (part->offset + mask) & ~mask;
  uint64_t end = part_end == aligned->device.size ? part_end : part_end & ~mask;
  uintptr_t address = (uintptr_t)part->buffer + (start - part->offset);
  if (start >= end || address & (aligned->buffer_unit - 1))
    return (struct io){.offset = part_end};
  return (struct io){(char *)part->buffer + (start - part->offset), start, (uint32_t)(end - start),
                     0};
}

static int transfer_one(struct aligned_device *aligned, enum transfer transfer, struct io io) {
  aligned->ops->transfer(&aligned->device, transfer, &io, 1);
  return io.result;
}

/* Moves a piece of one unit, or some whole units, through a lane's buffer. */
static int bounce(struct aligned_device *aligned, enum transfer transfer, char *data,
                  uint64_t offset, uint64_t length) {
  uint64_t start = round_down(offset, aligned->unit);
  uint64_t end = min_u64(round_up(offset + length, aligned->unit), aligned->device.size);
  size_t lane = start / aligned->unit % ALIGNER_LANES;
  char *buffer = aligned->lane_buffers + lane * LARGEST_UNIT;
  struct io whole = {buffer, start, (uint32_t)(end - start), 0};

  pthread_mutex_lock(&aligned->lanes[lane]);
  int result = 0;
  if (transfer == TRANSFER_READ || length < whole.length)
    result = transfer_one(aligned, TRANSFER_READ, whole);
  if (!result && transfer == TRANSFER_READ) {
    memcpy(data, buffer + (offset - start), length);
  } else if (!result) {
    memcpy(buffer + (offset - start), data, length);
    result = transfer_one(aligned, transfer, whole);
  }
  pthread_mutex_unlock(&aligned->lanes[lane]);
  return result;
}

static void bounce_range(struct aligned_device *aligned, enum transfer transfer, struct io *part,
                         uint64_t offset, uint64_t end) {
  while (offset < end && !part->result) {
    uint64_t into_unit = offset % aligned->unit, length = end - offset;
    if (into_unit || length < aligned->unit)
      length = min_u64(length, aligned->unit - into_unit);
    else
      length = min_u64(round_down(length, aligned->unit), LARGEST_UNIT);
    char *data = (char *)part->buffer + (offset - part->offset);
    part->result = bounce(aligned, transfer, data, offset, length);
    offset += length;
  }
}

/* The middles go to the device as one batch, and the edges follow one by one. */
static void transfer_in_pieces(struct aligned_device *aligned, enum transfer transfer,
                               struct io *batch, size_t count) {
  struct io middles[PARTS_AT_ONCE];
  size_t middle_count = 0;
  for (struct io *part = batch; part < batch + count; part++) {
    part->result = refusal(aligned, transfer != TRANSFER_READ, part->offset, part->length);
    struct io middle = middle_of(aligned, part);
    if (!part->result && middle.length)
      middles[middle_count++] = middle;
  }
  if (middle_count)
    aligned->ops->transfer(&aligned->device, transfer, middles, middle_count);

  size_t next = 0;
  for (struct io *part = batch; part < batch + count; part++) {
    struct io middle = middle_of(aligned, part);
    if (!part->result && middle.length)
      part->result = middles[next++].result;
    bounce_range(aligned, transfer, part, part->offset, middle.offset);
    bounce_range(aligned, transfer, part, middle.offset + middle.length,
                 part->offset + part->length);
  }
}

static bool fits(const struct aligned_device *aligned, enum transfer transfer,
                 const struct io *part) {
  return part->length && !refusal(aligned, transfer != TRANSFER_READ, part->offset, part->length) &&
         middle_of(aligned, part).length == part->length;
}

static void transfer_batch(struct aligned_device *aligned, enum transfer transfer, struct io *batch,
                           size_t count) {
  size_t fitting = 0;
  while (fitting < count && fits(aligned, transfer, &batch[fitting]))
    fitting++;
  if (count && fitting == count) {
    aligned->ops->transfer(&aligned->device, transfer, batch, count);
    return;
  }
  for (size_t done = 0; done < count; done += PARTS_AT_ONCE)
    transfer_in_pieces(aligned, transfer, batch + done, min_u64(count - done, PARTS_AT_ONCE));
}

void aligned_read(struct device *device, struct io *batch, size_t count) {
  transfer_batch((struct aligned_device *)device, TRANSFER_READ, batch, count);
}

void aligned_write(struct device *device, struct io *batch, size_t count, bool durable) {
  transfer_batch((struct aligned_device *)device, write_transfer(durable), batch, count);
}

/* A remote device's zeroes are always durable, so that a lost link cannot take them back. */
static int write_zeroes(struct device *device, uint64_t offset, uint64_t end) {
  static _Alignas(4096) char zeroes[2 * LARGEST_UNIT];
  int result = 0;
  while (offset < end && !result) {
    struct io batch[ZERO_PARTS_AT_ONCE];
    size_t count = 0;
    for (; offset < end && count < COUNT_OF(batch); count++) {
      uint64_t phase = offset % sizeof zeroes;
      uint64_t length = min_u64(end - offset, sizeof zeroes - phase);
      batch[count] = (struct io){zeroes + phase, offset, (uint32_t)length, 0};
      offset += length;
    }
    aligned_write(device, batch, count, device->is_remote);
    result = io_failure(batch, count);
  }
  return result;
}

int aligned_zero(struct device *device, uint64_t offset, uint64_t length, unsigned flags) {
  struct aligned_device *aligned = (struct aligned_device *)device;
  int result = refusal(aligned, true, offset, length);
  if (result)
    return result;
  uint64_t start = round_up(offset, aligned->clear_unit);
  uint64_t end = round_down(offset + length, aligned->clear_unit);
  if (start >= end)
    return write_zeroes(device, offset, offset + length);

  /* The middle goes first, since a fast zero that is refused must have changed nothing. */
  result = aligned->ops->zero(device, start, end - start, flags);
  if (result == -ENOTSUP && !(flags & ZERO_FAST))
    return write_zeroes(device, offset, offset + length);
  if (!result)
    result = write_zeroes(device, offset, start);
  return result ? result : write_zeroes(device, end, offset + length);
}

int aligned_discard(struct device *device, uint64_t offset, uint64_t length) {
  struct aligned_device *aligned = (struct aligned_device *)device;
  int result = refusal(aligned, true, offset, length);
  uint64_t start = round_up(offset, aligned->clear_unit);
  uint64_t end = round_down(offset + length, aligned->clear_unit);
  if (!result && start < end)
    result = aligned->ops->discard(device, start, end - start);
  return result == -ENOTSUP ? 0 : result;
}
