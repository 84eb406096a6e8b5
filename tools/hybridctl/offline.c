#include "tools/hybridctl/offline.h"

#include <errno.h>
#include <inttypes.h>
#include <string.h>

#include "core/server/config.h"
#include "core/server/guards.h"
#include "core/server/hold.h"
#include "tools/hybridctl/progress.h"

void offline_log(void *context, enum log_level level, const char *line) {
  (void)context;
  complain(EXIT_DONE, "%s%s", level == LOG_TROUBLE ? "warning: " : "", line);
}

/* Takes how an instance reaches its disks, and leaves how it serves them. */
static int read_instance(const char *name, struct options *options, struct error *error) {
  struct options configured;
  int result = config_load(name, &configured, error);
  if (result)
    return result;
  memcpy(options->ssd, configured.ssd, sizeof options->ssd);
  memcpy(options->hdd, configured.hdd, sizeof options->hdd);
  memcpy(options->state_dir, configured.state_dir, sizeof options->state_dir);
  options->direct = configured.direct;
  options->io_uring = configured.io_uring;
  options->hdd_timeout = configured.hdd_timeout;
  return 0;
}

int offline_prepare(const struct arguments *arguments, enum hdd_need need,
                    struct instance *instance) {
  static const char *const parameters[FLAGS] = {
      [FLAG_SSD] = "ssd", [FLAG_HDD] = "hdd", [FLAG_STATE_DIR] = "state-dir"};
  instance_init(instance, (struct logger){offline_log, NULL});
  struct options *options = &instance->options;
  struct error error;
  if (arguments->name && read_instance(arguments->name, options, &error))
    return complain(EXIT_FAILED, "%s", error.text);
  /* Nothing will be served, so the smallest policy does. */
  int result = options_set(options, "policy", "lru", &error);
  for (int flag = 0; flag < FLAGS && !result; flag++)
    if (parameters[flag] && arguments->flag[flag])
      result = options_set(options, parameters[flag], arguments->flag[flag], &error);
  if (result)
    return complain(EXIT_USAGE, "%s", error.text);
  if (!*options->ssd)
    return complain(EXIT_USAGE, "--ssd is missing: name the cache's SSD");
  if (!*options->hdd && need == HDD_REQUIRED)
    return complain(EXIT_USAGE, "--hdd is missing: name the disk that is cached");
  return EXIT_DONE;
}

int offline_open_disks(struct instance *instance, enum device_access ssd_access,
                       enum device_access hdd_access, struct error *error) {
  if (*instance->options.hdd)
    hold_borrow(instance->options.hdd);
  return instance_open_disks(instance, ssd_access, hdd_access, error);
}

int offline_open(struct instance *instance, enum open_purpose purpose, struct error *error) {
  enum device_access access = purpose == OPEN_TO_INSPECT ? ACCESS_READ_ONLY : ACCESS_READ_WRITE;
  instance->accepts_read_only_ssd = true;
  int result = offline_open_disks(instance, access, access, error);
  return result ? result : instance_open_cache(instance, purpose, error);
}

int offline_try_pair(const struct options *options, struct error *error) {
  struct instance pair;
  instance_init(&pair, (struct logger){0});
  pair.options = *options;
  return offline_close(&pair, offline_open(&pair, OPEN_TO_INSPECT, error), error);
}

int offline_open_ssd_alone(struct instance *instance, enum device_access access,
                           struct error *error) {
  struct options both = instance->options;
  instance->options.hdd[0] = '\0';
  instance->accepts_read_only_ssd = true;
  int result = offline_open_disks(instance, access, ACCESS_READ_ONLY, error);
  if (!result)
    result = instance_open_cache(instance, OPEN_TO_INSPECT, error);
  if (!*both.hdd || (result != -ENODATA && result != -EEXIST))
    return result;
  /* The cache may be on the other disk. The SSD is closed, as it cannot be open twice. */
  device_close(instance->ssd);
  instance->ssd = NULL;
  struct error with_hdd;
  int second = offline_try_pair(&both, &with_hdd);
  if (second != result && second != -EXDEV)
    return result;
  *error = with_hdd;
  return second;
}

int offline_close(struct instance *instance, int result, struct error *error) {
  int closed = instance_close(instance, result ? NULL : error);
  return result ? result : closed;
}

void offline_point_to_note(const struct instance *instance) {
  complain(EXIT_DONE,
           "warning: %s cannot be written, so only a note in %s says that its data is out of date. "
           "Keep that directory for as long as you keep the SSD, and never use the SSD without it",
           instance->options.ssd, instance->options.state_dir);
}

int offline_drain(struct instance *instance, struct error *error) {
  struct progress progress;
  progress_begin(&progress, "draining", "damaged");
  int result = interrupted() ? -EINTR : cache_drain(instance->cache, &progress.observer, error);
  progress_end(&progress);
  if (result == -EBADMSG)
    guard_explain_damage(instance, error);
  return result;
}

int offline_check(struct instance *instance, struct check_result *found, struct error *error) {
  struct progress progress;
  progress_begin(&progress, "checking", "damaged");
  int result =
      cache_check(instance->cache, instance->hdd != NULL, &progress.observer, found, error);
  progress_end(&progress);
  if (result || !(found->damaged_dirty_blocks || found->differing_blocks))
    return result;
  if (found->damaged_dirty_blocks) {
    fail(error, 0, "damaged dirty blocks: %" PRIu64, found->damaged_dirty_blocks);
    guard_explain_damage(instance, error);
  } else {
    fail(error, 0, "clean blocks that differ from the HDD: %" PRIu64, found->differing_blocks);
    guard_explain_difference(instance, error);
  }
  return -EBADMSG;
}
