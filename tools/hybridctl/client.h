/* Requests to a running cache. */
#pragma once

#include "core/base/status.h"
#include "tools/hybridctl/command.h"

struct server {
  char path[PATH_MAX]; /* of its control socket */
  const struct arguments *arguments;
};

/* From --control or the instance's name. Returns an exit status, and has printed any error. */
int server_find(const struct arguments *arguments, struct server *server);
/* False if the socket is missing or dead. */
bool server_is_running(const struct server *server);

struct reply_reader {
  void (*line)(void *context, const char *name, const char *value); /* may be NULL */
  void *context;
};

/* Sends `request`, which ends with a newline, and waits up to `patience` nanoseconds (or NEVER) for
 * each line. Returns the server's result, or -EINTR after an interrupt. */
int server_ask(const struct server *server, const char *request, uint64_t patience,
               struct reply_reader reader, struct error *error);
int server_status(const struct server *server, struct cache_status *status, struct error *error);
/* The words that name the server in a command, fit to be pasted. */
struct error server_words(const struct server *server);
