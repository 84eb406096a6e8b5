#include "core/devices/call.h"

#include <errno.h>
#include <libnbd.h>
#include <string.h>

#include "core/base/util.h"

/* A server may take long over each zero or trim. With many at once it could stay silent for so long
 * that the link would count as lost. */
#define CLEARING_DEPTH 4

static bool is_clearing(const struct call *call) {
  return call->verb == VERB_ZERO || call->verb == VERB_TRIM;
}

bool call_is_change(const struct call *call) {
  return call->verb == VERB_WRITE || is_clearing(call);
}

static uint32_t stride_of(const struct call *call, const struct offer *offer) {
  if (call->verb == VERB_EXTENT)
    return UINT32_MAX;
  return call->stride ? call->stride : offer->most_block;
}

static bool is_offered(const struct call *call, const struct offer *offer) {
  switch (call->verb) {
  case VERB_ZERO:
    return offer->can_zero && (offer->can_fast_zero || !(call->zero_flags & ZERO_FAST));
  case VERB_TRIM:
    return offer->can_trim;
  case VERB_EXTENT:
    return offer->can_extents;
  default:
    return true;
  }
}

void call_rewind(struct call *call, const struct offer *offer) {
  bool offered = is_offered(call, offer);
  io_set_results(call->batch, call->count, offered ? 0 : -ENOTSUP);
  call->next_part = offered && call->verb != VERB_FLUSH ? 0 : call->count;
  call->may_have_changed |= call->in_flight != 0;
  call->part_sent = call->in_flight = 0;
  call->extent_length = 0;
  call->was_turned_away = false;
  memset(call->commands, 0, sizeof call->commands);

  /* FUA spares the server from flushing other writes, but costs it a sync for each command. */
  bool is_one_command = call->count == 1 && call->batch->length <= stride_of(call, offer);
  call->uses_fua = call_is_change(call) && offer->can_fua &&
                   (!offer->can_flush || (call->is_durable && is_one_command));
  call->is_flush_due = offered && offer->can_flush &&
                       (call->verb == VERB_FLUSH || (call->is_durable && !call->uses_fua));
}

static void finish_command(struct command *command, int code) {
  struct call *call = command->call;
  call->may_have_changed |= !code && command->part;
  if (code == ESHUTDOWN)
    call->was_turned_away = true;
  if (code && !command->part)
    io_set_results(call->batch, call->count, -code);
  else if (code && !command->part->result)
    command->part->result = -code;
  call->in_flight--;
  command->call = NULL;
}

// NOLINTNEXTLINE(readability-non-const-parameter): libnbd sets the signature
static int on_completion(void *command, int *code) {
  finish_command(command, *code);
  return 1; /* libnbd may forget the command */
}

// NOLINTBEGIN(readability-non-const-parameter): libnbd sets the signature
static int on_extents(void *argument, const char *context, uint64_t offset, uint32_t *entries,
                      size_t count, int *code) {
  // NOLINTEND(readability-non-const-parameter)
  struct call *call = argument;
  if (*code || strcmp(context, LIBNBD_CONTEXT_BASE_ALLOCATION) != 0 ||
      offset != call->batch->offset || count < 2)
    return 0;
  /* A hole that the server does not also call zero may read as anything. */
  call->extent_length = entries[0];
  call->is_hole = entries[1] & LIBNBD_STATE_HOLE && entries[1] & LIBNBD_STATE_ZERO;
  return 0;
}

static int64_t send_piece(struct call *call, struct nbd_handle *nbd, const struct io *part,
                          uint32_t length, nbd_completion_callback done) {
  uint64_t offset = part->offset + call->part_sent;
  uint32_t flags = call->uses_fua ? LIBNBD_CMD_FLAG_FUA : 0;
  switch (call->verb) {
  case VERB_READ:
    return nbd_aio_pread(nbd, (char *)part->buffer + call->part_sent, length, offset, done, 0);
  case VERB_WRITE:
    return nbd_aio_pwrite(nbd, (char *)part->buffer + call->part_sent, length, offset, done, flags);
  case VERB_ZERO:
    flags |= (call->zero_flags & ZERO_MAY_TRIM ? 0 : LIBNBD_CMD_FLAG_NO_HOLE) |
             (call->zero_flags & ZERO_FAST ? LIBNBD_CMD_FLAG_FAST_ZERO : 0);
    return nbd_aio_zero(nbd, length, offset, done, flags);
  case VERB_TRIM:
    return nbd_aio_trim(nbd, length, offset, done, flags);
  default:
    return nbd_aio_block_status(nbd, length, offset,
                                (nbd_extent_callback){.callback = on_extents, .user_data = call},
                                done, LIBNBD_CMD_FLAG_REQ_ONE);
  }
}

/* Sends the next `length` bytes of a part, or without a part the flush. */
static void send_command(struct call *call, struct nbd_handle *nbd, struct io *part,
                         uint32_t length) {
  struct command *command = call->commands;
  while (command->call)
    command++;
  *command = (struct command){call, part};
  call->in_flight++;
  nbd_completion_callback done = {.callback = on_completion, .user_data = command};
  int64_t cookie = part ? send_piece(call, nbd, part, length, done) : nbd_aio_flush(nbd, done, 0);
  if (cookie < 0 && command->call)
    finish_command(command, nbd_get_errno() ? nbd_get_errno() : EIO);
}

static bool has_success(const struct call *call) {
  for (size_t i = 0; i < call->count; i++)
    if (!call->batch[i].result)
      return true;
  return false;
}

bool call_advance(struct call *call, const struct connection *connection) {
  unsigned depth = is_clearing(call) ? CLEARING_DEPTH : CALL_DEPTH;
  uint32_t stride = stride_of(call, &connection->offer);
  while (call->next_part < call->count && call->in_flight < depth) {
    struct io *part = &call->batch[call->next_part];
    uint32_t length = (uint32_t)min_u64(part->length - call->part_sent, stride);
    if (!part->result)
      send_command(call, connection->nbd, part, length);
    call->part_sent += length;
    if (call->part_sent == part->length || part->result) {
      call->next_part++;
      call->part_sent = 0;
    }
  }
  /* A flush covers only what has been answered. */
  if (!call->in_flight && call->is_flush_due) {
    call->is_flush_due = false;
    if (has_success(call))
      send_command(call, connection->nbd, NULL, 0);
  }
  return !call->in_flight;
}
