/* The two models as devices that take virtual time, and an account of what they were asked. */
#pragma once

#include <stdio.h>

#include "core/devices/device.h"
#include "tools/replay/drive.h"

#define MOST_CAUSES 16

struct tally {
  uint64_t count, bytes;
  double seconds; /* of the HDD */
};

/* What the threads of one name have asked of the disks. */
struct cause {
  char thread[24];
  struct tally hdd_reads, hdd_writes, ssd_writes;
};

struct account {
  struct cause total, causes[MOST_CAUSES]; /* unused causes have no name */
  uint64_t hdd_syncs, ssd_syncs, discarded_bytes;
  uint64_t flash_bytes, moved_bytes; /* as in struct flash */
  /* May be NULL. Gets a line for each operation: time, thread, disk, verb, offset, length and cost.
   * The cost is in milliseconds for the HDD, and in bytes written to the flash for the SSD. */
  FILE *log;
};
extern struct account account;

/* It stores nothing, reads as stamp_sectors has it, and ignores discards. */
struct device *modelled_hdd(uint64_t size, enum drive_model model);
/* It gives back what was written, and zeroes where it was discarded. */
struct device *modelled_ssd(uint64_t size);
