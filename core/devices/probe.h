/* What libblkid finds behind a descriptor that reads through the page cache. */
#pragma once

#include "core/devices/open.h"

/* As device_probe. */
int probe_contents(int fd, struct device_contents *contents);
/* As device_wipe_signatures. */
int probe_wipe(int fd);
/* As a device's `survey`. */
void probe_survey(int fd, struct survey *survey);
