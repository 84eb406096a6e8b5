/* A control request, from its bytes to the settings that the server reports back. */
#include <assert.h>
#include <errno.h>
#include <stdio.h>
#include <string.h>

#include "core/server/control_protocol.h"

#define REPORT_SIZE 8192

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size);

static void report(char *text, const struct options *options) {
  FILE *out = fmemopen(text, REPORT_SIZE, "w");
  assert(out);
  control_print_settings(out, options);
  fclose(out);
}

/* Whatever the server reports, it takes back unchanged. */
static void check_round_trip(const char *reported, struct options *options) {
  struct control_request request = {.verb = CONTROL_SET};
  size_t length = strlen(reported) - 1;
  assert(length < sizeof request.settings);
  for (size_t i = 0; i < length; i++)
    request.settings[i] = (char)(reported[i] == ' '    ? '='
                                 : reported[i] == '\n' ? '\t'
                                                       : reported[i]);
  char again[REPORT_SIZE];
  struct error error = {""};
  int result = control_apply(&request, options, &error);
  report(again, options);
  if (result || strcmp(reported, again) != 0)
    fprintf(stderr, "%s\n%s\n%s", error.text, reported, again);
  assert(!result && !strcmp(reported, again));
}

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size) {
  static struct options defaults, options;
  static char default_report[REPORT_SIZE];
  if (!default_report[0]) {
    options_init(&defaults);
    report(default_report, &defaults);
  }
  struct control_request request;
  struct error error = {""};
  int result = control_parse((const char *)data, size, &request, &error);
  assert(!result || result == -EAGAIN || error.text[0]);
  if (result || request.verb != CONTROL_SET)
    return 0;

  char reported[REPORT_SIZE];
  options = defaults;
  result = control_apply(&request, &options, &error);
  report(reported, &options);
  if (result)
    assert(error.text[0] && !strcmp(reported, default_report));
  else
    check_round_trip(reported, &options);
  return 0;
}
