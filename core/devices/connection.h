/* One connection to an NBD server: making it, what the server offers on it, and ending it. */
#pragma once

#include <stdbool.h>

#include "core/base/error.h"

struct offer {
  uint64_t size;
  uint32_t least_block, most_block;
  bool is_read_only, can_flush, can_fua, can_trim, can_zero, can_fast_zero, can_extents;
};

struct connection {
  struct nbd_handle *nbd; /* NULL if there is none */
  struct offer offer;
};

/* Gives up at the deadline, or when `cancel_fd` becomes readable. `error` gets only the cause. */
int connection_open(struct connection *connection, const char *uri, uint64_t deadline,
                    int cancel_fd, struct error *error);
/* Says goodbye if the server is listening. */
void connection_close(struct connection *connection);
/* Waits for the socket, `wake_fd` or the deadline. Returns what connection_advance needs. */
int connection_poll(const struct connection *connection, int wake_fd, uint64_t deadline);
/* Sends and receives what the socket allows, and runs the callbacks of finished commands. */
int connection_advance(const struct connection *connection, int events);
bool connection_is_lost(const struct connection *connection);

/* Drops a connection whose server may still be carrying out writes. Returns its socket, with the
 * sending side shut, or -1. */
int connection_abandon(struct connection *connection);
/* Waits until the server closes an abandoned socket, the deadline passes or `cancel_fd` becomes
 * readable. Then resets it, so that nothing still queued is ever delivered. */
void connection_outlast(int socket, uint64_t deadline, int cancel_fd);

/* Whether `fd` became readable before the deadline. */
bool wait_readable(int fd, uint64_t deadline);
