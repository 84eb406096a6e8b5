/* Which of a disk's names will still be its own after a reboot, and while it is hidden. */
#pragma once

#include "core/server/config.h"

/* False for a kernel's name such as /dev/sdb, which may go to another disk, and for a link that
 * comes from the disk's contents, which the cached device takes over. */
bool name_is_stable(const char *path);
/* `path` itself, unless it is unstable and the disk has a better name. */
struct path stable_name(const char *path);
