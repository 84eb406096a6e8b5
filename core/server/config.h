/* Instances that systemd runs. Each has a file of plugin parameters,
 * /etc/nbdkit-hybrid/NAME.conf. */
#pragma once

#include "core/base/options.h"

#define INSTANCE_NAME_LIMIT 64

/* Use as config_path(name, ".conf").text within one expression. */
struct path {
  char text[PATH_MAX];
};

/* NAME and `suffix` in /etc/nbdkit-hybrid. Tests move this, and the next two, under another root.
 */
struct path config_path(const char *name, const char *suffix);
/* /run/nbdkit-hybrid/NAME/`file`, such as "control". */
struct path config_run_path(const char *name, const char *file);
/* /sys, for asking what kind of disk a device is. */
struct path config_sysfs(void);

/* A name must be fit for a path, a unit and a udev link as it stands. */
int config_check_name(const char *name, struct error *error);

/* Fills `options` as the instance's server gets them, the control socket included. -ENOENT: there
 * is no such instance. A bad line is named, and the good ones still count, so that a slip in one
 * does not leave the HDD unprotected. */
int config_load(const char *name, struct options *options, struct error *error);
/* Checks and applies one line of such a file. The line is changed. */
int config_apply_line(struct options *options, char *line, struct error *error);

/* Calls `visit` for each instance, even one with bad lines, in order of name until it is true. */
typedef bool config_visitor(const char *name, const struct options *options, void *context);
bool config_find(config_visitor *visit, void *context);
