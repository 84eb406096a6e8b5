/* One caller's request to an NBD server, cut into the commands that the server takes.
 * A call succeeds on one connection as a whole, or starts again on the next. */
#pragma once

#include "core/devices/connection.h"
#include "core/devices/device.h"

#define CALL_DEPTH 64

enum verb { VERB_READ, VERB_WRITE, VERB_ZERO, VERB_TRIM, VERB_FLUSH, VERB_EXTENT };

struct command {
  struct call *call; /* NULL while it is free */
  struct io *part;   /* NULL for the flush, whose result is that of every part */
};

struct call {
  enum verb verb;
  struct io *batch; /* one empty part for a flush; buffers only for reads and writes */
  size_t count;
  bool is_durable;
  unsigned zero_flags;
  /* For zero and trim: the most bytes in one command, or 0 for the server's largest block. */
  uint32_t stride;

  /* Results, beside those in the batch. */
  uint64_t extent_length;
  bool is_hole;
  bool was_turned_away;  /* the server is shutting down */
  bool may_have_changed; /* a command succeeded, or was in flight when a connection was lost */

  /* Progress on the present connection. */
  size_t next_part;
  uint32_t part_sent;
  bool is_flush_due, uses_fua;
  unsigned in_flight;
  struct command commands[CALL_DEPTH];
};

bool call_is_change(const struct call *call);
/* Readies the call for a connection. */
void call_rewind(struct call *call, const struct offer *offer);
/* Sends what may be sent now, and returns whether the call is over. */
bool call_advance(struct call *call, const struct connection *connection);
