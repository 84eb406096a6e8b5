#include <errno.h>
#include <string.h>

#include "core/base/platform.h"
#include "core/server/control_protocol.h"
#include "tools/hybridctl/client.h"

static void print_setting(void *context, const char *name, const char *value) {
  (void)context;
  printf("%s=%s\n", name, value);
}

static bool build_request(const struct arguments *arguments, char *request, size_t size) {
  char *end = stpcpy(request, "set");
  for (int i = 0; i < arguments->setting_count; i++) {
    const char *letter = arguments->settings[i];
    if (strlen(letter) + sizeof "\t\n" > size - (end - request))
      return false;
    *end++ = '\t';
    for (; *letter; letter++) /* a user's text must not end its word or the request */
      *end++ = (char)(*letter == '\t' || *letter == '\n' ? ' ' : *letter);
  }
  stpcpy(end, "\n");
  return true;
}

static int run_set(const struct arguments *arguments) {
  struct server server;
  int status = server_find(arguments, &server);
  if (status)
    return status;
  char request[CONTROL_LINE_SIZE];
  if (!build_request(arguments, request, sizeof request))
    return complain(EXIT_USAGE, "the settings are longer than %d bytes in all: give fewer at once",
                    CONTROL_LINE_SIZE);
  struct error error;
  struct reply_reader reader = {arguments->setting_count ? NULL : print_setting, NULL};
  int result = server_ask(&server, request, NEVER, reader, &error);
  if (result == -EINVAL)
    return complain(EXIT_USAGE, "%s (nothing was changed)", error.text);
  return conclude(result, &error);
}

static void list_parameters(void) {
  puts("\nParameters, with their defaults:");
  options_print_help(stdout, true);
}

const struct command set_command = {
    .name = "set",
    .summary = "change a running cache's policy, mode or tunables",
    .help = "Usage: hybridctl set NAME|--control SOCKET [KEY=VALUE...]\n\n"
            "Changes settings while the cache serves, and keeps it warm. If one is refused,\n"
            "none changes. Leaving mode=writeback drains in the background. Changes last\n"
            "until the server stops. With no setting, it prints the present ones.\n\n"
            "  --control SOCKET  the path given to the server as control=\n\n"
            "Example:\n"
            "  hybridctl set --control control.sock policy=arc mode=writethrough\n\n"
            "Exit status: 0 changed, 1 failed, 2 bad usage or a bad setting.\n",
    .more_help = list_parameters,
    .flags = TAKES(FLAG_CONTROL),
    .takes_settings = true,
    .run = run_set,
};
