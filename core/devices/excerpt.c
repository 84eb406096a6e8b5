#include "core/devices/excerpt.h"

#include <endian.h>
#include <errno.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>
#include <unistd.h>

#include "core/base/util.h"

/* Partition tables and most signatures lie this close to an end of the disk. */
#define EDGE (64 * KIB)
/* The last spare header of LUKS2 starts at 4 MiB. Btrfs, ZFS, UDF and VMFS lie before it. */
#define HEAD (4 * MIB + EDGE)
/* ZFS, md and the firmware RAID formats keep their labels within this distance of the end. */
#define TAIL (2 * MIB)

/* Copies what the disk has of the bytes from `start` to `end`. */
static int copy_range(struct device *device, int fd, uint64_t start, uint64_t end) {
  end = min_u64(end, device->size);
  if (start >= end)
    return 0;
  uint32_t length = (uint32_t)(end - start);
  void *buffer = malloc(length);
  int result = buffer ? device_read(device, buffer, length, start) : -ENOMEM;
  if (!result && pwrite(fd, buffer, length, (off_t)start) != (ssize_t)length)
    result = -ENOMEM;
  free(buffer);
  return result;
}

/* libblkid accepts an NTFS only after it has seen the master file table, which may lie anywhere. */
static void copy_ntfs_table(struct device *device, int fd) {
  struct __attribute__((packed)) {
    char jump[3], name[8];
    uint16_t sector_size;
    uint8_t cluster_sectors, unused[34];
    uint64_t table_cluster;
  } boot;
  if (pread(fd, &boot, sizeof boot, 0) != sizeof boot ||
      memcmp(boot.name, "NTFS    ", sizeof boot.name) != 0)
    return;
  /* A count that is too large for its byte is stored as a negative exponent. */
  uint64_t sectors = boot.cluster_sectors;
  if (sectors >= 240)
    sectors = UINT64_C(1) << (256 - sectors);
  uint64_t start = le64toh(boot.table_cluster) * sectors * le16toh(boot.sector_size);
  copy_range(device, fd, start, start + EDGE);
}

int excerpt_open(struct device *device) {
  int fd = memfd_create("excerpt", MFD_CLOEXEC);
  if (fd < 0)
    return -errno;
  uint64_t size = device->size;
  int result = ftruncate(fd, (off_t)size) ? -errno : copy_range(device, fd, 0, EDGE);
  if (result) {
    close(fd);
    return result;
  }
  /* The edges are read apart, so that a bad sector further in does not hide what they hold. */
  uint64_t last_edge = size - min_u64(size, EDGE);
  copy_range(device, fd, EDGE, min_u64(HEAD, last_edge));
  copy_range(device, fd, max_u64(HEAD, size - min_u64(size, TAIL)), last_edge);
  copy_range(device, fd, last_edge, size);
  copy_ntfs_table(device, fd);
  return fd;
}
