/* nbdkit's callbacks, each passed to the core. */
#define NBDKIT_API_VERSION 2
#define THREAD_MODEL NBDKIT_THREAD_MODEL_PARALLEL

#include <errno.h>
#include <nbdkit-plugin.h>
#include <string.h>

#include "core/server/assembly.h"
#include "core/server/server_memory.h"
#include "plugin/hangup.h"
#include "plugin/messages.h"
#include "plugin/threads.h"

#define MOST_EXTENTS 4096 /* in one reply; the client asks again for the rest */

static struct assembly assembly;
static uint32_t block_size;
static bool serving; /* false in the parent of a fork, which must leave the disks alone */
static char help[16384];

/* ---- Life cycle ---- */

static void hybrid_load(void) {
  assembly_init(&assembly, messages_logger());
  write_help(help, sizeof help);
}

static int hybrid_config(const char *key, const char *value) {
  struct error error;
  if (!strcmp(key, "script")) /* nbdkit's name for a first argument that has no key */
    return report(options_assign(&assembly.options, value, false, &error), &error);
  return report(options_set(&assembly.options, key, value, &error), &error);
}

/* The last moment at which a refusal reaches the user. */
static int hybrid_get_ready(void) {
  struct error error;
  assembly.nbdkit_threads = threads_of_a_connection();
  int result = process_check_protection(&assembly.options, &error);
  if (!result && !*assembly.options.ssd)
    result = fail(&error, EINVAL, "ssd= is missing: name an SSD prepared by hybridctl format");
  if (!result)
    result = assembly_open(&assembly, &error);
  if (result) {
    assembly_close(&assembly, NULL);
    return report(result, &error);
  }
  if (!survive_hangups())
    log_line(&assembly.logger, LOG_TROUBLE,
             "this nbdkit may abort when a client hangs up with requests in flight: use nbdkit "
             "1.34 or later, or let only one client connect");
  struct cache_status status;
  cache_status(assembly.cache, &status);
  block_size = (uint32_t)status.block_size;
  return 0;
}

/* Serves as both cleanup and unload, since nbdkit may exit without calling cleanup. */
static void hybrid_stop(void) {
  struct error error;
  if (serving)
    report(assembly_close(&assembly, &error), &error);
  serving = false;
}

static int hybrid_after_fork(void) {
  struct error error;
  serving = true;
  keep_threads_small();
  int result = process_protect(&assembly.options, &error);
  if (!result)
    result = assembly_start(&assembly, &error);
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
  return (int64_t)assembly.hdd->size;
}

static int hybrid_block_size(UNUSED void *handle, uint32_t *minimum, uint32_t *preferred,
                             uint32_t *maximum) {
  *minimum = 1;
  *preferred = block_size;
  *maximum = ADVERTISED_REQUEST;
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
  return answer(cache_read(assembly.cache, buffer, count, offset), "read", count, offset);
}

static int hybrid_write(UNUSED void *handle, const void *buffer, uint32_t count, uint64_t offset,
                        UNUSED uint32_t flags) {
  return answer(cache_write(assembly.cache, buffer, count, offset), "write", count, offset);
}

static int hybrid_flush(UNUSED void *handle, UNUSED uint32_t flags) {
  return answer(cache_flush(assembly.cache), "flush", 0, 0);
}

static int hybrid_trim(UNUSED void *handle, uint32_t count, uint64_t offset,
                       UNUSED uint32_t flags) {
  return answer(cache_trim(assembly.cache, count, offset), "trim", count, offset);
}

static int hybrid_zero(UNUSED void *handle, uint32_t count, uint64_t offset, uint32_t flags) {
  unsigned how = (flags & NBDKIT_FLAG_MAY_TRIM ? ZERO_MAY_TRIM : 0) |
                 (flags & NBDKIT_FLAG_FAST_ZERO ? ZERO_FAST : 0);
  int result = cache_zero(assembly.cache, count, offset, how);
  if (result != -ENOTSUP)
    return answer(result, "zero", count, offset);
  nbdkit_set_error(ENOTSUP);
  return -1;
}

static int hybrid_cache(UNUSED void *handle, uint32_t count, uint64_t offset,
                        UNUSED uint32_t flags) {
  return answer(cache_warm(assembly.cache, count, offset), "cache", count, offset);
}

static int hybrid_extents(UNUSED void *handle, uint32_t count, uint64_t offset, uint32_t flags,
                          struct nbdkit_extents *extents) {
  uint64_t end = offset + count;
  for (int left = flags & NBDKIT_FLAG_REQ_ONE ? 1 : MOST_EXTENTS; left && offset < end; left--) {
    bool is_hole;
    uint64_t length = cache_extent(assembly.cache, end - offset, offset, &is_hole);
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
