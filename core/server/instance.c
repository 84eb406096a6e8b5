#include "core/server/instance.h"

#include <errno.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#include "core/server/control.h"
#include "core/server/guards.h"
#include "core/server/server_memory.h"

static void pass_on_line(void *context, enum log_level level, const char *line) {
  struct instance *instance = context;
  if (instance->holding && instance->held_count < HELD_LINES) {
    instance->held[instance->held_count].level = level;
    fail(&instance->held[instance->held_count++].line, 0, "%s", line);
  } else {
    log_line(&instance->logger, level, "%s", line);
  }
}

static struct logger holding_logger(struct instance *instance) {
  return (struct logger){pass_on_line, instance};
}

static void release_held_lines(struct instance *instance) {
  instance->holding = false;
  for (size_t i = 0; i < instance->held_count; i++)
    pass_on_line(instance, instance->held[i].level, instance->held[i].line.text);
  instance->held_count = 0;
}

void instance_init(struct instance *instance, struct logger logger) {
  *instance = (struct instance){.logger = logger, .holding = true};
  options_init(&instance->options);
}

int instance_refuse_overlap(const struct options *options, struct error *error) {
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

static int open_ssd(struct instance *instance, enum device_access access, struct error *error) {
  const struct options *options = &instance->options;
  struct logger logger = holding_logger(instance);
  int result = device_open(&instance->ssd, options->ssd, ROLE_SSD, access, options, &logger, error);
  bool is_locked =
      access == ACCESS_READ_WRITE && (result == -EROFS || result == -EACCES || result == -EPERM);
  if (!is_locked ||
      device_open(&instance->ssd, options->ssd, ROLE_SSD, ACCESS_READ_ONLY, options, &logger, NULL))
    return result;
  instance->ssd_is_read_only = true;
  if (instance->accepts_read_only_ssd)
    return 0;
  guard_explain_read_only_ssd(instance, error);
  return result;
}

int instance_open_disks(struct instance *instance, enum device_access ssd_access,
                        enum device_access hdd_access, struct error *error) {
  struct options *options = &instance->options;
  if (!*options->state_dir) {
    choose_state_dir(options->state_dir, sizeof options->state_dir);
    instance->has_default_state_dir = true;
  }
  struct logger logger = holding_logger(instance);
  int result = instance_refuse_overlap(options, error);
  if (!result)
    result = marker_store_open(&instance->markers, options->state_dir, error);
  if (!result && *options->ssd)
    result = open_ssd(instance, ssd_access, error);
  if (!result && *options->hdd)
    result =
        device_open(&instance->hdd, options->hdd, ROLE_HDD, hdd_access, options, &logger, error);
  return result;
}

/* Some worn-out SSDs open for writing and then fail every write, with any error. The sign of one is
 * a cache that opens only if the SSD is left unwritten. */
static bool opens_read_only(struct cache **cache, struct cache_setup *setup, int failure) {
  bool is_refusal =
      failure == -EXDEV || failure == -ESTALE || failure == -EBADMSG || failure == -ENOMEM;
  if (is_refusal || !setup->ssd || setup->inspect || setup->ssd_is_read_only)
    return false;
  setup->ssd_is_read_only = true;
  return !cache_open(cache, setup, NULL);
}

int instance_open_cache(struct instance *instance, enum open_purpose purpose, struct error *error) {
  int result = guard_open(instance, error);
  if (result)
    return result;
  struct cache_setup setup = {.ssd = instance->ssd,
                              .hdd = instance->hdd,
                              .markers = instance->markers,
                              .options = &instance->options,
                              .logger = holding_logger(instance),
                              .inspect = purpose == OPEN_TO_INSPECT,
                              .ssd_is_read_only = instance->ssd_is_read_only,
                              .accept_changed_hdd = purpose == OPEN_TO_WRITE_CHANGED_HDD,
                              .vouched_identity = instance->vouched_identity};
  struct cache *cache;
  result = cache_open(&cache, &setup, error);
  if (result && !opens_read_only(&cache, &setup, result))
    return guard_explain_refusal(instance, result, error);
  if (result && !instance->accepts_read_only_ssd) {
    cache_free(cache);
    guard_explain_read_only_ssd(instance, error);
    return result;
  }
  instance->cache = cache;
  instance->ssd_is_read_only = setup.ssd_is_read_only;
  instance->must_stop = !setup.inspect;
  release_held_lines(instance);
  return 0;
}

static void announce(struct instance *instance) {
  struct cache_status status;
  cache_status(instance->cache, &status);
  log_line(
      &instance->logger, LOG_NOTE,
      "%s of cache (%s in use, %s dirty) over %s, mode=%s policy=%s; takes %s",
      size_text(status.capacity_blocks * status.block_size).text,
      size_text(status.cached_blocks * status.block_size).text,
      size_text(status.dirty_blocks * status.block_size).text, size_text(status.hdd_size).text,
      mode_name(status.mode), status.policy,
      server_memory_text(status.memory_bytes, &instance->options, instance->nbdkit_threads).text);
}

int instance_open(struct instance *instance, struct error *error) {
  const struct options *options = &instance->options;
  if (!*options->hdd)
    return fail(error, EINVAL, "hdd= is missing: name the disk, file or NBD URI to cache");
  int result = options_check(options, error);
  if (!result)
    result = instance_open_disks(instance, ACCESS_READ_WRITE, ACCESS_READ_WRITE, error);
  /* Opening the cache writes to the SSD. It comes last, so that a refused start changes nothing. */
  if (!result && *options->control)
    result = control_open(&instance->control, options->control, error);
  if (!result)
    result = instance_open_cache(instance, OPEN_TO_WRITE, error);
  if (result)
    return result;
  guard_warn_at_start(instance);
  announce(instance);
  return 0;
}

/* This waits for the start, as nbdkit may have changed to another user since the cache opened. */
static void check_state_dir(struct instance *instance) {
  int result = instance->ssd ? marker_store_check(instance->markers) : 0;
  if (result)
    log_line(&instance->logger, LOG_TROUBLE,
             "cannot write to the state-dir %s (%s), so writes will be refused if the SSD fails: "
             "name a writable one with state-dir=",
             instance->options.state_dir, strerror(-result));
}

int instance_start(struct instance *instance, struct error *error) {
  check_state_dir(instance);
  int result = cache_start(instance->cache, error);
  if (!result && instance->control)
    result = control_start(instance->control, instance->cache, &instance->logger, error);
  return result;
}

int instance_stop(struct instance *instance, struct error *error) {
  /* A drain must not hold up the stop while it waits for a remote HDD. */
  if (instance->hdd && instance->hdd->ops->stop_waiting)
    instance->hdd->ops->stop_waiting(instance->hdd);
  control_close(instance->control);
  instance->control = NULL;
  int result = instance->must_stop ? cache_stop(instance->cache) : 0;
  if (result)
    fail(error, -result, "the last flush failed (%s): writes since the one before may be lost",
         strerror(-result));
  instance->must_stop = false;
  return result;
}

int instance_close(struct instance *instance, struct error *error) {
  int result = instance_stop(instance, error);
  if (instance->cache)
    cache_free(instance->cache);
  marker_store_close(instance->markers);
  device_close(instance->hdd);
  device_close(instance->ssd);
  instance_init(instance, instance->logger);
  return result;
}
