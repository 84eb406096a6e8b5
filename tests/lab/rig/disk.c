/* An nbdkit plugin that serves a file as a counted, optionally slow, disk.
 *
 *   nbdkit ./disk.so file=IMG [stats=OUT] [model=ssd|drive|hdd]
 *
 * drive and hdd take as long as the buffered and the unbuffered disk of tools/replay/drive.h. ssd
 * answers at once, takes trims, and counts what reaches its flash (tools/replay/flash.h). OUT is
 * one line of JSON, rewritten after every request.
 */
#pragma GCC diagnostic ignored "-Wunused-parameter" /* nbdkit fixes the signatures */
#define NBDKIT_API_VERSION 2
#define THREAD_MODEL NBDKIT_THREAD_MODEL_PARALLEL
#include <fcntl.h>
#include <inttypes.h>
#include <math.h>
#include <nbdkit-plugin.h>
#include <pthread.h>
#include <stdio.h>
#include <string.h>
#include <time.h>
#include <unistd.h>

#include "tools/replay/drive.h"
#include "tools/replay/flash.h"

static int image = -1, stats = -1;
static enum { PLAIN, SSD, HARD_DISK } kind;
static pthread_mutex_t lock = PTHREAD_MUTEX_INITIALIZER;
static struct drive drive;
static struct flash flash;
static uint64_t counts[DRIVE_FLUSH + 1], bytes[DRIVE_FLUSH + 1]; /* by verb */

static double now(void) {
  struct timespec time;
  clock_gettime(CLOCK_MONOTONIC, &time);
  return (double)time.tv_sec + (double)time.tv_nsec / 1e9;
}

/* The line has a fixed length, so that one write replaces it. */
static void publish(void) {
  if (stats < 0)
    return;
  char line[256];
  memset(line, ' ', sizeof line);
  int n = snprintf(line, sizeof line,
                   "{\"reads\":%" PRIu64 ",\"writes\":%" PRIu64 ",\"read_bytes\":%" PRIu64 ","
                   "\"write_bytes\":%" PRIu64 ",\"flash_bytes\":%" PRIu64 ",\"flushes\":%" PRIu64
                   ",\"busy_s\":%.3f}",
                   counts[DRIVE_READ], counts[DRIVE_WRITE], bytes[DRIVE_READ], bytes[DRIVE_WRITE],
                   flash.written_bytes, counts[DRIVE_FLUSH], drive.busy_seconds);
  line[n] = '\n';
  if (pwrite(stats, line, sizeof line, 0) < 0)
    nbdkit_error("stats: %m");
}

static void await_drive(struct drive_command *command) {
  drive_submit(&drive, command, now());
  while (!command->answered) {
    struct timespec until = {(time_t)drive.free_at, (long)(fmod(drive.free_at, 1) * 1e9)};
    pthread_mutex_unlock(&lock);
    clock_nanosleep(CLOCK_MONOTONIC, TIMER_ABSTIME, &until, NULL);
    pthread_mutex_lock(&lock);
    drive_advance(&drive, now());
  }
}

static void serve(enum drive_verb verb, uint64_t offset, uint32_t length) {
  pthread_mutex_lock(&lock);
  if (kind == HARD_DISK)
    await_drive(&(struct drive_command){.verb = verb, .offset = offset, .length = length});
  else if (kind == SSD && verb == DRIVE_WRITE)
    flash_write(&flash, offset, length);
  else if (kind == SSD && verb == DRIVE_FLUSH)
    flash_flush(&flash);
  counts[verb]++;
  bytes[verb] += length;
  publish();
  pthread_mutex_unlock(&lock);
}

static int disk_config(const char *key, const char *value) {
  bool usable = false;
  if (!strcmp(key, "file")) {
    image = open(value, O_RDWR);
    usable = image >= 0;
  } else if (!strcmp(key, "stats")) {
    stats = creat(value, 0644);
    usable = stats >= 0;
    publish();
  } else if (!strcmp(key, "model")) {
    kind = strcmp(value, "ssd") ? HARD_DISK : SSD;
    usable = kind == SSD || drive_model_named(value, &drive.model);
  }
  if (!usable)
    nbdkit_error("cannot use %s=%s", key, value);
  return usable ? 0 : -1;
}

static int64_t disk_size(void *h) {
  return lseek(image, 0, SEEK_END);
}

static int disk_get_ready(void) {
  if (image < 0) {
    nbdkit_error("file= is missing: name an image");
    return -1;
  }
  if (kind == SSD && !flash_init(&flash, disk_size(NULL))) {
    nbdkit_error("the image is too large for model=ssd: use a smaller one");
    return -1;
  }
  return 0;
}

static void *disk_open(int readonly) {
  return NBDKIT_HANDLE_NOT_NEEDED;
}
static int disk_rotational(void *h) {
  return kind == HARD_DISK;
}
static int disk_can_trim(void *h) {
  return kind == SSD;
}
static int disk_multi_conn(void *h) {
  return 1;
}

static int disk_read(void *h, void *buf, uint32_t n, uint64_t at, uint32_t flags) {
  serve(DRIVE_READ, at, n);
  return pread(image, buf, n, at) == n ? 0 : -1;
}

static int disk_write(void *h, const void *buf, uint32_t n, uint64_t at, uint32_t flags) {
  serve(DRIVE_WRITE, at, n);
  return pwrite(image, buf, n, at) == n ? 0 : -1;
}

static int disk_flush(void *h, uint32_t flags) {
  serve(DRIVE_FLUSH, 0, 0);
  return 0;
}

static int disk_trim(void *h, uint32_t n, uint64_t at, uint32_t flags) {
  pthread_mutex_lock(&lock);
  flash_discard(&flash, at, n);
  pthread_mutex_unlock(&lock);
  return fallocate(image, FALLOC_FL_PUNCH_HOLE | FALLOC_FL_KEEP_SIZE, at, n);
}

static struct nbdkit_plugin plugin = {
    .name = "disk",
    .config = disk_config,
    .get_ready = disk_get_ready,
    .open = disk_open,
    .get_size = disk_size,
    .is_rotational = disk_rotational,
    .can_trim = disk_can_trim,
    .can_multi_conn = disk_multi_conn,
    .pread = disk_read,
    .pwrite = disk_write,
    .flush = disk_flush,
    .trim = disk_trim,
};
NBDKIT_DLL_PUBLIC struct nbdkit_plugin *plugin_init(void);
NBDKIT_REGISTER_PLUGIN(plugin)
