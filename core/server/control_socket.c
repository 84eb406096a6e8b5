#include "core/server/control_socket.h"

#include <errno.h>
#include <stdbool.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/socket.h>
#include <sys/stat.h>
#include <sys/un.h>
#include <unistd.h>

/* Returns a socket that is yet to be bound or connected to `address`. */
static int new_socket(const char *path, struct sockaddr_un *address) {
  *address = (struct sockaddr_un){.sun_family = AF_UNIX};
  if (strlen(path) >= sizeof address->sun_path)
    return -ENAMETOOLONG;
  memcpy(address->sun_path, path, strlen(path) + 1);
  int fd = socket(AF_UNIX, SOCK_STREAM | SOCK_NONBLOCK | SOCK_CLOEXEC, 0);
  return fd < 0 ? -errno : fd;
}

int control_connect(const char *path) {
  struct sockaddr_un address;
  int fd = new_socket(path, &address);
  if (fd < 0 || connect(fd, (struct sockaddr *)&address, sizeof address) == 0)
    return fd;
  int result = -errno;
  close(fd);
  return result;
}

static int remove_if_stale(const char *path, struct error *error) {
  struct stat file;
  if (lstat(path, &file) != 0)
    return 0; /* if the cause is not that the file is absent, bind will report it */
  if (!S_ISSOCK(file.st_mode))
    return fail(error, EEXIST, "control=%s exists and is not a socket: choose another path", path);
  int fd = control_connect(path);
  if (fd >= 0)
    close(fd);
  if (fd != -ECONNREFUSED)
    return fail(error, EADDRINUSE,
                "control=%s is in use by another server: stop that, or choose another path", path);
  unlink(path);
  return 0;
}

static int bind_and_listen(struct listener *listener, const struct sockaddr_un *address) {
  /* The file takes the socket's mode, so it is never open to others, whatever the umask. */
  if (fchmod(listener->fd, S_IRUSR | S_IWUSR) != 0 ||
      bind(listener->fd, (const struct sockaddr *)address, sizeof *address) != 0)
    return -errno;
  struct stat file;
  if (listen(listener->fd, SOMAXCONN) != 0 || !realpath(address->sun_path, listener->path) ||
      lstat(listener->path, &file) != 0) {
    int result = -errno;
    unlink(address->sun_path);
    return result;
  }
  listener->device = file.st_dev;
  listener->inode = file.st_ino;
  return 0;
}

int listener_open(struct listener *listener, const char *path, struct error *error) {
  struct sockaddr_un address;
  listener->fd = new_socket(path, &address);
  if (listener->fd == -ENAMETOOLONG)
    return fail(error, ENAMETOOLONG,
                "control=%.200s is too long for a socket: use at most %zu bytes", path,
                sizeof address.sun_path - 1);
  if (listener->fd < 0)
    return fail(error, -listener->fd, "cannot make the control socket: %s",
                strerror(-listener->fd));
  int result = remove_if_stale(path, error);
  if (!result && (result = bind_and_listen(listener, &address)))
    fail(error, -result, "cannot create control=%s: %s; choose a directory that you can write to",
         path, strerror(-result));
  if (result)
    close(listener->fd);
  return result;
}

void listener_close(struct listener *listener) {
  struct stat file;
  if (lstat(listener->path, &file) == 0 && file.st_dev == listener->device &&
      file.st_ino == listener->inode)
    unlink(listener->path);
  close(listener->fd);
}
