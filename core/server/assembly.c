#include "core/server/assembly.h"

#include <errno.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#include "core/server/control.h"
#include "core/server/guards.h"
#include "core/server/server_memory.h"

static void pass_on_line(void *context, enum log_level level, const char *line) {
  struct assembly *assembly = context;
  if (assembly->holding && assembly->held_count < HELD_LINES) {
    assembly->held[assembly->held_count].level = level;
    fail(&assembly->held[assembly->held_count++].line, 0, "%s", line);
  } else {
    log_line(&assembly->logger, level, "%s", line);
  }
}

static struct logger holding_logger(struct assembly *assembly) {
  return (struct logger){pass_on_line, assembly};
}

static void release_held_lines(struct assembly *assembly) {
  assembly->holding = false;
  for (size_t i = 0; i < assembly->held_count; i++)
    pass_on_line(assembly, assembly->held[i].level, assembly->held[i].line.text);
  assembly->held_count = 0;
}

void assembly_init(struct assembly *assembly, struct logger logger) {
  *assembly = (struct assembly){.logger = logger, .holding = true};
  options_init(&assembly->options);
}

int assembly_refuse_overlap(const struct options *options, struct error *error) {
  if (*options->ssd && *options->hdd && device_names_overlap(options->ssd, options->hdd))
    return fail(error, EINVAL,
                "the SSD %s and the HDD %s are the same device, or overlap: name two separate ones",
                options->ssd, options->hdd);
  return 0;
}

static void choose_state_dir(char *path, size_t size) {
  const char *state_home = secure_getenv("XDG_STATE_HOME"), *home = secure_getenv("HOME");
  if (geteuid() != 0 && state_home && *state_home == '/')
    snprintf(path, size, "%s/nbdkit-hybrid", state_home);
  else if (geteuid() != 0 && home && *home == '/')
    snprintf(path, size, "%s/.local/state/nbdkit-hybrid", home);
  else
    snprintf(path, size, "/var/lib/nbdkit-hybrid");
}

static int open_ssd(struct assembly *assembly, enum device_access access, struct error *error) {
  const struct options *options = &assembly->options;
  struct logger logger = holding_logger(assembly);
  int result = device_open(&assembly->ssd, options->ssd, ROLE_SSD, access, options, &logger, error);
  bool is_locked =
      access == ACCESS_READ_WRITE && (result == -EROFS || result == -EACCES || result == -EPERM);
  if (!is_locked ||
      device_open(&assembly->ssd, options->ssd, ROLE_SSD, ACCESS_READ_ONLY, options, &logger, NULL))
    return result;
  assembly->ssd_is_read_only = true;
  if (assembly->accepts_read_only_ssd)
    return 0;
  guard_explain_read_only_ssd(assembly, error);
  return result;
}

int assembly_open_disks(struct assembly *assembly, enum device_access ssd_access,
                        enum device_access hdd_access, struct error *error) {
  struct options *options = &assembly->options;
  if (!*options->state_dir) {
    choose_state_dir(options->state_dir, sizeof options->state_dir);
    assembly->has_default_state_dir = true;
  }
  struct logger logger = holding_logger(assembly);
  int result = assembly_refuse_overlap(options, error);
  if (!result)
    result = marker_store_open(&assembly->markers, options->state_dir, error);
  if (!result && *options->ssd)
    result = open_ssd(assembly, ssd_access, error);
  if (!result && *options->hdd)
    result =
        device_open(&assembly->hdd, options->hdd, ROLE_HDD, hdd_access, options, &logger, error);
  return result;
}

/* Some worn-out SSDs can be opened for writing, but then fail every write, and the error code
 * varies. They are recognised by trying again without writing: if the cache opens then, the SSD is
 * read-only. */
static bool opens_read_only(struct cache **cache, struct cache_setup *setup, int failure) {
  bool is_refusal =
      failure == -EXDEV || failure == -ESTALE || failure == -EBADMSG || failure == -ENOMEM;
  if (is_refusal || !setup->ssd || setup->inspect || setup->ssd_is_read_only)
    return false;
  setup->ssd_is_read_only = true;
  return !cache_open(cache, setup, NULL);
}

int assembly_open_cache(struct assembly *assembly, enum open_purpose purpose, struct error *error) {
  int result = guard_open(assembly, error);
  if (result)
    return result;
  struct cache_setup setup = {.ssd = assembly->ssd,
                              .hdd = assembly->hdd,
                              .markers = assembly->markers,
                              .options = &assembly->options,
                              .logger = holding_logger(assembly),
                              .inspect = purpose == OPEN_TO_INSPECT,
                              .ssd_is_read_only = assembly->ssd_is_read_only,
                              .accept_changed_hdd = purpose == OPEN_TO_WRITE_CHANGED_HDD,
                              .vouched_identity = assembly->vouched_identity};
  struct cache *cache;
  result = cache_open(&cache, &setup, error);
  if (result && !opens_read_only(&cache, &setup, result))
    return guard_explain_refusal(assembly, result, error);
  if (result && !assembly->accepts_read_only_ssd) {
    cache_free(cache);
    guard_explain_read_only_ssd(assembly, error);
    return result;
  }
  assembly->cache = cache;
  assembly->ssd_is_read_only = setup.ssd_is_read_only;
  assembly->must_stop = !setup.inspect;
  release_held_lines(assembly);
  return 0;
}

static void announce(struct assembly *assembly) {
  struct cache_status status;
  cache_status(assembly->cache, &status);
  log_line(
      &assembly->logger, LOG_NOTE,
      "%s of cache (%s in use, %s dirty) over %s, mode=%s policy=%s; takes %s",
      size_text(status.capacity_blocks * status.block_size).text,
      size_text(status.cached_blocks * status.block_size).text,
      size_text(status.dirty_blocks * status.block_size).text, size_text(status.hdd_size).text,
      mode_name(status.mode), status.policy,
      server_memory_text(status.memory_bytes, &assembly->options, assembly->nbdkit_threads).text);
}

int assembly_open(struct assembly *assembly, struct error *error) {
  const struct options *options = &assembly->options;
  if (!*options->hdd)
    return fail(error, EINVAL, "hdd= is missing: name the disk, file or NBD URI to cache");
  int result = options_check(options, error);
  if (!result)
    result = assembly_open_disks(assembly, ACCESS_READ_WRITE, ACCESS_READ_WRITE, error);
  /* Opening the cache writes to the SSD. It comes last, so that a refused start changes nothing. */
  if (!result && *options->control)
    result = control_open(&assembly->control, options->control, error);
  if (!result)
    result = assembly_open_cache(assembly, OPEN_TO_WRITE, error);
  if (result)
    return result;
  guard_warn_at_start(assembly);
  announce(assembly);
  return 0;
}

/* This check runs at the start and not at the opening, because nbdkit may switch to another user in
 * between, and it is that user who must be able to write there. */
static void check_state_dir(struct assembly *assembly) {
  int result = assembly->ssd ? marker_store_check(assembly->markers) : 0;
  if (result)
    log_line(&assembly->logger, LOG_TROUBLE,
             "cannot write to the state-dir %s (%s), so writes will be refused if the SSD fails: "
             "name a writable one with state-dir=",
             assembly->options.state_dir, strerror(-result));
}

int assembly_start(struct assembly *assembly, struct error *error) {
  check_state_dir(assembly);
  int result = cache_start(assembly->cache, error);
  if (!result && assembly->control)
    result = control_start(assembly->control, assembly->cache, &assembly->logger, error);
  return result;
}

int assembly_stop(struct assembly *assembly, struct error *error) {
  /* A drain must not hold up the stop while it waits for a remote HDD. */
  if (assembly->hdd && assembly->hdd->ops->stop_waiting)
    assembly->hdd->ops->stop_waiting(assembly->hdd);
  control_close(assembly->control);
  assembly->control = NULL;
  int result = assembly->must_stop ? cache_stop(assembly->cache) : 0;
  if (result)
    fail(error, -result, "the last flush failed (%s): writes since the one before may be lost",
         strerror(-result));
  assembly->must_stop = false;
  return result;
}

int assembly_close(struct assembly *assembly, struct error *error) {
  int result = assembly_stop(assembly, error);
  if (assembly->cache)
    cache_free(assembly->cache);
  marker_store_close(assembly->markers);
  device_close(assembly->hdd);
  device_close(assembly->ssd);
  assembly_init(assembly, assembly->logger);
  return result;
}
