/* Does for a cache's SSD what blkid does for the contents that it knows. */
#pragma once

#include "core/base/error.h"

/* Prints udev's properties if the device has either superblock of a cache, of any version and even
 * damaged. It claims nothing, so it works beside a running server. */
int probe_for_cache(const char *path, struct error *error);
