/* Redirects the calls that the nbdkit program makes to a library's function. */
#pragma once

#include <stdbool.h>

typedef void any_function(void);

/* From now on nbdkit's own calls to `name` go to `replacement`. Calls from this plugin, from
 * filters and from libraries do not. Call before any thread starts. Returns false on failure. */
bool redirect_import(const char *name, any_function *replacement);
