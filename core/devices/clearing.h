/* Zeroes and discards ranges of a file or a block device without writing them out. */
#pragma once

#include <stdatomic.h>
#include <sys/stat.h>

#include "core/devices/device.h"

struct clearer {
  int fd;
  bool is_block;
  atomic_bool is_preallocated;   /* a file whose space must not be given back */
  bool is_buffered;              /* writes wait in the page cache */
  atomic_bool is_known_to_punch; /* a block device that says it zeroes quickly, and never refused */
};

void clearer_init(struct clearer *clearer, int fd, const struct stat *file, bool is_buffered);

/* As a device's `zero` and `discard`, for whole sectors. -ENOTSUP means that the system cannot do
 * it, and that nothing has changed. */
int clearer_zero(struct clearer *clearer, uint64_t offset, uint64_t length, unsigned flags);
int clearer_discard(struct clearer *clearer, uint64_t offset, uint64_t length);
