#include "tests/unit/device_server.h"

#include <signal.h>
#include <spawn.h>
#include <sys/wait.h>

pid_t server;

void kill_server(void) {
  if (server) {
    kill(server, SIGKILL);
    waitpid(server, NULL, 0);
  }
  server = 0;
}

void start_server(const char *const *words) {
  kill_server();
  unlink("socket");
  unlink("pid");
  /* What a killed server leaves goes with the scratch directory. */
  char *environment[] = {"TMPDIR=.", "PATH=/usr/bin:/bin", NULL};
  assert_int_equal(posix_spawnp(&server, words[0], NULL, NULL, (char *const *)words, environment),
                   0);
  EVENTUALLY(!access("pid", F_OK) || waitpid(server, NULL, WNOHANG));
  if (access("pid", F_OK))
    server = 0;
  assert_true(server);
}
