#include "tools/hybridctl/offline.h"

#include <errno.h>
#include <inttypes.h>
#include <string.h>

#include "core/server/config.h"
#include "core/server/guards.h"
#include "core/server/hold.h"
#include "tools/hybridctl/instance.h"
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
                    struct assembly *assembly) {
  static const char *const parameters[FLAGS] = {
      [FLAG_SSD] = "ssd", [FLAG_HDD] = "hdd", [FLAG_STATE_DIR] = "state-dir"};
  assembly_init(assembly, (struct logger){offline_log, NULL});
  struct options *options = &assembly->options;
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
    return complain(EXIT_USAGE,
                    "--ssd is missing: name the cache's SSD, or give an instance's name alone");
  if (!*options->hdd && need == HDD_REQUIRED)
    return complain(EXIT_USAGE, "--hdd is missing: name the disk that is cached");
  return EXIT_DONE;
}

int offline_open_disks(struct assembly *assembly, enum device_access ssd_access,
                       enum device_access hdd_access, struct error *error) {
  if (*assembly->options.hdd)
    hold_borrow(assembly->options.hdd);
  int result = assembly_open_disks(assembly, ssd_access, hdd_access, error);
  if (result == -EBUSY)
    instance_explain_busy(&assembly->options, error);
  return result;
}

int offline_open(struct assembly *assembly, enum open_purpose purpose, struct error *error) {
  enum device_access access = purpose == OPEN_TO_INSPECT ? ACCESS_READ_ONLY : ACCESS_READ_WRITE;
  assembly->accepts_read_only_ssd = true;
  int result = offline_open_disks(assembly, access, access, error);
  return result ? result : assembly_open_cache(assembly, purpose, error);
}

int offline_try_pair(const struct options *options, struct error *error) {
  struct assembly pair;
  assembly_init(&pair, (struct logger){0});
  pair.options = *options;
  return offline_close(&pair, offline_open(&pair, OPEN_TO_INSPECT, error), error);
}

int offline_open_ssd_alone(struct assembly *assembly, enum device_access access,
                           struct error *error) {
  struct options both = assembly->options;
  assembly->options.hdd[0] = '\0';
  assembly->accepts_read_only_ssd = true;
  int result = offline_open_disks(assembly, access, ACCESS_READ_ONLY, error);
  if (!result)
    result = assembly_open_cache(assembly, OPEN_TO_INSPECT, error);
  if (!*both.hdd || (result != -ENODATA && result != -EEXIST))
    return result;
  /* The cache may be on the other disk. The SSD is closed, as it cannot be open twice. */
  device_close(assembly->ssd);
  assembly->ssd = NULL;
  struct error with_hdd;
  int second = offline_try_pair(&both, &with_hdd);
  if (second != result && second != -EXDEV)
    return result;
  *error = with_hdd;
  return second;
}

int offline_close(struct assembly *assembly, int result, struct error *error) {
  int closed = assembly_close(assembly, result ? NULL : error);
  return result ? result : closed;
}

void offline_point_to_note(const struct assembly *assembly) {
  complain(EXIT_DONE,
           "warning: %s cannot be written, so only a note in %s says that its data is out of date. "
           "Keep that directory for as long as you keep the SSD, and never use the SSD without it",
           assembly->options.ssd, assembly->options.state_dir);
}

int offline_drain(struct assembly *assembly, struct error *error) {
  struct progress progress;
  progress_begin(&progress, "draining", "damaged");
  int result = interrupted() ? -EINTR : cache_drain(assembly->cache, &progress.observer, error);
  progress_end(&progress);
  if (result == -EBADMSG)
    guard_explain_damage(assembly, error);
  return result;
}

int offline_check(struct assembly *assembly, struct check_result *found, struct error *error) {
  struct progress progress;
  progress_begin(&progress, "checking", "damaged");
  int result =
      cache_check(assembly->cache, assembly->hdd != NULL, &progress.observer, found, error);
  progress_end(&progress);
  if (result || !(found->damaged_dirty_blocks || found->differing_blocks))
    return result;
  if (found->damaged_dirty_blocks) {
    fail(error, 0, "damaged dirty blocks: %" PRIu64, found->damaged_dirty_blocks);
    guard_explain_damage(assembly, error);
  } else {
    fail(error, 0, "clean blocks that differ from the HDD: %" PRIu64, found->differing_blocks);
    guard_explain_difference(assembly, error);
  }
  return -EBADMSG;
}
