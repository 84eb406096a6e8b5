/* Which of a disk's names will still be its own after a reboot, and while it is hidden. */
#pragma once

#include "core/server/config.h"

/* False for a kernel's name such as /dev/sdb, which another disk may get at the next boot. False
 * too for a link named after the disk's contents, such as by-uuid/..., since that will point to the
 * cached device instead. */
bool name_is_stable(const char *path);
/* `path` itself, unless it is unstable and the disk has a better name. */
struct path stable_name(const char *path);
