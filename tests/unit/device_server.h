/* One nbdkit at a time, on a socket in the test's scratch directory. */
#pragma once

#include <unistd.h>

#include "core/base/platform.h"
#include "tests/unit/device_checks.h"

#define URI "nbd+unix:///?socket=socket"
#define PATIENCE (120 * SECOND)

#define EVENTUALLY(condition)                                                                      \
  for (uint64_t deadline = clock_now() + PATIENCE; !(condition); usleep(2000))                     \
  assert_true(clock_now() < deadline)

extern pid_t server; /* 0 if none runs */

/* Replaces the server with a command that writes the file "pid" once it listens. */
void start_server(const char *const *words);
#define SERVE(...)                                                                                 \
  start_server((const char *[]){"nbdkit", "--exit-with-parent", "--log=null", "-U", "socket",      \
                                "-P", "pid", __VA_ARGS__, NULL})

void kill_server(void);
