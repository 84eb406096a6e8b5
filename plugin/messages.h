/* What the plugin says: to the log, to a client whose request failed, and in --help. */
#pragma once

#include <stddef.h>

#include "core/base/error.h"

/* Call before nbdkit forks. */
struct logger messages_logger(void);

/* These take 0 or a negative errno, log a failure, and return what nbdkit expects: 0 or -1. */
int report(int result, const struct error *error);
/* Also sets the error that the client gets. `count` is 0 for a request that has no range. */
int answer(int result, const char *verb, uint32_t count, uint64_t offset);

void write_help(char *text, size_t size);
