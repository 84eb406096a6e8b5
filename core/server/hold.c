#include "core/server/hold.h"

#include <errno.h>
#include <fcntl.h>
#include <poll.h>
#include <string.h>
#include <sys/inotify.h>
#include <sys/stat.h>
#include <sys/sysmacros.h>
#include <unistd.h>

#include "core/server/config.h"

#define RETRY_MILLISECONDS 200

/* The holder keeps the HDD open, and a borrower is one of our programs that needs it. They agree
 * through a file with two locks, which the kernel drops when their owner dies.
 *
 * The holder has HELD for as long as it has the device open. A borrower takes WANTED shared, writes
 * to the file to wake the holder, and waits for HELD to be released. The holder needs WANTED
 * exclusively to open the device again, so it waits until every borrower has gone. */
enum lock { WANTED, HELD };

static void set_lock(int fd, enum lock lock, short type) {
  struct flock range = {.l_type = type, .l_whence = SEEK_SET, .l_start = lock, .l_len = 1};
  while (fcntl(fd, F_OFD_SETLKW, &range) && errno == EINTR)
    continue;
}

static int open_locks(const char *device, struct path *path) {
  struct stat status;
  if (stat(device, &status))
    return -errno;
  if (!S_ISBLK(status.st_mode))
    return -ENOTBLK;
  char file[32];
  snprintf(file, sizeof file, "%u:%u", major(status.st_rdev), minor(status.st_rdev));
  /* This folder cannot clash with an instance's, whose name never starts with a dot. */
  mkdir(config_run_path(".hold", "").text, 0700);
  *path = config_run_path(".hold", file);
  int fd = open(path->text, O_RDWR | O_CREAT, 0600);
  return fd < 0 ? -errno : fd;
}

void hold_borrow(const char *path) {
  struct path locks_path;
  int locks = open_locks(path, &locks_path);
  if (locks < 0)
    return;
  set_lock(locks, WANTED, F_RDLCK);
  if (write(locks, "", 1) == 1) {
    set_lock(locks, HELD, F_RDLCK);
    set_lock(locks, HELD, F_UNLCK);
  }
}

int hold_forever(const char *path, struct error *error) {
  struct path locks_path;
  int locks = open_locks(path, &locks_path);
  int watch = inotify_init1(IN_NONBLOCK);
  if (locks < 0 || watch < 0 || inotify_add_watch(watch, locks_path.text, IN_MODIFY) < 0) {
    int code = locks < 0 ? -locks : errno;
    return fail(error, code, "cannot hold %s: %s", path, strerror(code));
  }
  for (;;) {
    set_lock(locks, WANTED, F_WRLCK);
    set_lock(locks, HELD, F_WRLCK);
    char past_requests[1024];
    while (read(watch, past_requests, sizeof past_requests) > 0)
      continue;
    int device = open(path, O_RDONLY | O_EXCL);
    set_lock(locks, WANTED, F_UNLCK);

    poll(&(struct pollfd){.fd = watch, .events = POLLIN}, 1, device < 0 ? RETRY_MILLISECONDS : -1);
    if (device >= 0)
      close(device);
    set_lock(locks, HELD, F_UNLCK);
  }
}
