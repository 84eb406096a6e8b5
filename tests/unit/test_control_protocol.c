#include <errno.h>
#include <setjmp.h>
#include <stdarg.h>
#include <stddef.h>
#include <stdlib.h>
#include <string.h>

#include "core/base/status_fields.h"
#include "core/server/control_protocol.h"

#include <cmocka.h>

static struct control_request request;
static struct error error;

static int parse(const char *text) {
  return control_parse(text, strlen(text), &request, &error);
}

static void a_request_counts_only_once_it_is_whole(void **state) {
  (void)state;
  const char text[] = "set\tdirty-high=100\r\n";
  for (size_t length = 0; length < strlen(text); length++)
    assert_int_equal(control_parse(text, length, &request, &error), -EAGAIN);
  assert_int_equal(parse(text), 0);
  assert_int_equal(request.verb, CONTROL_SET);
  assert_string_equal(request.settings, "dirty-high=100");
}

static void anything_else_is_refused(void **state) {
  (void)state;
  assert_int_equal(parse("\n"), -EPROTO);
  assert_int_equal(parse("statuses\n"), -EPROTO);
  assert_int_equal(parse("drain\tnow\n"), -EPROTO);
  assert_int_equal(control_parse("drain\0x\n", 8, &request, &error), -EPROTO);

  static char line[CONTROL_LINE_SIZE + 2] = "set\t";
  memset(line + 4, 'x', CONTROL_LINE_SIZE - 4);
  line[CONTROL_LINE_SIZE] = '\n';
  assert_int_equal(parse(line), -E2BIG);
  line[CONTROL_LINE_SIZE - 1] = '\n';
  assert_int_equal(parse(line), 0);
  assert_int_equal(strlen(request.settings), CONTROL_LINE_SIZE - 5);
}

static void settings_apply_together_or_not_at_all(void **state) {
  (void)state;
  static struct options options;
  options_init(&options);
  assert_int_equal(parse("set\tmode=passthrough\tdirty-high=10\n"), 0);
  assert_int_equal(control_apply(&request, &options, &error), -EINVAL);
  assert_int_equal(options.mode, MODE_WRITEBACK);

  assert_int_equal(parse("set\tmode=passthrough\tdirty-high=10\tdirty-low=5\n"), 0);
  assert_int_equal(control_apply(&request, &options, &error), 0);
  assert_int_equal(options.mode, MODE_PASSTHROUGH);
  assert_int_equal(options.dirty_low, 5);
}

static void a_status_crosses_the_socket_whole(void **state) {
  (void)state;
  static struct cache_status received, sent = {.id = UINT64_MAX - 1,
                                               .mode = MODE_WRITEAROUND,
                                               .policy = "arc",
                                               .admission = "ghost",
                                               .policy_choice = "lru, since it costs least"};
  const struct status_field *field;
  for (size_t i = 0; (field = status_field_at(i)); i++)
    status_put(&sent, field, UINT64_MAX - i);
  char *text;
  size_t size;
  FILE *out = open_memstream(&text, &size);
  control_print_status(out, &sent);
  fputs("from_a_newer_server 1", out);
  fclose(out);
  for (char *rest = text; rest;) {
    char *value = strsep(&rest, "\n");
    const char *name = strsep(&value, " ");
    control_read_status(&received, name, value);
  }
  free(text);
  assert_memory_equal(&received, &sent, sizeof sent);
  assert_true(received.thrashing && received.latency[OPERATION_FLUSH].p999);
}

int main(void) {
  const struct CMUnitTest tests[] = {
      cmocka_unit_test(a_request_counts_only_once_it_is_whole),
      cmocka_unit_test(anything_else_is_refused),
      cmocka_unit_test(settings_apply_together_or_not_at_all),
      cmocka_unit_test(a_status_crosses_the_socket_whole),
  };
  return cmocka_run_group_tests(tests, NULL, NULL);
}
