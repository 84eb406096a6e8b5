#include "systemd/helper/probe.h"

#include <errno.h>
#include <fcntl.h>
#include <stdio.h>
#include <string.h>
#include <unistd.h>

#include "core/engine/cache.h"

struct plain_device {
  struct device device;
  int fd;
};

static void plain_read(struct device *device, struct io *batch, size_t count) {
  int fd = ((struct plain_device *)device)->fd;
  for (struct io *io = batch; io < batch + count; io++)
    io->result = pread(fd, io->buffer, io->length, (off_t)io->offset) == io->length ? 0 : -EIO;
}

int probe_for_cache(const char *path, struct error *error) {
  static const struct device_ops ops = {.read = plain_read};
  int fd = open(path, O_RDONLY | O_NONBLOCK | O_CLOEXEC);
  if (fd < 0)
    return fail(error, errno, "cannot open %s: %s", path, strerror(errno));
  off_t size = lseek(fd, 0, SEEK_END);
  struct plain_device ssd = {{.ops = &ops, .name = path, .size = (uint64_t)size}, fd};
  if (size > 0 && cache_signature(&ssd.device) != SIGNATURE_NONE)
    puts("ID_FS_TYPE=nbdkit_hybrid_cache\nID_FS_USAGE=other");
  close(fd);
  return 0;
}
