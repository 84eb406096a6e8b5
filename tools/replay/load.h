/* The requests to replay, from a block trace or from a recording of a real load. */
#pragma once

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

enum verb { VERB_READ, VERB_WRITE, VERB_ZERO, VERB_TRIM, VERB_FLUSH, VERBS };

struct request {
  enum verb verb;
  uint64_t offset;
  uint32_t length;
  bool fua;
  unsigned zero_flags;
  /* A recording keeps its overlap. `answer` is the place of the request's answer among all answers.
   * The request is sent once the first `after` answers have come, and then `pause` nanoseconds have
   * passed. A trace has 0 for both, so that only the depth holds its requests back. */
  size_t answer, after;
  uint64_t pause;
};

struct load {
  struct request *requests;
  size_t count, room;
  uint64_t disk_size;
};

/* Returns a new last request, all zero. */
struct request *load_append(struct load *load);
/* In whole pages of 4 KiB, of reads and writes. */
uint64_t load_touched_bytes(const struct load *load);

/* These take the first `limit` requests, and end the program if the input is bad. */
void load_trace(struct load *load, const char *path, uint64_t limit);
/* A recording is the output of nbdkit's log filter. */
void load_recording(struct load *load, const char *path, uint64_t limit);
