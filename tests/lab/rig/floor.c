/* The limit for a cache hit: an nbdkit plugin that does nothing but one
 * O_DIRECT read or write of its file per request. Requests must be 512-aligned.
 *
 *   nbdkit ./floor.so file=IMG
 */
#pragma GCC diagnostic ignored "-Wunused-parameter" /* nbdkit fixes the signatures */
#define NBDKIT_API_VERSION 2
#define THREAD_MODEL NBDKIT_THREAD_MODEL_PARALLEL
#include <fcntl.h>
#include <nbdkit-plugin.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#define LARGEST_REQUEST (64 << 20)

static int image = -1;

/* nbdkit's own buffers are not aligned for O_DIRECT. */
static void *bounce(void) {
  static __thread void *buffer;
  if (!buffer)
    buffer = aligned_alloc(4096, LARGEST_REQUEST);
  return buffer;
}

static int floor_config(const char *key, const char *value) {
  image = open(value, O_RDWR | O_DIRECT);
  if (image < 0)
    nbdkit_error("cannot open %s=%s with O_DIRECT: %m", key, value);
  return image < 0 ? -1 : 0;
}

static void *floor_open(int readonly) {
  return NBDKIT_HANDLE_NOT_NEEDED;
}
static int64_t floor_size(void *h) {
  return lseek(image, 0, SEEK_END);
}
static int floor_flush(void *h, uint32_t flags) {
  return fdatasync(image);
}

static int floor_read(void *h, void *buf, uint32_t n, uint64_t at, uint32_t flags) {
  if (pread(image, bounce(), n, at) != n)
    return -1;
  memcpy(buf, bounce(), n);
  return 0;
}

static int floor_write(void *h, const void *buf, uint32_t n, uint64_t at, uint32_t flags) {
  return pwrite(image, memcpy(bounce(), buf, n), n, at) == n ? 0 : -1;
}

static struct nbdkit_plugin plugin = {
    .name = "floor",
    .config = floor_config,
    .open = floor_open,
    .get_size = floor_size,
    .pread = floor_read,
    .pwrite = floor_write,
    .flush = floor_flush,
};
NBDKIT_DLL_PUBLIC struct nbdkit_plugin *plugin_init(void);
NBDKIT_REGISTER_PLUGIN(plugin)
