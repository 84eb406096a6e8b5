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
/* Logs each line that sets a parameter which an earlier line has set. */
void config_warn_of_repeats(const char *name, const struct logger *logger);

#define MOST_PARAMETERS 64

/* New values for some parameters, none of which is a path. Start with all zeroes. */
struct config_changes {
  size_t count;
  const struct option_info *keys[MOST_PARAMETERS]; /* each at most once */
  struct options values;
};

/* Takes "KEY=VALUE" as it was typed. */
int config_changes_add(struct config_changes *changes, const char *assignment, struct error *error);
/* One change as KEY=VALUE, spelt so that neither the file nor a shell needs quotes. */
struct phrase config_change_text(const struct config_changes *changes, size_t index);

struct config_bytes {
  char *start; /* the caller frees it, after a failure too */
  size_t length;
};

/* What the instance's file would hold with the changes. The first line of each key is replaced, its
 * other lines go, and all else stays, comments on those lines included. Fails if the instance could
 * not start from the result. Writes nothing. */
int config_rewrite(const char *name, const struct config_changes *changes,
                   struct config_bytes *bytes, struct error *error);

/* Calls `visit` for each instance in order of name, even for one with bad lines. Stops and returns
 * true as soon as `visit` does. */
typedef bool config_visitor(const char *name, const struct options *options, void *context);
bool config_find(config_visitor *visit, void *context);
