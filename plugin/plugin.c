/* nbdkit's callbacks, each passed to the core. */
#define NBDKIT_API_VERSION 2
#define THREAD_MODEL NBDKIT_THREAD_MODEL_PARALLEL

#include <errno.h>
#include <inttypes.h>
#include <nbdkit-plugin.h>
#include <stdatomic.h>
#include <string.h>
#include <sys/stat.h>
#include <syslog.h>
#include <unistd.h>

#include "core/instance.h"
#include "core/options_text.h"
#include "core/platform.h"
#include "core/util.h"
#include "plugin/hangup.h"

#define LARGEST_REQUEST (64 * MIB) /* nbdkit's own limit */
#define MOST_EXTENTS 4096          /* in one reply; the client asks again for the rest */

static struct instance instance;
static uint32_t block_size;
static bool serving; /* false in the parent of a fork, which must leave the disks alone */
static pid_t first_pid;
static char help[16384];

/* ---- Messages ---- */

/* nbdkit tells no plugin that it has gone into the background. */
static bool is_daemon(void) {
  struct stat output, nowhere;
  return getpid() != first_pid && fstat(STDERR_FILENO, &output) == 0 &&
         stat("/dev/null", &nowhere) == 0 && output.st_rdev == nowhere.st_rdev;
}

static void write_log(void *context, enum log_level level, const char *text) {
  (void)context;
  struct error line;
  fail(&line, 0, "%s", text);
  make_printable(line.text);
  /* nbdkit has no level between errors and debugging. */
  if (level == LOG_TROUBLE)
    nbdkit_error("%s", line.text);
  else if (is_daemon())
    syslog(LOG_DAEMON | LOG_INFO, "hybrid: %s", line.text);
  else
    fprintf(stderr, "nbdkit: hybrid: %s\n", line.text);
}

static int report(int result, const struct error *error) {
  if (result)
    write_log(NULL, LOG_TROUBLE, error->text);
  return result ? -1 : 0;
}

static int answer(int result, const char *verb, uint32_t count, uint64_t offset) {
  static atomic_uint_least64_t quiet_until; /* a failed disk must not flood the log */
  if (!result)
    return 0;
  if (clock_now() >= quiet_until) {
    quiet_until = clock_now() + SECOND;
    if (count)
      nbdkit_error("%s of %" PRIu32 " bytes at offset %" PRIu64 " failed: %s", verb, count, offset,
                   strerror(-result));
    else
      nbdkit_error("%s failed: %s", verb, strerror(-result));
  }
  /* nbdkit turns what NBD cannot express into EINVAL, which would blame the client. */
  bool expressible = result == -ENOSPC || result == -EDQUOT || result == -EFBIG ||
                     result == -EROFS || result == -ENOMEM;
  nbdkit_set_error(expressible ? -result : EIO);
  return -1;
}

/* ---- Life cycle ---- */

static void hybrid_load(void) {
  first_pid = getpid();
  instance_init(&instance, (struct logger){write_log, NULL});
  FILE *out = fmemopen(help, sizeof help - 1, "w");
  if (!out)
    return;
  fputs("Example:\n"
        "  hybridctl format --ssd /dev/SSD --hdd /dev/HDD\n"
        "  nbdkit -U nbd.sock hybrid ssd=/dev/SSD hdd=/dev/HDD control=control.sock\n\n"
        "Parameters, with their defaults. ssd and hdd are required, and hybridctl set\n"
        "changes the live ones while the cache serves.\n",
        out);
  options_print_help(out, false);
  fclose(out);
}

static int hybrid_config(const char *key, const char *value) {
  struct error error;
  if (!strcmp(key, "script")) /* nbdkit's name for a first argument that has no key */
    return report(options_assign(&instance.options, value, false, &error), &error);
  return report(options_set(&instance.options, key, value, &error), &error);
}

/* The last moment at which a refusal reaches the user. */
static int hybrid_get_ready(void) {
  struct error error;
  int result = process_check_protection(&instance.options, &error);
  if (!result && !*instance.options.ssd)
    result = fail(&error, EINVAL, "ssd= is missing: name an SSD prepared by hybridctl format");
  if (!result)
    result = instance_open(&instance, &error);
  if (result) {
    instance_close(&instance, NULL);
    return report(result, &error);
  }
  if (!survive_hangups())
    log_line(&instance.logger, LOG_TROUBLE,
             "this nbdkit may abort when a client hangs up with requests in flight: use nbdkit "
             "1.34 or later, or let only one client connect");
  struct cache_status status;
  cache_status(instance.cache, &status);
  block_size = (uint32_t)status.block_size;
  return 0;
}

/* Both cleanup and unload, as nbdkit may skip the first. */
static void hybrid_stop(void) {
  struct error error;
  if (serving)
    report(instance_close(&instance, &error), &error);
  serving = false;
}

static int hybrid_after_fork(void) {
  struct error error;
  serving = true;
  int result = process_protect(&instance.options, &error);
  if (!result)
    result = instance_start(&instance, &error);
  if (result)
    hybrid_stop();
  return report(result, &error);
}

/* ---- What the export offers ---- */

/* Connections share everything, so no callback needs its handle. */
#define UNUSED __attribute__((unused))

static void *hybrid_connect(UNUSED int readonly) {
  return NBDKIT_HANDLE_NOT_NEEDED;
}

static int64_t hybrid_get_size(UNUSED void *handle) {
  return (int64_t)instance.hdd->size;
}

static int hybrid_block_size(UNUSED void *handle, uint32_t *minimum, uint32_t *preferred,
                             uint32_t *maximum) {
  *minimum = 1;
  *preferred = block_size;
  *maximum = LARGEST_REQUEST;
  return 0;
}

static int yes(UNUSED void *handle) {
  return 1;
}

/* nbdkit follows the request with a flush, which is what FUA means to the engine. */
static int hybrid_can_fua(UNUSED void *handle) {
  return NBDKIT_FUA_EMULATE;
}

static int hybrid_can_cache(UNUSED void *handle) {
  return NBDKIT_CACHE_NATIVE;
}

/* ---- Requests ---- */

static int hybrid_read(UNUSED void *handle, void *buffer, uint32_t count, uint64_t offset,
                       UNUSED uint32_t flags) {
  return answer(cache_read(instance.cache, buffer, count, offset), "read", count, offset);
}

static int hybrid_write(UNUSED void *handle, const void *buffer, uint32_t count, uint64_t offset,
                        UNUSED uint32_t flags) {
  return answer(cache_write(instance.cache, buffer, count, offset), "write", count, offset);
}

static int hybrid_flush(UNUSED void *handle, UNUSED uint32_t flags) {
  return answer(cache_flush(instance.cache), "flush", 0, 0);
}

static int hybrid_trim(UNUSED void *handle, uint32_t count, uint64_t offset,
                       UNUSED uint32_t flags) {
  return answer(cache_trim(instance.cache, count, offset), "trim", count, offset);
}

static int hybrid_zero(UNUSED void *handle, uint32_t count, uint64_t offset, uint32_t flags) {
  unsigned how = (flags & NBDKIT_FLAG_MAY_TRIM ? ZERO_MAY_TRIM : 0) |
                 (flags & NBDKIT_FLAG_FAST_ZERO ? ZERO_FAST : 0);
  int result = cache_zero(instance.cache, count, offset, how);
  if (result != -ENOTSUP)
    return answer(result, "zero", count, offset);
  nbdkit_set_error(ENOTSUP);
  return -1;
}

static int hybrid_cache(UNUSED void *handle, uint32_t count, uint64_t offset,
                        UNUSED uint32_t flags) {
  return answer(cache_warm(instance.cache, count, offset), "cache", count, offset);
}

static int hybrid_extents(UNUSED void *handle, uint32_t count, uint64_t offset, uint32_t flags,
                          struct nbdkit_extents *extents) {
  uint64_t end = offset + count;
  for (int left = flags & NBDKIT_FLAG_REQ_ONE ? 1 : MOST_EXTENTS; left && offset < end; left--) {
    bool is_hole;
    uint64_t length = cache_extent(instance.cache, end - offset, offset, &is_hole);
    uint32_t type = is_hole ? NBDKIT_EXTENT_HOLE | NBDKIT_EXTENT_ZERO : 0;
    if (nbdkit_add_extent(extents, offset, length, type) == -1)
      return -1;
    offset += length;
  }
  return 0;
}

static struct nbdkit_plugin plugin = {
    .name = "hybrid",
    .longname = "nbdkit hybrid plugin",
    .version = HYBRID_VERSION,
    .description = "A persistent SSD cache for a hard disk.",
    .config_help = help,
    .load = hybrid_load,
    .config = hybrid_config,
    .get_ready = hybrid_get_ready,
    .after_fork = hybrid_after_fork,
    .cleanup = hybrid_stop,
    .unload = hybrid_stop,
    .open = hybrid_connect,
    .get_size = hybrid_get_size,
    .block_size = hybrid_block_size,
    .can_multi_conn = yes,
    .can_fast_zero = yes,
    .can_fua = hybrid_can_fua,
    .can_cache = hybrid_can_cache,
    .pread = hybrid_read,
    .pwrite = hybrid_write,
    .flush = hybrid_flush,
    .trim = hybrid_trim,
    .zero = hybrid_zero,
    .cache = hybrid_cache,
    .extents = hybrid_extents,
};

NBDKIT_DLL_PUBLIC struct nbdkit_plugin *plugin_init(void);
NBDKIT_REGISTER_PLUGIN(plugin)
