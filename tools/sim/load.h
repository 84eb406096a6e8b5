/* A trace or a workload, read once and kept in compact form. Sizes in percent need its totals
 * before any run starts, and standard input cannot be read twice. A long one goes to a temporary
 * file. */
#pragma once

#include "tools/sim/settings.h"

/* A request in blocks. */
struct extent {
  uint64_t first;
  uint32_t count;
  uint16_t disk;
  bool is_write;
};

#define LOAD_BATCH 4096

struct load {
  const char *format; /* NULL for a generated workload */
  uint64_t requests, accesses, read_accesses, distinct_blocks;
  uint32_t disk_count;
  uint64_t disk_blocks; /* of all disks, laid end to end */

  uint64_t *disk_starts;
  int spill;           /* the file with the first `spilled` requests, or -1 */
  uint64_t spilled;    /* a multiple of LOAD_BATCH */
  struct extent *tail; /* the rest */
};

/* Logs the notes of the trace's reader. Call load_free whatever the result. */
int load_read(struct load *load, const struct settings *settings, const struct logger *logger,
              struct error *error);
void load_free(struct load *load);

/* One pass over a load; several can run at once. Start with {.load = load}. */
struct load_cursor {
  const struct load *load;
  uint64_t position;
  struct extent batch[LOAD_BATCH]; /* `first` counts from the start of the first disk */
};

/* Returns how many requests `batch` now holds, 0 at the end, or a negative errno. */
int load_next_batch(struct load_cursor *cursor, struct error *error);
