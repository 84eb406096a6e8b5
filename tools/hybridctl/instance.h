/* What hybridctl can tell of an instance without opening its disks. */
#pragma once

#include "core/server/config.h"

/* For printf, with an instance's name, which never needs quotes. */
#define START_COMMAND "`systemctl start nbdkit-hybrid@%s`"
#define STOP_COMMAND "`systemctl stop nbdkit-hybrid@%s`"

/* The state is unknown to a user who may not open the control socket. */
enum instance_state { INSTANCE_STOPPED, INSTANCE_RUNNING, INSTANCE_UNKNOWN };

enum instance_state instance_state(const char *name);
void instance_warn_of_repeats(const char *name);

/* Says why no server answers to that name. Returns -ENOTCONN. */
int instance_explain_silence(const char *name, struct error *error);
/* Replaces the error if it is a running instance that keeps these disks busy. Its server must be
 * stopped through systemd, which unmounts first. */
void instance_explain_busy(const struct options *disks, struct error *error);

/* Flags for a stopped cache's disks, fit to be pasted. --hdd is left out unless `with_hdd`. */
struct error disk_flags(const struct options *options, bool with_hdd);
