/* Work on a cache that no server is using. */
#pragma once

#include "core/server/assembly.h"
#include "tools/hybridctl/command.h"

enum hdd_need { HDD_OPTIONAL, HDD_REQUIRED };

/* A logger's `write`, for standard error. */
void offline_log(void *context, enum log_level level, const char *line);

/* Readies `assembly` from --ssd, --hdd and --state-dir, or from the instance's name, and opens
 * nothing. Returns an exit status, and has printed any error. */
int offline_prepare(const struct arguments *arguments, enum hdd_need need,
                    struct assembly *assembly);
int offline_open_disks(struct assembly *assembly, enum device_access ssd_access,
                       enum device_access hdd_access, struct error *error);
/* Opens the disks, for writing only if the purpose needs it, and then the cache. */
int offline_open(struct assembly *assembly, enum open_purpose purpose, struct error *error);
/* Inspects the cache without its HDD, which may be mounted or gone. The HDD is looked at only to
 * explain an SSD that holds no cache. */
int offline_open_ssd_alone(struct assembly *assembly, enum device_access access,
                           struct error *error);
/* Whether the disks in `options` would open as a cache. Leaves nothing open. */
int offline_try_pair(const struct options *options, struct error *error);
/* Closes `assembly`. Returns `result`, or if that is 0 the result of closing. */
int offline_close(struct assembly *assembly, int result, struct error *error);

/* Tells the user that state-dir has recorded a drain or a detach in place of the SSD. */
void offline_point_to_note(const struct assembly *assembly);

/* These show progress, and print the damaged ranges. */
int offline_drain(struct assembly *assembly, struct error *error);
/* Compares with the HDD if there is one. Data that is lost or in doubt makes it -EBADMSG. */
int offline_check(struct assembly *assembly, struct check_result *found, struct error *error);
