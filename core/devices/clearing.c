#include "core/devices/clearing.h"

#include <errno.h>
#include <fcntl.h>
#include <linux/fs.h>
#include <stdio.h>
#include <sys/ioctl.h>
#include <sys/sysmacros.h>
#include <unistd.h>

#include "core/base/util.h"

static int clearing_result(long returned) {
  if (!returned)
    return 0;
  bool is_unsupported = errno == ENOSYS || errno == ENOTTY || errno == ENODEV || errno == EINVAL;
  return is_unsupported ? -ENOTSUP : -errno;
}

static int allocate(const struct clearer *clearer, int mode, uint64_t offset, uint64_t length) {
  return clearing_result(TEMP_FAILURE_RETRY(
      fallocate(clearer->fd, mode | FALLOC_FL_KEEP_SIZE, (off_t)offset, (off_t)length)));
}

/* ---- Files ---- */

static bool has_all_its_space(const struct stat *file) {
  return file->st_blocks * S_BLKSIZE >= file->st_size;
}

/* An image may also be preallocated while it is served. Space that is reserved but not yet written
 * looks like a hole to lseek, which tells such an image from a sparse one that has filled up. */
static bool is_preallocated(struct clearer *clearer) {
  struct stat file;
  if (!clearer->is_preallocated && !fstat(clearer->fd, &file) && has_all_its_space(&file)) {
    off_t unwritten = lseek(clearer->fd, 0, SEEK_HOLE);
    if (unwritten >= 0 && unwritten < file.st_size)
      clearer->is_preallocated = true;
  }
  return clearer->is_preallocated;
}

/* A hole in a preallocated image would let a later write fail for lack of space. */
static int trim_file(struct clearer *clearer, uint64_t offset, uint64_t length) {
  int mode = is_preallocated(clearer) ? FALLOC_FL_ZERO_RANGE : FALLOC_FL_PUNCH_HOLE;
  return allocate(clearer, mode, offset, length);
}

static int zero_file(struct clearer *clearer, uint64_t offset, uint64_t length, unsigned flags) {
  int result = flags & ZERO_MAY_TRIM ? trim_file(clearer, offset, length) : -ENOTSUP;
  return result == -ENOTSUP ? allocate(clearer, FALLOC_FL_ZERO_RANGE, offset, length) : result;
}

/* ---- Block devices ---- */

static int range_ioctl(const struct clearer *clearer, unsigned long command, uint64_t offset,
                       uint64_t length) {
  uint64_t range[2] = {offset, length};
  return clearing_result(TEMP_FAILURE_RETRY(ioctl(clearer->fd, command, range)));
}

static bool offers_quick_zeroes(dev_t disk) {
  static const char *const queues[] = {"queue", "../queue"}; /* a partition uses its disk's */
  for (size_t i = 0; i < COUNT_OF(queues); i++) {
    char path[128], first_digit;
    snprintf(path, sizeof path, "/sys/dev/block/%u:%u/%s/write_zeroes_max_bytes", major(disk),
             minor(disk), queues[i]);
    int fd = open(path, O_RDONLY | O_CLOEXEC);
    if (fd < 0)
      continue;
    bool offers = read(fd, &first_digit, 1) == 1 && first_digit != '0';
    close(fd);
    return offers;
  }
  return false;
}

/* Punching a hole asks the disk to zero the range itself. Linux drops the range from the page cache
 * first, unwritten data included, even if the disk then refuses. So behind the page cache a fast
 * zero can only be refused before the punch: after it, the zeroes must be written, however slowly.
 */
static int zero_disk(struct clearer *clearer, uint64_t offset, uint64_t length, unsigned flags) {
  bool may_punch = flags & ZERO_MAY_TRIM;
  bool is_risky = clearer->is_buffered && !clearer->is_known_to_punch;
  if (flags & ZERO_FAST && (!may_punch || is_risky))
    return -ENOTSUP;
  if (may_punch) {
    int result = allocate(clearer, FALLOC_FL_PUNCH_HOLE, offset, length);
    if (result != -ENOTSUP || (flags & ZERO_FAST && !clearer->is_buffered))
      return result;
    clearer->is_known_to_punch = false;
  }
  int result = range_ioctl(clearer, BLKZEROOUT, offset, length);
  return result == -ENOTSUP && flags & ZERO_FAST ? -EIO : result;
}

/* ---- Either ---- */

void clearer_init(struct clearer *clearer, int fd, const struct stat *file, bool is_buffered) {
  bool is_block = S_ISBLK(file->st_mode);
  *clearer = (struct clearer){
      .fd = fd,
      .is_block = is_block,
      .is_preallocated = !is_block && has_all_its_space(file),
      .is_buffered = is_buffered,
      .is_known_to_punch = is_block && offers_quick_zeroes(file->st_rdev),
  };
}

int clearer_zero(struct clearer *clearer, uint64_t offset, uint64_t length, unsigned flags) {
  return clearer->is_block ? zero_disk(clearer, offset, length, flags)
                           : zero_file(clearer, offset, length, flags);
}

int clearer_discard(struct clearer *clearer, uint64_t offset, uint64_t length) {
  return clearer->is_block ? range_ioctl(clearer, BLKDISCARD, offset, length)
                           : trim_file(clearer, offset, length);
}
