/* A file or a block device, with O_DIRECT through io_uring where the system allows them. */
#include <errno.h>
#include <fcntl.h>
#include <inttypes.h>
#include <linux/fs.h>
#include <stdlib.h>
#include <string.h>
#include <sys/ioctl.h>
#include <sys/stat.h>
#include <unistd.h>

#include "core/base/util.h"
#include "core/devices/align.h"
#include "core/devices/claim.h"
#include "core/devices/clearing.h"
#include "core/devices/probe.h"
#include "core/devices/rings.h"

#define COMMON_BLOCK 4096

struct local {
  struct aligned_device aligned;
  bool is_block;
  int fd;      /* holds the claim, and goes through the page cache */
  int data_fd; /* with O_DIRECT, or else `fd` again */
  /* O_DIRECT cannot write a file's last odd bytes without growing it. So its last page, from this
   * offset on, only ever goes through `fd`. */
  uint64_t data_end;
  struct ring_pool rings;
  struct clearer clearer;
  struct logger logger;
  const char *role;
  atomic_bool has_logged_shrinking;
  char name[];
};

static struct local *local_of(struct device *device) {
  return (struct local *)device;
}

/* ---- Removal ---- */

/* Linux sets the size of a removed disk to 0, and then fails writes with ENOSPC, as if freeing
 * space could help. An image that was cut short is worse: a write would grow it again, and what was
 * cut off would read as zeroes. So either gives -ENODEV for as long as it is too short. */
static int check_size(struct local *local) {
  const struct device *device = &local->aligned.device;
  off_t size = lseek(local->fd, 0, SEEK_END);
  if (size < 0)
    return -errno;
  if ((uint64_t)size >= device->size)
    return 0;
  if (!atomic_exchange(&local->has_logged_shrinking, true))
    log_line(&local->logger, LOG_TROUBLE,
             "the %s %s was removed or cut short: it has %" PRIu64 " of its %" PRIu64
             " bytes; bring it back whole, then restart",
             local->role, local->name, (uint64_t)size, device->size);
  return -ENODEV;
}

/* Names removal as the cause of a failure, if it is. */
static int explain(struct local *local, int result) {
  return result && check_size(local) == -ENODEV ? -ENODEV : result;
}

/* ---- Transfers ---- */

/* Does with plain system calls whatever part of `io` a ring has not done. */
static int finish(const struct local *local, bool is_write, const struct io *io) {
  uint64_t done = 0;
  if (io->result >= 0)
    done = (uint64_t)io->result;
  else if (io->result != -EINTR && io->result != -EAGAIN && io->result != -ECANCELED)
    return io->result;

  while (done < io->length) {
    uint64_t offset = io->offset + done, length = io->length - done;
    int fd = local->fd;
    if (offset < local->data_end) {
      if (offset % local->aligned.unit) /* it stopped within a sector: the file has shrunk */
        return -EIO;
      fd = local->data_fd;
      length = min_u64(length, local->data_end - offset);
    }
    char *buffer = (char *)io->buffer + done;
    ssize_t moved = is_write ? pwrite(fd, buffer, length, (off_t)offset)
                             : pread(fd, buffer, length, (off_t)offset);
    if (moved > 0)
      done += (uint64_t)moved;
    else if (moved == 0)
      return -EIO;
    else if (errno != EINTR)
      return -errno;
  }
  return 0;
}

/* Not through a ring: io_uring hands every fsync to a worker thread, which only adds latency. */
static int local_sync(struct device *device) {
  struct local *local = local_of(device);
  if (local->aligned.is_read_only)
    return 0;
  if (TEMP_FAILURE_RETRY(fdatasync(local->fd)))
    return explain(local, -errno);
  return check_size(local); /* the sync succeeds even if the data has been cut off */
}

static void local_transfer(struct device *device, enum transfer transfer, struct io *batch,
                           size_t count) {
  struct local *local = local_of(device);
  bool is_write = transfer != TRANSFER_READ;
  int refusal = is_write ? check_size(local) : 0;
  if (refusal) {
    io_set_results(batch, count, refusal);
    return;
  }
  ring_pool_transfer(&local->rings, local->data_fd, is_write, batch, count, local->data_end);
  for (size_t i = 0; i < count; i++)
    batch[i].result = explain(local, finish(local, is_write, &batch[i]));

  int synced = transfer == TRANSFER_DURABLE_WRITE ? local_sync(device) : 0;
  if (synced)
    io_set_results(batch, count, synced);
}

/* ---- Zeroes and holes ---- */

static int local_zero(struct device *device, uint64_t offset, uint64_t length, unsigned flags) {
  struct local *local = local_of(device);
  int result = check_size(local);
  return result ? result : explain(local, clearer_zero(&local->clearer, offset, length, flags));
}

static int local_discard(struct device *device, uint64_t offset, uint64_t length) {
  struct local *local = local_of(device);
  int result = check_size(local);
  return result ? result : explain(local, clearer_discard(&local->clearer, offset, length));
}

static uint64_t local_extent(struct device *device, uint64_t offset, uint64_t length,
                             bool *is_hole) {
  struct local *local = local_of(device);
  *is_hole = false;
  /* lseek would call the part of an image that was cut off a hole, and so pass it for zeroes. */
  if (local->is_block || check_size(local))
    return length;
  off_t end = lseek(local->fd, (off_t)offset, SEEK_DATA);
  if (end == (off_t)offset)
    end = lseek(local->fd, (off_t)offset, SEEK_HOLE);
  else
    *is_hole = end > (off_t)offset || errno == ENXIO;
  return end > (off_t)offset ? min_u64(length, (uint64_t)end - offset) : length;
}

/* ---- Opening and closing ---- */

static void local_survey(struct device *device, struct survey *survey) {
  probe_survey(local_of(device)->fd, survey);
}

int local_descriptor(struct device *device) {
  return local_of(device)->fd;
}

static void local_close(struct device *device) {
  struct local *local = local_of(device);
  ring_pool_free(&local->rings);
  aligned_free(&local->aligned);
  if (local->data_fd != local->fd)
    close(local->data_fd);
  close(local->fd);
  free(local);
}

/* The unit of direct I/O, or 0 if the file takes none. */
static uint32_t direct_unit(const struct local *local, int fd) {
  int sector;
  if (local->is_block)
    return ioctl(fd, BLKSSZGET, &sector) ? 0 : (uint32_t)sector;
#ifdef STATX_DIOALIGN
  struct statx file;
  if (!statx(fd, "", AT_EMPTY_PATH, STATX_DIOALIGN, &file) && file.stx_mask & STATX_DIOALIGN)
    return (uint32_t)max_u64(file.stx_dio_offset_align, file.stx_dio_mem_align);
#endif
  /* Some filesystems accept O_DIRECT at open, and refuse it in use. */
  bool refuses = pread(fd, local->aligned.lane_buffers, COMMON_BLOCK, 0) < 0 && errno == EINVAL;
  return refuses ? 0 : COMMON_BLOCK;
}

static bool is_same_file(int fd, const struct stat *file) {
  struct stat other;
  return !fstat(fd, &other) && other.st_dev == file->st_dev && other.st_ino == file->st_ino;
}

static int go_direct(struct local *local, const struct stat *file) {
  struct aligned_device *aligned = &local->aligned;
  int fd = open(local->name, (aligned->is_read_only ? O_RDONLY : O_RDWR) | O_DIRECT | O_CLOEXEC);
  if (fd < 0)
    return -errno;
  uint32_t unit = is_same_file(fd, file) ? direct_unit(local, fd) : 0;
  if (!unit || unit > LARGEST_UNIT || unit & (unit - 1)) {
    close(fd);
    return -ENOTSUP;
  }
  local->data_fd = fd;
  aligned->unit = unit;
  aligned->buffer_unit = (uint32_t)min_u64(unit, COMMON_BLOCK);
  aligned->clear_unit = (uint32_t)max_u64(unit, COMMON_BLOCK);
  if (aligned->device.size % unit)
    local->data_end = round_down(aligned->device.size, max_u64(unit, (uint64_t)getpagesize()));
  return 0;
}

static void choose_io_path(struct local *local, const struct stat *file,
                           const struct open_request *request) {
  const struct options *options = request->options;
  int result = options->direct ? go_direct(local, file) : 0;
  if (!options->direct || result)
    log_line(&request->logger, result ? LOG_TROUBLE : LOG_NOTE,
             "the %s %s goes through the page cache: O_DIRECT is %s%s", request->role, local->name,
             result ? "not available: " : "turned off", result ? strerror(-result) : "");

  result = options->io_uring ? ring_pool_init(&local->rings) : 0;
  if (!options->io_uring || result)
    log_line(&request->logger, result ? LOG_TROUBLE : LOG_NOTE,
             "the %s %s uses plain system calls: io_uring is %s%s", request->role, local->name,
             result ? "not available: " : "turned off", result ? strerror(-result) : "");
}

static const struct device_ops local_ops = {
    .read = aligned_read,
    .write = aligned_write,
    .sync = local_sync,
    .zero = aligned_zero,
    .discard = aligned_discard,
    .extent = local_extent,
    .survey = local_survey,
    .close = local_close,
};

static const struct aligned_ops local_aligned_ops = {
    .transfer = local_transfer,
    .zero = local_zero,
    .discard = local_discard,
};

int local_open(struct device **device, const struct open_request *request, struct error *error) {
  int fd = claim_path(request, error);
  if (fd < 0)
    return fd;
  struct stat file;
  off_t size = lseek(fd, 0, SEEK_END);
  if (size < 0 || fstat(fd, &file)) {
    int code = errno;
    close(fd);
    return fail(error, code, "cannot find the size of the %s %s: %s; check the disk", request->role,
                request->name, strerror(code));
  }

  size_t name_size = strlen(request->name) + 1;
  struct local *local = calloc(1, sizeof *local + name_size);
  if (!local || aligned_init(&local->aligned)) {
    free(local);
    close(fd);
    return out_of_memory(request, error);
  }
  memcpy(local->name, request->name, name_size);
  local->logger = request->logger;
  local->role = request->role;
  local->is_block = S_ISBLK(file.st_mode);
  local->fd = local->data_fd = fd;
  local->data_end = (uint64_t)size;
  struct aligned_device *aligned = &local->aligned;
  aligned->device = (struct device){.ops = &local_ops, .name = local->name, .size = (uint64_t)size};
  aligned->ops = &local_aligned_ops;
  aligned->unit = aligned->buffer_unit = 1;
  aligned->clear_unit = COMMON_BLOCK;
  aligned->is_read_only = request->is_read_only;
  choose_io_path(local, &file, request);
  clearer_init(&local->clearer, fd, &file, local->data_fd == fd);
  aligned->device.is_preallocated = local->clearer.is_preallocated;
  *device = &aligned->device;
  return 0;
}
