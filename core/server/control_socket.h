/* The control socket as a file: making it, reaching it and removing it. */
#pragma once

#include <limits.h>
#include <sys/types.h>

#include "core/base/error.h"

struct listener {
  int fd;              /* does not block */
  char path[PATH_MAX]; /* absolute, as a daemon changes its directory */
  dev_t device;
  ino_t inode;
};

/* Creates a socket to which only its owner can connect. If the path exists, it is replaced only if
 * it is a socket on which nobody listens. */
int listener_open(struct listener *listener, const char *path, struct error *error);
/* Removes the socket, unless something else has taken its place. */
void listener_close(struct listener *listener);

/* A descriptor that does not block, or a negative errno. */
int control_connect(const char *path);
