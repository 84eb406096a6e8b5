#include "tools/hybridctl/service.h"

#include <errno.h>
#include <fcntl.h>
#include <linux/fs.h>
#include <spawn.h>
#include <stdlib.h>
#include <string.h>
#include <sys/ioctl.h>
#include <sys/stat.h>
#include <sys/wait.h>
#include <unistd.h>

#include "core/devices/open.h"
#include "tools/hybridctl/command.h"
#include "tools/hybridctl/instance.h"

/* 0 if the program succeeds, -ENOENT if there is none. */
#define RUN(...) run_program((const char *const[]){__VA_ARGS__, NULL})

static int run_program(const char *const *words) {
  pid_t child;
  int status;
  fflush(stdout);
  int code = posix_spawnp(&child, words[0], NULL, NULL, (char *const *)words, environ);
  if (code)
    return -code;
  return waitpid(child, &status, 0) == child && status == 0 ? 0 : -EIO;
}

static struct path unit_of(const char *name) {
  struct path unit;
  snprintf(unit.text, sizeof unit.text, "nbdkit-hybrid@%s.service", name);
  return unit;
}

static bool is_block_device(const char *path) {
  struct stat status;
  return !stat(path, &status) && S_ISBLK(status.st_mode);
}

/* The initramfs has a copy of each instance's file, to hide its HDD by. */
static void update_initramfs(const char *hdd) {
  if (strncmp(hdd, "/dev/", 5) != 0)
    return;
  int result = RUN("update-initramfs", "-u");
  if (result && result != -ENOENT)
    complain(EXIT_DONE, "warning: the initramfs is out of date: run update-initramfs -u");
}

int service_enable(const char *name, struct error *error) {
  struct path unit = unit_of(name);
  if (RUN("systemctl", "enable", "--quiet", unit.text))
    return fail(error, EIO,
                "cannot enable %s: that takes root, systemd, and the installed package; "
                "nbdkit-hybrid-plugin(1) shows how to serve without them",
                unit.text);
  if (RUN("systemctl", "start", unit.text))
    return fail(error, EIO, "%s did not start: `journalctl -u %s` says why", unit.text, unit.text);
  struct options options;
  config_load(name, &options, NULL);
  update_initramfs(options.hdd);
  return 0;
}

void service_disable(const char *name) {
  RUN("systemctl", "disable", "--quiet", "--now", unit_of(name).text);
}

/* ---- Retiring ---- */

struct search {
  struct retirement *plan;
  const char *name, *ssd;
};

static bool note_if_sought(const char *name, const struct options *options, void *context) {
  struct search *search = context;
  if (search->name ? strcmp(name, search->name) != 0
                   : !device_names_overlap(options->ssd, search->ssd))
    return false;
  snprintf(search->plan->name, sizeof search->plan->name, "%s", name);
  search->plan->options = *options;
  return true;
}

void retirement_plan(struct retirement *plan, const char *name, const char *ssd) {
  *plan->name = '\0';
  config_find(note_if_sought, &(struct search){plan, name, ssd});
}

/* Its partitions may have changed through the cache, and LVM acts only on a device that is new. */
static void reveal(const char *hdd) {
  char device[PATH_MAX];
  if (!is_block_device(hdd) || !realpath(hdd, device))
    return;
  RUN("udevadm", "trigger", "--settle", "--parent-match", device);
  int fd = open(device, O_RDONLY | O_CLOEXEC);
  if (fd >= 0) {
    ioctl(fd, BLKRRPART);
    close(fd);
  }
  RUN("udevadm", "trigger", "--settle", "--action=add", "--parent-match", device);
}

static int retire(const struct retirement *plan, struct error *error) {
  const char *name = plan->name;
  struct path file = config_path(name, ".conf"), kept = config_path(name, ".conf.detached");
  if (rename(file.text, kept.text))
    return fail(error, errno,
                "cannot rename %s (%s), so the HDD is still hidden: as root, run `hybridctl detach "
                "%s --abandon-dirty`, which has nothing left to lose",
                file.text, strerror(errno), name);
  RUN("rm", "-rf", "--", config_path(name, ".seen").text);
  service_disable(name);
  reveal(plan->options.hdd);
  update_initramfs(plan->options.hdd);
  printf("The instance %s is disabled, and its settings are kept in %s.\n"
         "If /etc/fstab names /dev/hybrid/%s, change that to the HDD before you reboot.\n",
         name, kept.text, name);
  return 0;
}

static bool means_no_cache(int result) {
  return result == -ENOENT || result == -ENXIO || result == -ENODEV || result == -ENOMEDIUM ||
         result == -EIO || result == -ENODATA || result == -EEXIST;
}

int retirement_finish(const struct retirement *plan, int result, bool abandon,
                      struct error *error) {
  const char *name = plan->name;
  /* -EIO may also mean that the list of abandoned data could not be printed. */
  if (!*name || (result && (!means_no_cache(result) || ferror(stdout))))
    return result;
  if (!result)
    return retire(plan, error);

  struct error cause = *error;
  bool is_ssd_to_blame = result == -ENODATA || access(plan->options.ssd, F_OK);
  if (!abandon && !is_ssd_to_blame)
    return result;
  if (!abandon)
    return fail(
        error, -result,
        "%s. If the cache is gone for good, `hybridctl detach %s --abandon-dirty` frees the "
        "HDD",
        cause.text, name);
  /* A server outlives its SSD, and the HDD must not appear beside it. */
  if (!RUN("systemctl", "is-active", "--quiet", unit_of(name).text))
    return fail(error, EBUSY, "the instance %s is running: first run " STOP_COMMAND, name, name);
  printf("The cache on %s cannot be read or wiped, so what was dirty cannot be listed:\n"
         "check any filesystem on the HDD before you mount it. Should that SSD come back,\n"
         "format it before you use it.\n",
         plan->options.ssd);
  return retire(plan, error);
}
