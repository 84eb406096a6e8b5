#include "core/devices/connection.h"

#include <errno.h>
#include <fcntl.h>
#include <libnbd.h>
#include <limits.h>
#include <poll.h>
#include <string.h>
#include <sys/socket.h>
#include <unistd.h>

#include "core/base/platform.h"
#include "core/base/util.h"

/* The protocol's advice for servers that state no limits. */
#define USUAL_LEAST_BLOCK 512
#define USUAL_MOST_BLOCK (32 * MIB)

/* The events on `fd`. A negative descriptor is ignored. */
static int poll_until(int fd, int events, int wake_fd, uint64_t deadline) {
  struct pollfd watched[] = {{fd, (short)events, 0}, {wake_fd, POLLIN, 0}};
  uint64_t now = clock_now();
  uint64_t milliseconds = deadline > now ? (deadline - now) / MILLISECOND + 1 : 0;
  poll(watched, COUNT_OF(watched), (int)min_u64(milliseconds, INT_MAX));
  return watched[0].revents;
}

bool wait_readable(int fd, uint64_t deadline) {
  while (!poll_until(fd, POLLIN, -1, deadline))
    if (clock_now() >= deadline)
      return false;
  return true;
}

int connection_poll(const struct connection *connection, int wake_fd, uint64_t deadline) {
  unsigned direction = nbd_aio_get_direction(connection->nbd);
  int events = (direction & LIBNBD_AIO_DIRECTION_READ ? POLLIN : 0) |
               (direction & LIBNBD_AIO_DIRECTION_WRITE ? POLLOUT : 0);
  return poll_until(nbd_aio_get_fd(connection->nbd), events, wake_fd, deadline);
}

int connection_advance(const struct connection *connection, int events) {
  unsigned direction = nbd_aio_get_direction(connection->nbd);
  /* After an error or a hang-up, either call finds out which. */
  if (events & ~POLLOUT && direction & LIBNBD_AIO_DIRECTION_READ)
    return nbd_aio_notify_read(connection->nbd);
  return events ? nbd_aio_notify_write(connection->nbd) : 0;
}

bool connection_is_lost(const struct connection *connection) {
  return nbd_aio_is_dead(connection->nbd) || nbd_aio_is_closed(connection->nbd);
}

static int libnbd_failure(struct error *error) {
  const char *text = nbd_get_error();
  if (!text)
    return fail(error, ECONNRESET, "the server closed the connection");
  /* Leave out the name of libnbd's function. */
  const char *cause = strncmp(text, "nbd_", 4) ? NULL : strstr(text, ": ");
  return fail(error, nbd_get_errno() ? nbd_get_errno() : EIO, "%s", cause ? cause + 2 : text);
}

static int shake_hands(struct connection *connection, const char *uri, uint64_t deadline,
                       int cancel_fd, struct error *error) {
  struct nbd_handle *nbd = connection->nbd;
  /* An export may end within a block, and then only an unaligned request reaches its end. */
  if (nbd_set_strict_mode(nbd, nbd_get_strict_mode(nbd) & ~LIBNBD_STRICT_ALIGN) ||
      nbd_set_uri_allow_local_file(nbd, true) ||
      nbd_add_meta_context(nbd, LIBNBD_CONTEXT_BASE_ALLOCATION) || nbd_aio_connect_uri(nbd, uri))
    return libnbd_failure(error);
  while (nbd_aio_is_connecting(nbd)) {
    if (clock_now() >= deadline || wait_readable(cancel_fd, 0))
      return fail(error, ETIMEDOUT, "the server does not answer, or is busy with another client");
    if (connection_advance(connection, connection_poll(connection, cancel_fd, deadline)))
      return libnbd_failure(error);
  }
  return nbd_aio_is_ready(nbd) ? 0 : libnbd_failure(error);
}

static int learn_offer(struct connection *connection, struct error *error) {
  struct nbd_handle *nbd = connection->nbd;
  int64_t size = nbd_get_size(nbd);
  if (size < 0)
    return libnbd_failure(error);
  int64_t least = nbd_get_block_size(nbd, LIBNBD_SIZE_MINIMUM);
  int64_t most = nbd_get_block_size(nbd, LIBNBD_SIZE_MAXIMUM);
  /* libnbd drops limits that break the protocol, so `least` is a power of two up to 64 KiB. */
  uint64_t least_block = least > 0 ? (uint64_t)least : USUAL_LEAST_BLOCK;
  uint64_t most_block = most > 0 ? (uint64_t)most : USUAL_MOST_BLOCK;
  most_block = round_down(clamp_u64(most_block, least_block, USUAL_MOST_BLOCK), least_block);
  connection->offer = (struct offer){
      .size = (uint64_t)size,
      .least_block = (uint32_t)least_block,
      .most_block = (uint32_t)most_block,
      .is_read_only = nbd_is_read_only(nbd) != 0,
      .can_flush = nbd_can_flush(nbd) > 0,
      .can_fua = nbd_can_fua(nbd) > 0,
      .can_trim = nbd_can_trim(nbd) > 0,
      .can_zero = nbd_can_zero(nbd) > 0,
      .can_fast_zero = nbd_can_fast_zero(nbd) > 0,
      .can_extents = nbd_can_meta_context(nbd, LIBNBD_CONTEXT_BASE_ALLOCATION) > 0,
  };
  return 0;
}

int connection_open(struct connection *connection, const char *uri, uint64_t deadline,
                    int cancel_fd, struct error *error) {
  connection->nbd = nbd_create();
  if (!connection->nbd)
    return libnbd_failure(error);
  int result = shake_hands(connection, uri, deadline, cancel_fd, error);
  if (!result)
    result = learn_offer(connection, error);
  if (result)
    connection_close(connection);
  return result;
}

void connection_close(struct connection *connection) {
  if (!connection->nbd)
    return;
  if (nbd_aio_is_ready(connection->nbd))
    nbd_aio_disconnect(connection->nbd, 0);
  nbd_close(connection->nbd);
  connection->nbd = NULL;
}

int connection_abandon(struct connection *connection) {
  int socket = -1;
  if (!connection_is_lost(connection))
    socket = fcntl(nbd_aio_get_fd(connection->nbd), F_DUPFD_CLOEXEC, 0);
  if (socket >= 0)
    shutdown(socket, SHUT_WR);
  nbd_close(connection->nbd);
  connection->nbd = NULL;
  return socket;
}

void connection_outlast(int socket, uint64_t deadline, int cancel_fd) {
  char replies[4096];
  while (clock_now() < deadline && !wait_readable(cancel_fd, 0)) {
    poll_until(socket, POLLIN, cancel_fd, deadline);
    ssize_t received = recv(socket, replies, sizeof replies, MSG_DONTWAIT);
    if (received == 0 || (received < 0 && errno != EAGAIN && errno != EINTR))
      break;
  }
  setsockopt(socket, SOL_SOCKET, SO_LINGER, &(struct linger){.l_onoff = 1}, sizeof(struct linger));
  close(socket);
}
