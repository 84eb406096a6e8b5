/* Instances that systemd runs. Each has a file of plugin parameters,
 * /etc/nbdkit-hybrid/NAME.conf. */
#pragma once

#include "core/base/options.h"

#define INSTANCE_NAME_LIMIT 64

/* Use as config_path(name, ".conf").text within one expression. */
struct path {
  char text[PATH_MAX];
};

/* /etc/nbdkit-hybrid/NAME followed by `suffix`. Tests put this path, and the next two, under
 * another root. */
struct path config_path(const char *name, const char *suffix);
/* /run/nbdkit-hybrid/NAME/`file`, such as "control". */
struct path config_run_path(const char *name, const char *file);
/* /sys, for asking what kind of disk a device is. */
struct path config_sysfs(void);

/* Refuses a name that would need escaping in a path, a unit's name or a udev link. */
int config_check_name(const char *name, struct error *error);

/* Fills `options` as the instance's server gets them, the control socket included. Returns -ENOENT
 * if there is no such instance. A bad line is reported in `error`, but the good lines are still
 * applied: otherwise one typing mistake would leave the HDD unhidden, free to be mounted without
 * its cache. */
int config_load(const char *name, struct options *options, struct error *error);
/* Checks and applies one line of such a file. The line is changed. */
int config_apply_line(struct options *options, char *line, struct error *error);

/* Calls `visit` for each instance in order of name, even for one with bad lines. Stops and returns
 * true as soon as `visit` does. */
typedef bool config_visitor(const char *name, const struct options *options, void *context);
bool config_find(config_visitor *visit, void *context);
