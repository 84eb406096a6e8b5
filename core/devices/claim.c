#include "core/devices/claim.h"

#include <errno.h>
#include <fcntl.h>
#include <linux/fs.h>
#include <string.h>
#include <sys/file.h>
#include <sys/ioctl.h>
#include <sys/stat.h>
#include <unistd.h>

#include "core/base/platform.h"
#include "core/devices/topology.h"

/* The io_uring of a killed server holds its files for a moment, and so does udev after a change. */
#define BUSY_PATIENCE (2 * SECOND)
#define BUSY_PAUSE_MICROSECONDS 20000

static int cannot_open(const struct open_request *request, int code, struct error *error) {
  const char *remedy = "check the path and the disk";
  if (code == ENOENT || code == ENOTDIR)
    remedy = "check the path, and that the disk is attached or the image exists";
  else if (code == EACCES || code == EPERM)
    remedy = "run as root, or as a user who may read and write it";
  else if (code == EROFS)
    remedy = "make it writable, since the cache writes even when its clients only read";
  else if (code == EMFILE || code == ENFILE)
    remedy = "raise the limit on open files";
  return fail(error, code, "cannot open the %s %s: %s; %s", request->role, request->name,
              strerror(code), remedy);
}

static int check_block_device(int fd, const struct open_request *request, struct error *error) {
  int is_read_only = 0;
  if (!request->is_read_only && !ioctl(fd, BLKROGET, &is_read_only) && is_read_only)
    return cannot_open(request, EROFS, error);
  return 0;
}

/* QEMU marks the images that it has open with locks of this kind. */
static bool has_range_lock(int fd) {
  struct flock lock = {.l_type = F_WRLCK, .l_whence = SEEK_SET};
  return !fcntl(fd, F_OFD_GETLK, &lock) && lock.l_type != F_UNLCK;
}

static int lock_file(int fd, const struct stat *file, const struct open_request *request,
                     struct error *error) {
  int code = 0;
  if (!request->is_read_only && has_range_lock(fd))
    code = EWOULDBLOCK;
  else if (flock(fd, (request->is_read_only ? LOCK_SH : LOCK_EX) | LOCK_NB))
    code = errno;
  if (code == EWOULDBLOCK)
    return fail(error, EBUSY,
                "the %s %s is in use by another server or program; stop that first "
                "(fuser -v names it)",
                request->role, request->name);
  if (code)
    return fail(error, code,
                "cannot lock the %s %s: %s; keep it on a filesystem that supports locks",
                request->role, request->name, strerror(code));

  char loop[NAME_MAX + 1];
  if (find_loop_device(file, loop))
    return fail(error, EBUSY,
                "the %s %s is in use behind the loop device /dev/%s; unmount that, and detach it "
                "with losetup -d",
                request->role, request->name, loop);
  return 0;
}

static int try_claim(const struct open_request *request, struct error *error) {
  /* Look first: opening a FIFO would block, and opening a character device can have effects. */
  struct stat file;
  if (stat(request->name, &file))
    return cannot_open(request, errno, error);
  bool is_block = S_ISBLK(file.st_mode);
  if (!is_block && !S_ISREG(file.st_mode))
    return fail(error, ENOTBLK,
                "the %s %s is %s; name a disk, a partition or an image file instead", request->role,
                request->name,
                S_ISDIR(file.st_mode) ? "a directory" : "not a regular file or a block device");

  int access = request->is_read_only ? O_RDONLY : O_RDWR;
  int fd = open(request->name, access | O_CLOEXEC | (is_block ? O_EXCL : 0));
  if (fd < 0 && errno == EBUSY)
    return fail(error, EBUSY,
                "the %s %s is in use: it or a partition of it is mounted, or held by another "
                "server, LVM, RAID or swap; unmount or stop that first (lsblk shows it)",
                request->role, request->name);
  if (fd < 0)
    return cannot_open(request, errno, error);

  int result =
      is_block ? check_block_device(fd, request, error) : lock_file(fd, &file, request, error);
  if (result)
    close(fd);
  return result ? result : fd;
}

int claim_path(const struct open_request *request, struct error *error) {
  uint64_t deadline = clock_now() + BUSY_PATIENCE;
  int result;
  while ((result = try_claim(request, error)) == -EBUSY && clock_now() < deadline)
    usleep(BUSY_PAUSE_MICROSECONDS);
  return result;
}
