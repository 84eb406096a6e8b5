/* Keeps an old nbdkit from aborting when a client hangs up with requests in flight. */
#pragma once

#include <stdbool.h>

/* Call once, before any thread starts. Returns false if this nbdkit may still abort. */
bool survive_hangups(void);
