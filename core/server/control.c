/* One thread collects requests from every client without blocking, and answers `status`. The
 * requests that take time get a thread each. */
#include "core/server/control.h"

#include <errno.h>
#include <inttypes.h>
#include <poll.h>
#include <stdatomic.h>
#include <stdlib.h>
#include <string.h>
#include <sys/eventfd.h>
#include <sys/socket.h>
#include <unistd.h>

#include "core/base/options_text.h"
#include "core/base/platform.h"
#include "core/base/util.h"
#include "core/server/control_protocol.h"
#include "core/server/control_socket.h"

#define MOST_CALLERS 32
#define MOST_JOBS 16
#define MOST_DRAINS 8 /* fewer than MOST_JOBS, so that drains never shut out `set` */
#define REPLY_SIZE 16384
#define PATIENCE_MS 2000 /* how long to wait for a client to take a line that it must get */
#define PROGRESS_INTERVAL (100 * MILLISECOND)

/* A client whose request is not complete yet. */
struct caller {
  int fd; /* -1: free */
  uint64_t arrival;
  size_t length;
  char bytes[CONTROL_LINE_SIZE];
};

struct job {
  struct control *control;
  struct thread *thread; /* NULL: free */
  atomic_bool done;
  int fd;
  bool client_lost;
  uint64_t next_progress;
  struct control_request request;
};

struct control {
  struct listener listener;
  int stop_event; /* readable from control_close on */
  struct cache *cache;
  struct logger logger;
  struct thread *thread;
  pthread_mutex_t configuring;
  uint64_t arrivals;
  struct caller callers[MOST_CALLERS];
  struct job jobs[MOST_JOBS];
};

/* ---- Replies ---- */

static bool send_now(int fd, const char *text) {
  size_t length = strlen(text);
  return send(fd, text, length, MSG_NOSIGNAL | MSG_DONTWAIT) == (ssize_t)length;
}

/* This never has to wait. Progress lines are sent only while most of the socket's buffer is free,
 * so there is always room for the outcome. */
static void send_outcome(int fd, int result, struct error *error) {
  char line[sizeof error->text + 32] = "ok\n";
  if (result) {
    make_printable(error->text);
    snprintf(line, sizeof line, "error %d %s\n", -result, error->text);
  }
  send_now(fd, line);
}

/* Sends whichever of the two is not NULL. */
static int send_report(int fd, const struct cache_status *status, const struct options *options,
                       struct error *error) {
  char text[REPLY_SIZE] = "";
  FILE *out = fmemopen(text, sizeof text - 1, "w");
  if (!out)
    return fail(error, ENOMEM, "the server is short of memory: try again");
  if (status)
    control_print_status(out, status);
  if (options)
    control_print_settings(out, options);
  fclose(out);
  send_now(fd, text);
  return 0;
}

/* ---- Jobs ---- */

/* Waits up to that long, and returns whether the client can take another line. If the client has
 * hung up or the server is stopping, it notes that in the job. */
static bool client_has_room(struct job *job, int milliseconds) {
  struct pollfd watched[] = {{job->fd, POLLOUT, 0}, {job->control->stop_event, POLLIN, 0}};
  while (poll(watched, COUNT_OF(watched), milliseconds) < 0 && errno == EINTR)
    continue;
  if (watched[0].revents & (POLLHUP | POLLERR) || watched[1].revents)
    job->client_lost = true;
  return !job->client_lost && watched[0].revents & POLLOUT;
}

static bool send_pair(struct job *job, const char *name, uint64_t first, uint64_t second) {
  char line[64];
  snprintf(line, sizeof line, "%s %" PRIu64 " %" PRIu64 "\n", name, first, second);
  return send_now(job->fd, line);
}

static bool report_progress(void *context, uint64_t done, uint64_t total) {
  struct job *job = context;
  if (client_has_room(job, 0) && clock_now() >= job->next_progress) {
    job->next_progress = clock_now() + PROGRESS_INTERVAL;
    send_pair(job, "progress", done, total);
  }
  return !job->client_lost;
}

static void report_range(void *context, uint64_t offset, uint64_t length) {
  struct job *job = context;
  if (job->client_lost || !client_has_room(job, PATIENCE_MS) ||
      !send_pair(job, "range", offset, length))
    job->client_lost = true;
}

static int run_drain(struct job *job, struct error *error) {
  struct observer observer = {report_progress, report_range, job};
  int result = cache_drain(job->control->cache, &observer, error);
  if (result == -EINTR)
    return fail(error, ESHUTDOWN, "the server ended the drain early: run it again");
  return result;
}

static int run_set(struct job *job, struct error *error) {
  struct control *control = job->control;
  char *settings = job->request.settings;
  struct options options;
  pthread_mutex_lock(&control->configuring);
  cache_options(control->cache, &options);
  int result = control_apply(&job->request, &options, error);
  if (!result && *settings)
    result = cache_configure(control->cache, &options, error);
  pthread_mutex_unlock(&control->configuring);
  if (result)
    return result;
  for (char *tab; (tab = strchr(settings, '\t'));)
    *tab = ' ';
  if (*settings)
    log_line(&control->logger, LOG_NOTE, "set %s", settings);
  return send_report(job->fd, NULL, &options, error);
}

static void run_job(void *argument) {
  struct job *job = argument;
  struct error error = {""};
  int result = job->request.verb == CONTROL_SET ? run_set(job, &error) : run_drain(job, &error);
  send_outcome(job->fd, result, &error);
  close(job->fd);
  job->done = true;
}

/* On success the job owns `fd`. */
static int start_job(struct control *control, int fd, const struct control_request *request,
                     struct error *error) {
  struct job *vacant = NULL;
  size_t drains = 0;
  for (struct job *job = control->jobs; job < control->jobs + MOST_JOBS; job++) {
    if (job->thread && job->done) {
      thread_join(job->thread);
      job->thread = NULL;
    }
    if (job->thread)
      drains += job->request.verb == CONTROL_DRAIN;
    else
      vacant = job;
  }
  if (!vacant || (request->verb == CONTROL_DRAIN && drains == MOST_DRAINS))
    return fail(error, EBUSY, "the server has too many such requests under way: try again");
  *vacant = (struct job){.control = control, .fd = fd, .request = *request};
  vacant->thread = thread_start("hybrid-job", run_job, vacant);
  return vacant->thread ? 0 : fail(error, EAGAIN, "the server cannot start a thread: try again");
}

/* ---- Collecting requests ---- */

static void hang_up(struct caller *caller) {
  if (caller->fd >= 0)
    close(caller->fd);
  caller->fd = -1;
}

static void hear(struct control *control, struct caller *caller) {
  ssize_t got =
      recv(caller->fd, caller->bytes + caller->length, sizeof caller->bytes - caller->length, 0);
  if (got <= 0) {
    if (got == 0 || (errno != EAGAIN && errno != EINTR))
      hang_up(caller);
    return;
  }
  caller->length += got;
  struct control_request request;
  struct error error;
  int result = control_parse(caller->bytes, caller->length, &request, &error);
  if (result == -EAGAIN)
    return;
  if (!result && request.verb == CONTROL_STATUS) {
    struct cache_status status;
    cache_status(control->cache, &status);
    make_printable(status.policy_choice);
    result = send_report(caller->fd, &status, NULL, &error);
  } else if (!result && !(result = start_job(control, caller->fd, &request, &error))) {
    caller->fd = -1;
    return;
  }
  send_outcome(caller->fd, result, &error);
  hang_up(caller);
}

/* If there are too many clients with unfinished requests, the oldest is disconnected. Otherwise
 * silent clients could shut out all others. */
static void admit_caller(struct control *control) {
  int fd = accept4(control->listener.fd, NULL, NULL, SOCK_NONBLOCK | SOCK_CLOEXEC);
  if (fd < 0 && (errno == EAGAIN || errno == EINTR || errno == ECONNABORTED))
    return;
  struct caller *vacant = NULL, *oldest = NULL;
  for (struct caller *caller = control->callers; caller < control->callers + MOST_CALLERS;
       caller++) {
    if (caller->fd < 0)
      vacant = caller;
    else if (!oldest || caller->arrival < oldest->arrival)
      oldest = caller;
  }
  if (oldest && (fd < 0 || !vacant))
    hang_up(vacant = oldest);
  else if (fd < 0) /* no descriptor is free; without a pause, this would spin */
    poll(&(struct pollfd){control->stop_event, POLLIN, 0}, 1, 100);
  if (vacant && fd >= 0) {
    vacant->fd = fd;
    vacant->arrival = control->arrivals++;
    vacant->length = 0;
  }
}

static void collect_requests(void *argument) {
  struct control *control = argument;
  enum { LISTENER = MOST_CALLERS, STOP, WATCHED };
  for (;;) {
    struct pollfd watched[WATCHED] = {
        [LISTENER] = {control->listener.fd, POLLIN, 0}, [STOP] = {control->stop_event, POLLIN, 0}};
    for (size_t i = 0; i < MOST_CALLERS; i++)
      watched[i] = (struct pollfd){control->callers[i].fd, POLLIN, 0};
    if (poll(watched, WATCHED, -1) < 0)
      continue;
    if (watched[STOP].revents)
      return;
    for (size_t i = 0; i < MOST_CALLERS; i++)
      if (watched[i].revents)
        hear(control, &control->callers[i]);
    if (watched[LISTENER].revents)
      admit_caller(control);
  }
}

/* ---- Life cycle ---- */

int control_open(struct control **opened, const char *path, struct error *error) {
  struct control *control = calloc(1, sizeof *control);
  if (!control)
    return fail(error, ENOMEM, "no memory for the control socket");
  int result = listener_open(&control->listener, path, error);
  if (result) {
    free(control);
    return result;
  }
  control->stop_event = -1;
  pthread_mutex_init(&control->configuring, NULL);
  for (size_t i = 0; i < MOST_CALLERS; i++)
    control->callers[i].fd = -1;
  *opened = control;
  return 0;
}

int control_start(struct control *control, struct cache *cache, const struct logger *logger,
                  struct error *error) {
  control->cache = cache;
  control->logger = *logger;
  control->stop_event = eventfd(0, EFD_CLOEXEC);
  if (control->stop_event >= 0)
    control->thread = thread_start("hybrid-control", collect_requests, control);
  if (!control->thread)
    return fail(error, EAGAIN,
                "cannot serve the control socket: raise the limits on threads and open files");
  return 0;
}

void control_close(struct control *control) {
  if (!control)
    return;
  if (control->thread) {
    eventfd_write(control->stop_event, 1);
    thread_join(control->thread);
  }
  listener_close(&control->listener);
  for (size_t i = 0; i < MOST_CALLERS; i++)
    hang_up(&control->callers[i]);
  for (size_t i = 0; i < MOST_JOBS; i++)
    if (control->jobs[i].thread)
      thread_join(control->jobs[i].thread);
  if (control->stop_event >= 0)
    close(control->stop_event);
  pthread_mutex_destroy(&control->configuring);
  free(control);
}
