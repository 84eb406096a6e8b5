/* Fits any range to a device that only takes whole units, by reading, changing and writing back
 * the units at its edges. Also the one place that checks bounds and refuses changes to a reader. */
#pragma once

#include <pthread.h>

#include "core/devices/device.h"

#define LARGEST_UNIT (64 * 1024)
#define ALIGNER_LANES 8

enum transfer { TRANSFER_READ, TRANSFER_WRITE, TRANSFER_DURABLE_WRITE };

static inline enum transfer write_transfer(bool durable) {
  return durable ? TRANSFER_DURABLE_WRITE : TRANSFER_WRITE;
}

/* The device's side. Transfers start at a multiple of `unit`, and end at one or at the device's
 * end. Ranges to zero or discard are whole multiples of `clear_unit`. None is empty. */
struct aligned_ops {
  void (*transfer)(struct device *device, enum transfer transfer, struct io *batch, size_t count);
  /* -ENOTSUP has the zeroes written out instead. */
  int (*zero)(struct device *device, uint64_t offset, uint64_t length, unsigned flags);
  int (*discard)(struct device *device, uint64_t offset, uint64_t length);
};

struct aligned_device {
  struct device device;
  const struct aligned_ops *ops;
  /* Powers of two up to LARGEST_UNIT. `buffer_unit` is at most 4096. */
  uint32_t unit, clear_unit, buffer_unit;
  bool is_read_only;

  /* A unit always takes the same lane, so two writes into it cannot undo each other. */
  pthread_mutex_t lanes[ALIGNER_LANES];
  char *lane_buffers;
};

int aligned_init(struct aligned_device *aligned);
void aligned_free(struct aligned_device *aligned);

/* For the `struct device_ops` of a device that starts with a `struct aligned_device`. */
void aligned_read(struct device *device, struct io *batch, size_t count);
void aligned_write(struct device *device, struct io *batch, size_t count, bool durable);
int aligned_zero(struct device *device, uint64_t offset, uint64_t length, unsigned flags);
int aligned_discard(struct device *device, uint64_t offset, uint64_t length);
