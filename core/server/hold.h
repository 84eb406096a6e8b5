/* While no server has a configured HDD open, a small process holds it exclusively, so that the
 * kernel refuses to mount it by any name. It lets go for as long as one of our programs asks. */
#pragma once

#include "core/base/error.h"

/* Call this before opening an HDD. It makes the holder let go of the block device at `path`, and
 * waits for that. The holder takes the device back only when this process, and all that it forks or
 * executes, has ended. Does nothing for a file or a URI, or on a machine that runs no instance. */
void hold_borrow(const char *path);

/* Holds the block device whenever it is free and not borrowed. Returns only on failure. */
int hold_forever(const char *path, struct error *error);
