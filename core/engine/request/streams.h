/* Recognises sequential streams among interleaved and slightly reordered requests. No lock. */
#pragma once

#include "policies/policy.h"

#define REORDERED_REQUESTS 32 /* how far a request may overtake its stream */
#define TRACKED_STREAMS 32
#define PAST_STREAMS 512

/* A run of bytes that consecutive requests covered without a gap. */
struct stream {
  uint64_t start, end;
  uint64_t streamed; /* by all long streams, when this one last grew */
};

struct stream_table {
  struct stream at[TRACKED_STREAMS];
  uint64_t expires[TRACKED_STREAMS]; /* in requests; the earliest is replaced */
  uint64_t requests;
};

struct streams {
  struct stream_table tables[2];    /* by enum access */
  struct stream past[PAST_STREAMS]; /* a ring of the long ones that were replaced */
  uint64_t past_count, streamed;
};

struct stream_place {
  uint64_t behind;   /* bytes of the stream that came before this request */
  bool continues;    /* it starts exactly where an earlier request ended */
  uint64_t retraced; /* the length of an earlier stream that covered these bytes, or 0 */
};

struct stream_place streams_note(struct streams *streams, enum access access, uint64_t offset,
                                 uint64_t length);
/* A slower search for `retraced`, among past streams and, for a read, those that wrote. It gives
 * the size that a cache would have needed to keep that stream until now, or 0. */
uint64_t streams_recall(const struct streams *streams, enum access access, uint64_t offset,
                        uint64_t length);
