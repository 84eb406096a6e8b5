/* Puts commands into messages, so that they can be pasted into a shell as they stand. */
#pragma once

#include "core/server/assembly.h"

/* Appends advice to the error. It is formatted as by printf, so its arguments must not be a user's
 * text, and then these marks are replaced:
 *   {ssd}, {hdd}   the disk's name
 *   {state-dir}    " --state-dir DIR", if one was chosen
 * A command that is cut short could name another disk. So if the names do not fit or cannot be
 * printed, the words SSD, HDD and DIR stand in for them. Call it once for each error. */
void remedy_append(struct error *error, const struct assembly *assembly, const char *format, ...)
    __attribute__((format(printf, 3, 4)));

/* A path as one word of a command, or `stand_in` if it does not fit or cannot be printed. */
struct error remedy_path(const char *path, const char *stand_in);
