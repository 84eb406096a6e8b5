#include "tools/hybridctl/instance.h"

#include <errno.h>
#include <string.h>
#include <unistd.h>

#include "core/server/control_socket.h"
#include "core/server/remedy.h"
#include "tools/hybridctl/offline.h"

enum instance_state instance_state(const char *name) {
  int fd = control_connect(config_run_path(name, "control").text);
  if (fd >= 0)
    close(fd);
  if (fd == -ENOENT || fd == -ECONNREFUSED)
    return INSTANCE_STOPPED;
  return fd >= 0 || fd == -EAGAIN ? INSTANCE_RUNNING : INSTANCE_UNKNOWN;
}

void instance_warn_of_repeats(const char *name) {
  config_warn_of_repeats(name, &(struct logger){offline_log, NULL});
}

int instance_explain_silence(const char *name, struct error *error) {
  struct options options;
  struct error cause;
  int result = config_load(name, &options, &cause);
  if (result == -ENOENT)
    return fail(error, ENOTCONN, "%s", cause.text);
  if (result)
    return fail(error, ENOTCONN, "the instance %s is not running, and %s", name, cause.text);
  return fail(error, ENOTCONN, "the instance %s is not running: start it with " START_COMMAND, name,
              name);
}

struct suspicion {
  const struct options *disks;
  struct error *error;
};

static bool uses(const struct options *instance, const char *disk) {
  return *disk &&
         (device_names_overlap(disk, instance->ssd) || device_names_overlap(disk, instance->hdd));
}

static bool blame_if_user(const char *name, const struct options *options, void *context) {
  const struct suspicion *suspicion = context;
  const struct options *disks = suspicion->disks;
  const char *disk = uses(options, disks->ssd) ? disks->ssd : disks->hdd;
  if (!uses(options, disk) || instance_state(name) == INSTANCE_STOPPED)
    return false;
  fail(suspicion->error, 0,
       "%.600s is in use by the running instance %s, which `hybridctl status %s` shows. To work on "
       "its "
       "disks, first run " STOP_COMMAND ", which unmounts what is on it",
       disk, name, name, name);
  return true;
}

void instance_explain_busy(const struct options *disks, struct error *error) {
  config_find(blame_if_user, &(struct suspicion){disks, error});
}

struct error disk_flags(const struct options *options, bool with_hdd) {
  struct error ssd = remedy_path(options->ssd, "SSD"), hdd = remedy_path(options->hdd, "HDD"),
               folder = remedy_path(options->state_dir, "DIR"), flags;
  bool has_folder = *options->state_dir;
  /* A command that is cut short could name another disk, so room is left for a message around it.
   */
  if (strlen(ssd.text) + strlen(hdd.text) + strlen(folder.text) > sizeof flags.text / 2)
    fail(&flags, 0, "--ssd SSD%s%s", with_hdd ? " --hdd HDD" : "",
         has_folder ? " --state-dir DIR" : "");
  else
    fail(&flags, 0, "--ssd %s%s%s%s%s", ssd.text, with_hdd ? " --hdd " : "",
         with_hdd ? hdd.text : "", has_folder ? " --state-dir " : "",
         has_folder ? folder.text : "");
  return flags;
}
