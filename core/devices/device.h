/* All I/O goes through this table: local disks, remote ones and simulated ones.
 * Every operation may block, may be called from many threads, and allocates nothing.
 *
 * -ENOSPC and -EDQUOT mean that freeing space would help. A local disk that was removed or cut
 * short gives -ENODEV for every change and sync, and for reads of what it has lost. A change that
 * fails may be done in part. tests/unit/test_device_contract.c holds real devices to all this. */
#pragma once

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

/* Any offset, length and buffer within the device is allowed; a device aligns what it must.
 * Callers never have overlapping writes in flight. A part is never a short success. */
struct io {
  void *buffer;
  uint64_t offset;
  uint32_t length;
  int result; /* 0 or a negative errno */
};

enum zero_flags {
  ZERO_MAY_TRIM = 1, /* the range may be deallocated */
  ZERO_FAST = 2,     /* -ENOTSUP, with nothing changed, rather than write zeroes out */
};

#define MOST_PARTITIONS 12

/* What is made on a disk. */
struct survey {
  char uuid[64]; /* of its filesystem, volume or partition table; empty if it has none */
  size_t partitions;
  uint64_t partition_offsets[MOST_PARTITIONS];
};

struct device;

struct device_ops {
  /* These start the whole batch in order, and return when every part has its result. */
  void (*read)(struct device *device, struct io *batch, size_t count);
  /* `durable` is only asked of a remote device: the batch is on stable storage at return. */
  void (*write)(struct device *device, struct io *batch, size_t count, bool durable);
  /* Makes durable all that had completed before the call. If any change since the last sync may
   * have been lost, this fails, once. */
  int (*sync)(struct device *device);
  /* On a remote device, this and `discard` are durable at return. */
  int (*zero)(struct device *device, uint64_t offset, uint64_t length, unsigned flags);
  /* A hint, which succeeds where it is not supported. NBD and ATA promise nothing about the range
   * afterwards: until it is written again it may read as anything, and differently each time. */
  int (*discard)(struct device *device, uint64_t offset, uint64_t length);
  /* The length, from 1 to `length`, of the run at `offset` that is all hole (reads as zero) or all
   * data. When in doubt it is data. */
  uint64_t (*extent)(struct device *device, uint64_t offset, uint64_t length, bool *is_hole);
  /* May be NULL. Fills in what it can tell. Never called while serving, and may allocate. */
  void (*survey)(struct device *device, struct survey *survey);
  /* May be NULL. From now on, fail rather than wait for a lost link. */
  void (*stop_waiting)(struct device *device);
  void (*close)(struct device *device);
};

struct device {
  const struct device_ops *ops;
  const char *name; /* for messages */
  uint64_t size;
  bool is_remote; /* a lost link takes unsynced writes with it */
  /* An image file that keeps its space. A discard frees nothing there, and slows the next write. */
  bool is_preallocated;
};

static inline void io_set_results(struct io *batch, size_t count, int result) {
  for (size_t i = 0; i < count; i++)
    batch[i].result = result;
}

/* Each returns the first failure in the batch, or 0. */
static inline int io_failure(const struct io *batch, size_t count) {
  for (size_t i = 0; i < count; i++)
    if (batch[i].result)
      return batch[i].result;
  return 0;
}

static inline int device_read_batch(struct device *device, struct io *batch, size_t count) {
  if (count)
    device->ops->read(device, batch, count);
  return io_failure(batch, count);
}

static inline int device_write_batch(struct device *device, struct io *batch, size_t count) {
  if (count)
    device->ops->write(device, batch, count, false);
  return io_failure(batch, count);
}

static inline int device_read(struct device *device, void *buffer, uint32_t length,
                              uint64_t offset) {
  return device_read_batch(device, &(struct io){buffer, offset, length, 0}, 1);
}

static inline int device_write(struct device *device, void *buffer, uint32_t length,
                               uint64_t offset) {
  return device_write_batch(device, &(struct io){buffer, offset, length, 0}, 1);
}

static inline int device_sync(struct device *device) {
  return device->ops->sync(device);
}

/* A marker is a small durable note, kept off both disks, that a cache's HDD was written while its
 * SSD was out of service. Each call returns once its change is durable. */
struct marker_store {
  /* -ENOENT if there is none. */
  int (*load)(struct marker_store *store, uint64_t cache_id, uint32_t *value);
  /* Replaces the old value atomically. */
  int (*save)(struct marker_store *store, uint64_t cache_id, uint32_t value);
  int (*remove)(struct marker_store *store, uint64_t cache_id);
};
