#include "core/devices/link.h"

#include <inttypes.h>
#include <stdlib.h>
#include <string.h>
#include <sys/eventfd.h>
#include <sys/queue.h>
#include <unistd.h>

#include "core/base/platform.h"
#include "core/base/util.h"
#include "core/devices/uri.h"

#define HANDSHAKE_LIMIT (10 * SECOND)
#define LEAST_SILENCE (2 * SECOND)
#define LEAST_WAIT SECOND /* time to replace a connection that was lost while idle */
#define FIRST_PAUSE (20 * MILLISECOND)
#define LONGEST_PAUSE SECOND

struct waiter {
  TAILQ_ENTRY(waiter) queue;
  struct call *call;
  struct condition woken;
  /* Set by the first outage that the call meets, or a link that keeps dropping would hold it for
   * ever. */
  uint64_t deadline;
  uint64_t covered_writes; /* `writes` when it was started */
  bool is_started, is_over;
};

struct link {
  const char *name;
  struct anchored_uri uri;
  struct logger logger;
  struct offer first_offer;
  bool is_read_only;
  uint64_t timeout;
  int wake_fd;  /* tells the driver that there is more to do */
  int close_fd; /* ends the dialler */

  struct mutex mutex; /* guards the rest */
  TAILQ_HEAD(, waiter) waiters;
  struct connection connection; /* only the driver uses it */
  bool has_driver, is_stopping;
  uint64_t quiet_since; /* while calls are in flight: the server's last sign of life */

  /* `writes` counts the calls that left unflushed data on the server, and `settled_writes` those
   * whose data has since been flushed or lost. */
  uint64_t writes, settled_writes;
  bool has_lost_writes, has_flushed;

  /* An outage. The dialler owns the last two while it runs. */
  uint64_t give_up_at;
  struct thread *dialler;
  pid_t dialler_process;
  int abandoned_socket;
  uint64_t pause; /* before the next attempt; grows until a call is answered */
};

/* How long a server that owes replies may say nothing. Half the timeout is kept for reconnecting.
 */
static uint64_t silence_limit(const struct link *link) {
  return link->is_stopping ? LEAST_SILENCE : max_u64(link->timeout / 2, LEAST_SILENCE);
}

static void wake_all(struct link *link) {
  struct waiter *waiter;
  TAILQ_FOREACH(waiter, &link->waiters, queue) {
    condition_broadcast(&waiter->woken);
  }
}

/* ---- Outages ---- */

static int check_offer(const struct link *link, const struct offer *offer, struct error *error) {
  const struct offer *first = &link->first_offer;
  if (offer->size != first->size)
    return fail(error, EXDEV,
                "it now has %" PRIu64 " bytes, not %" PRIu64
                "; serve the same disk again, or restart the cache if it was resized",
                offer->size, first->size);
  if (offer->is_read_only && !link->is_read_only)
    return fail(error, EROFS, "it is now read-only; serve it writable");
  if (offer->least_block > first->least_block || offer->can_flush < first->can_flush)
    return fail(error, EPROTO,
                "it now takes larger blocks only, or no flushes; serve it as before, or restart "
                "the cache");
  return 0;
}

static bool dial_until_connected(struct link *link, struct connection *connection) {
  struct error cause, logged = {""};
  while (!wait_readable(link->close_fd, clock_now() + link->pause)) {
    link->pause = clamp_u64(2 * link->pause, FIRST_PAUSE, LONGEST_PAUSE);
    if (!connection_open(connection, link->uri.text, clock_now() + HANDSHAKE_LIMIT, link->close_fd,
                         &cause) &&
        !check_offer(link, &connection->offer, &cause))
      return true;
    connection_close(connection);
    if (strcmp(cause.text, logged.text) != 0)
      log_line(&link->logger, LOG_TROUBLE, "still retrying the HDD %s: %s", link->name, cause.text);
    logged = cause;
  }
  return false;
}

static void run_dialler(void *argument) {
  struct link *link = argument;
  struct connection connection = {0};
  bool is_connected = dial_until_connected(link, &connection);
  /* A write that the server still holds from the old connection could land on top of a newer one.
   * Now that the server is running, give it time to finish with that connection. */
  if (link->abandoned_socket >= 0)
    connection_outlast(link->abandoned_socket,
                       clock_now() + max_u64(link->timeout / 4, LEAST_SILENCE / 4), link->close_fd);
  link->abandoned_socket = -1;
  if (!is_connected)
    return;
  log_line(&link->logger, LOG_NOTE, "the link to the HDD %s is back", link->name);
  mutex_lock(&link->mutex);
  link->connection = connection;
  wake_all(link);
  mutex_unlock(&link->mutex);
}

/* A dialler that was started before a fork does not exist in the child. */
static bool has_dialler(const struct link *link) {
  return link->dialler && link->dialler_process == getpid();
}

static void join_dialler(struct link *link) {
  if (has_dialler(link))
    thread_join(link->dialler);
  link->dialler = NULL;
}

static void start_dialler(struct link *link) {
  if (has_dialler(link))
    return;
  link->dialler = thread_start("hybrid-dial", run_dialler, link);
  link->dialler_process = getpid();
}

static void lose_connection(struct link *link, const char *cause, uint64_t since) {
  log_line(&link->logger, LOG_TROUBLE, "lost the link to the HDD %s: %s; reconnecting", link->name,
           cause);
  link->give_up_at = max_u64(since + link->timeout, clock_now() + LEAST_WAIT);
  link->has_lost_writes |= link->writes > link->settled_writes;
  link->settled_writes = link->writes;

  bool was_changing = false;
  struct waiter *waiter;
  TAILQ_FOREACH(waiter, &link->waiters, queue) {
    if (waiter->is_started && call_is_change(waiter->call)) {
      was_changing |= waiter->call->in_flight != 0;
      link->has_flushed = false; /* the server may keep it, even if it is never sent again */
    }
    waiter->is_started = false;
  }
  link->abandoned_socket = connection_abandon(&link->connection);
  if (link->abandoned_socket >= 0 && !was_changing) {
    connection_outlast(link->abandoned_socket, 0, -1);
    link->abandoned_socket = -1;
  }
  start_dialler(link);
  wake_all(link);
}

/* ---- Driving the connection ---- */

static void end_wait(struct link *link, struct waiter *waiter) {
  TAILQ_REMOVE(&link->waiters, waiter, queue);
  waiter->is_over = true;
  condition_broadcast(&waiter->woken);
}

/* A change that failed may be done in part, and is not durable however it was sent. */
static bool leaves_unflushed_data(const struct call *call) {
  if (call->verb == VERB_WRITE && !call->is_durable && !call->uses_fua)
    return true;
  int failure = io_failure(call->batch, call->count);
  return call_is_change(call) && failure && failure != -ENOTSUP;
}

static void account_for(struct link *link, const struct waiter *waiter) {
  const struct call *call = waiter->call;
  link->pause = 0;
  if (leaves_unflushed_data(call))
    link->writes++;
  if (call->verb != VERB_FLUSH)
    return;
  /* A failed flush settles its writes too: its caller learns of the loss, which is reported once.
   */
  link->settled_writes = max_u64(link->settled_writes, waiter->covered_writes);
  link->has_flushed = !call->batch->result;
}

/* Sends what can be sent, and ends the calls that are over. Returns the cause if the link is lost.
 */
static const char *advance_calls(struct link *link) {
  for (struct waiter *waiter = TAILQ_FIRST(&link->waiters), *next; waiter; waiter = next) {
    next = TAILQ_NEXT(waiter, queue);
    if (!waiter->is_started) {
      call_rewind(waiter->call, &link->connection.offer);
      waiter->covered_writes = link->writes;
      waiter->is_started = true;
    }
    bool is_over = call_advance(waiter->call, &link->connection);
    if (connection_is_lost(&link->connection))
      return "the connection was closed";
    if (waiter->call->was_turned_away)
      return "the server is shutting down";
    if (is_over) {
      account_for(link, waiter);
      end_wait(link, waiter);
    }
  }
  return NULL;
}

/* Works for every caller, until its own call is over or the connection is lost. */
static void drive(struct link *link, const struct waiter *own) {
  link->has_driver = true;
  join_dialler(link);
  for (;;) {
    const char *cause = advance_calls(link);
    if (cause)
      lose_connection(link, cause, clock_now());
    if (cause || own->is_over)
      break;

    uint64_t deadline = link->quiet_since + silence_limit(link);
    mutex_unlock(&link->mutex);
    int events = connection_poll(&link->connection, link->wake_fd, deadline);
    connection_advance(&link->connection, events);
    eventfd_t wakes;
    eventfd_read(link->wake_fd, &wakes);
    mutex_lock(&link->mutex);

    if (events) {
      link->quiet_since = clock_now();
    } else if (clock_now() >= deadline) {
      lose_connection(link, "the server has stopped answering", link->quiet_since);
      break;
    }
  }
  link->has_driver = false;
  if (!TAILQ_EMPTY(&link->waiters))
    condition_broadcast(&TAILQ_FIRST(&link->waiters)->woken);
}

static void wait_for_connection(struct link *link, struct waiter *waiter) {
  start_dialler(link);
  waiter->deadline = min_u64(waiter->deadline, link->give_up_at);
  if (link->is_stopping || clock_now() >= waiter->deadline) {
    io_set_results(waiter->call->batch, waiter->call->count, -EIO);
    end_wait(link, waiter);
  } else {
    condition_wait(&waiter->woken, &link->mutex, waiter->deadline);
  }
}

static bool is_server_working(const struct link *link) {
  /* Calls start in the order of the queue. */
  return !TAILQ_EMPTY(&link->waiters) && TAILQ_FIRST(&link->waiters)->is_started;
}

static void call_locked(struct link *link, struct call *call) {
  struct waiter waiter = {.call = call, .deadline = NEVER};
  condition_init(&waiter.woken);
  TAILQ_INSERT_TAIL(&link->waiters, &waiter, queue);
  if (link->has_driver)
    eventfd_write(link->wake_fd, 1);
  while (!waiter.is_over) {
    if (link->has_driver) {
      condition_wait(&waiter.woken, &link->mutex, NEVER);
    } else if (!link->connection.nbd) {
      wait_for_connection(link, &waiter);
    } else {
      if (!is_server_working(link))
        link->quiet_since = clock_now();
      drive(link, &waiter);
    }
  }
}

void link_call(struct link *link, struct call *call) {
  mutex_lock(&link->mutex);
  call_locked(link, call);
  mutex_unlock(&link->mutex);
}

int link_sync(struct link *link) {
  struct io flush = {0};
  mutex_lock(&link->mutex);
  /* With nothing to flush, a sync succeeds even during an outage. The first is always sent, since
   * an earlier process may have left unflushed writes on the server. */
  if (link->writes > link->settled_writes || !link->has_flushed)
    call_locked(link, &(struct call){.verb = VERB_FLUSH, .batch = &flush, .count = 1});
  int result = link->has_lost_writes ? -EIO : flush.result;
  link->has_lost_writes = false;
  mutex_unlock(&link->mutex);
  return result;
}

void link_stop_waiting(struct link *link) {
  mutex_lock(&link->mutex);
  link->is_stopping = true;
  eventfd_write(link->wake_fd, 1);
  wake_all(link);
  mutex_unlock(&link->mutex);
}

/* ---- Opening and closing ---- */

static int connect_first(struct link *link, struct error *error) {
  struct error cause;
  int result =
      connection_open(&link->connection, link->uri.text, clock_now() + HANDSHAKE_LIMIT, -1, &cause);
  if (result)
    return fail(error, -result,
                "cannot connect to the HDD %s: %s; check the URI, and that its server is running",
                link->name, cause.text);
  link->first_offer = link->connection.offer;
  if (link->first_offer.is_read_only && !link->is_read_only)
    return fail(error, EROFS, "the HDD %s is read-only; have its server export it writable",
                link->name);
  return 0;
}

int link_open(struct link **opened, const struct open_request *request, struct offer *offer,
              struct error *error) {
  struct link *link = malloc(sizeof *link);
  if (!link)
    return out_of_memory(request, error);
  *link = (struct link){
      .name = request->name,
      .logger = request->logger,
      .is_read_only = request->is_read_only,
      .timeout = request->options->hdd_timeout,
      .wake_fd = eventfd(0, EFD_CLOEXEC | EFD_NONBLOCK),
      .close_fd = eventfd(0, EFD_CLOEXEC | EFD_NONBLOCK),
      .abandoned_socket = -1,
  };
  mutex_init(&link->mutex);
  TAILQ_INIT(&link->waiters);
  int result = uri_anchor(&link->uri, request->name);
  if (!result && (link->wake_fd < 0 || link->close_fd < 0))
    result = -EMFILE;
  if (result)
    fail(error, -result, "cannot open the HDD %s: %s; check this process's limits", link->name,
         strerror(-result));
  else
    result = connect_first(link, error);
  if (result) {
    link_close(link);
    return result;
  }
  *offer = link->first_offer;
  *opened = link;
  return 0;
}

void link_close(struct link *link) {
  if (has_dialler(link))
    eventfd_write(link->close_fd, 1);
  join_dialler(link);
  connection_close(&link->connection);
  const int descriptors[] = {link->wake_fd, link->close_fd, link->abandoned_socket};
  for (size_t i = 0; i < COUNT_OF(descriptors); i++)
    if (descriptors[i] >= 0)
      close(descriptors[i]);
  uri_free(&link->uri);
  free(link);
}
