#include "tools/hybridctl/client.h"

#include <errno.h>
#include <poll.h>
#include <stdlib.h>
#include <string.h>
#include <sys/socket.h>
#include <unistd.h>

#include "core/base/platform.h"
#include "core/server/config.h"
#include "core/server/control_protocol.h"
#include "core/server/control_socket.h"
#include "core/server/remedy.h"
#include "tools/hybridctl/instance.h"

#define STATUS_PATIENCE (20 * SECOND)
#define INTERRUPT_CHECK_MS 200

struct connection {
  const char *path;
  int fd;
  size_t length;
  char bytes[CONTROL_LINE_SIZE];
};

int server_find(const struct arguments *arguments, struct server *server) {
  server->arguments = arguments;
  if (arguments->name)
    snprintf(server->path, sizeof server->path, "%s",
             config_run_path(arguments->name, "control").text);
  else if (arguments->flag[FLAG_CONTROL])
    snprintf(server->path, sizeof server->path, "%s", arguments->flag[FLAG_CONTROL]);
  else
    return complain(EXIT_USAGE, "which cache? Give an instance's name, or --control SOCKET");
  return EXIT_DONE;
}

static bool means_stopped(int result) {
  return result == -ENOENT || result == -ECONNREFUSED;
}

bool server_is_running(const struct server *server) {
  int fd = control_connect(server->path);
  if (fd >= 0)
    close(fd);
  return !means_stopped(fd);
}

static int explain_unreachable(const struct server *server, int result, struct error *error) {
  const struct arguments *arguments = server->arguments;
  const char *path = server->path;
  if (means_stopped(result) && arguments->name)
    return instance_explain_silence(arguments->name, error);
  if (means_stopped(result))
    return fail(error, ENOTCONN,
                "no server is listening at %s: start it with control= set to that path%s", path,
                arguments->command->flags & TAKES_DISKS
                    ? ", or name a stopped cache by --ssd and --hdd in place of --control"
                    : "");
  return fail(error, ENOTCONN, "cannot reach the server at %s: %s%s", path, strerror(-result),
              result == -EACCES ? "; run this as the server's user, or as root" : "");
}

static int not_a_cache(const struct connection *connection, struct error *error) {
  return fail(error, EPROTO, "%s is not a control socket: give the path that control= names",
              connection->path);
}

static int receive_more(struct connection *connection, uint64_t patience, struct error *error) {
  uint64_t started = clock_now();
  while (!interrupted() &&
         poll(&(struct pollfd){connection->fd, POLLIN, 0}, 1, INTERRUPT_CHECK_MS) <= 0)
    if (clock_now() - started > patience)
      return fail(error, ETIMEDOUT, "the server at %s does not answer: it may still be starting",
                  connection->path);
  if (interrupted())
    return -EINTR;
  ssize_t got = recv(connection->fd, connection->bytes + connection->length,
                     sizeof connection->bytes - connection->length, 0);
  if (got <= 0)
    return fail(error, ECONNRESET, "the server at %s went away before it had answered: see its log",
                connection->path);
  connection->length += got;
  /* An NBD server's greeting has zero bytes in it. */
  return memchr(connection->bytes, '\0', connection->length) ? not_a_cache(connection, error) : 0;
}

static int next_line(struct connection *connection, uint64_t patience, char *line,
                     struct error *error) {
  const char *end;
  while (!(end = memchr(connection->bytes, '\n', connection->length))) {
    int result = connection->length == sizeof connection->bytes
                     ? not_a_cache(connection, error)
                     : receive_more(connection, patience, error);
    if (result)
      return result;
  }
  size_t length = end - connection->bytes;
  memcpy(line, connection->bytes, length);
  line[length] = '\0';
  connection->length -= length + 1;
  memmove(connection->bytes, end + 1, connection->length);
  return 0;
}

static int read_reply(struct connection *connection, uint64_t patience, struct reply_reader reader,
                      struct error *error) {
  char line[CONTROL_LINE_SIZE] = "";
  int result;
  while (!(result = next_line(connection, patience, line, error)) && strcmp(line, "ok") != 0) {
    char *value = line;
    const char *name = strsep(&value, " ");
    if (value && !strcmp(name, "error")) {
      long code = strtol(value, &value, 10);
      return fail(error, code > 0 && code < 4096 ? (int)code : EPROTO, "%s",
                  value + (*value == ' '));
    }
    if (value && reader.line)
      reader.line(reader.context, name, value);
  }
  return result;
}

int server_ask(const struct server *server, const char *request, uint64_t patience,
               struct reply_reader reader, struct error *error) {
  struct connection connection = {.path = server->path, .fd = control_connect(server->path)};
  if (connection.fd < 0)
    return explain_unreachable(server, connection.fd, error);
  /* If this fails, reading tells why. */
  send(connection.fd, request, strlen(request), MSG_NOSIGNAL);
  int result = read_reply(&connection, patience, reader, error);
  close(connection.fd);
  return result;
}

static void take_status_line(void *status, const char *name, const char *value) {
  control_read_status(status, name, value);
}

int server_status(const struct server *server, struct cache_status *status, struct error *error) {
  *status = (struct cache_status){0};
  return server_ask(server, "status\n", STATUS_PATIENCE,
                    (struct reply_reader){take_status_line, status}, error);
}

struct error server_words(const struct server *server) {
  struct error words;
  if (server->arguments->name)
    fail(&words, 0, "%s", server->arguments->name);
  else
    fail(&words, 0, "--control %s", remedy_path(server->path, "SOCKET").text);
  return words;
}
