#include <errno.h>
#include <setjmp.h>
#include <stdarg.h>
#include <stddef.h>
#include <string.h>

#include "core/base/options.h"
#include "core/base/options_text.h"
#include "core/base/platform.h"
#include "core/base/util.h"

#include <cmocka.h>

static struct options options, before;
static struct error error;

static int reset(void **state) {
  (void)state;
  options_init(&options);
  return 0;
}

static void assign(const char *assignment) {
  if (options_assign(&options, assignment, false, &error))
    fail_msg("%s", error.text);
}

static void assert_refused(const char *assignment, bool live, const char *reason) {
  memcpy(&before, &options, sizeof options);
  if (options_assign(&options, assignment, live, &error) != -EINVAL)
    fail_msg("%s was accepted", assignment);
  if (!strstr(error.text, reason) || strchr(error.text, '\n'))
    fail_msg("%s gave: %s", assignment, error.text);
  assert_memory_equal(&options, &before, sizeof options);
}

static void defaults_are_what_the_help_states(void **state) {
  (void)state;
  memcpy(&before, &options, sizeof options);
  const struct option_info *info;
  for (size_t i = 0; (info = option_at(i)); i++)
    if (*info->default_value && strcmp(info->name, "state-dir") != 0)
      assert_int_equal(options_set(&options, info->name, info->default_value, &error), 0);
  assert_memory_equal(&options, &before, sizeof options);
  assert_int_equal(options_check(&options, &error), 0);
  assert_int_equal(options.mode, MODE_WRITEBACK);
  assert_int_equal(options.dirty_high, 70);
  assert_int_equal(options.idle_delay, 5 * SECOND);
  assert_int_equal(options.sequential, SIZE_AUTO);
  assert_true(options.io_uring && options.direct && !options.lock_memory);
}

static void values_read_as_people_type_them(void **state) {
  (void)state;
  const struct {
    const char *typed;
    const uint64_t *field;
    uint64_t value;
  } cases[] = {
      {"ram=4096", &options.ram, 4096},
      {"ram=8K", &options.ram, 8 * KIB},
      {"ram=4k", &options.ram, 4 * KIB},
      {"ram=5KiB", &options.ram, 5 * KIB},
      {" RAM = 2 mb\r", &options.ram, 2 * MIB},
      {"ram=1.5G", &options.ram, 1536 * MIB},
      {"ram=.25t", &options.ram, 256 * GIB},
      {"ram=010M", &options.ram, 10 * MIB},
      {"ram=off", &options.ram, 0},
      {"dirty-high=80%", &options.dirty_high, 80},
      {"Dirty_High=100", &options.dirty_high, 100},
      {"dirty-low=5 %", &options.dirty_low, 5},
      {"idle-delay=500ms", &options.idle_delay, 500 * MILLISECOND},
      {"idle-delay=0.1", &options.idle_delay, 100 * MILLISECOND},
      {"idle-delay=2 Min", &options.idle_delay, 120 * SECOND},
      {"idle-delay=never", &options.idle_delay, 0},
      {"read-around=256K", &options.read_around, 256 * KIB},
      {"read-around=AUTO", &options.read_around, SIZE_AUTO},
      {"flushers=8", &options.flushers, 8},
  };
  for (size_t i = 0; i < COUNT_OF(cases); i++) {
    assign(cases[i].typed);
    assert_int_equal(*cases[i].field, cases[i].value);
  }
  assign("mode=Write-Through");
  assert_int_equal(options.mode, MODE_WRITETHROUGH);
  assign("policy=S3-FIFO");
  assert_string_equal(options.policy, "s3fifo");
  assign("direct=No");
  assert_false(options.direct);
  assign("ghost-size=25e-2");
  assert_true(options.tunables.ghost_size == 0.25);
  assign("hdd=nbd+unix:///?socket=/a b");
  assert_string_equal(options.hdd, "nbd+unix:///?socket=/a b");
}

static void bad_values_are_refused_with_the_good_ones(void **state) {
  (void)state;
  const char *const cases[][2] = {
      {"ram=", "a size from 0 to 8T"},
      {"ram=-1", "a size"},
      {"ram=1.5", "a size"},
      {"ram=1,5G", "a size"},
      {"ram=4K-", "a size"},
      {"ram=0x10", "a size"},
      {"ram=auto", "a size"},
      {"ram=18446744073709551617", "a size"},
      {"ram=16384P", "a size"},
      {"read-around=257K", "auto, or a size from 0 to 256K"},
      {"dirty-high=101", "from 0% to 100%"},
      {"dirty-high=0.7", "whole percentage"},
      {"idle-delay=5K", "a time"},
      {"hdd-timeout=never", "a time"},
      {"flushers=0", "from 1 to 8"},
      {"buffers=257", "from 4 to 256"},
      {"ghost-size=nan", "from 0.01 to 4"},
      {"ghost-size=1e", "a number"},
      {"direct=-1", "on or off"},
      {"mode=write\nbackwards", "writeback, writethrough, writearound or passthrough"},
      {"policy=opt", "simulator alone"},
      {"policy=", "lru"},
      {"admission=lru", "default"},
      {"ssd=", "a path"},
      {"colour=red", "unknown parameter 'colour'"},
      {"=1", "unknown parameter"},
      {"writeback", "KEY=VALUE"},
  };
  for (size_t i = 0; i < COUNT_OF(cases); i++)
    assert_refused(cases[i][0], false, cases[i][1]);
  assert_refused("buffers=8", true, "restart");

  static char long_path[PATH_MAX + 8] = "ssd=";
  memset(long_path + 4, 'x', PATH_MAX);
  assert_refused(long_path, false, "a path");
}

static void watermarks_must_be_in_order(void **state) {
  (void)state;
  assign("dirty-high=20");
  assert_int_equal(options_check(&options, &error), 0);
  assign("dirty-high=19");
  assert_int_equal(options_check(&options, &error), -EINVAL);
}

static void shown_values_read_back_unchanged(void **state) {
  (void)state;
  const char *const settings[] = {"ram=1.5G",          "sequential=4097", "idle-delay=1.5",
                                  "hdd-sleep=2h",      "ghost-size=0.07", "seed=4294967295",
                                  "mode=passthrough",  "favor=speed",     "policy=lfu",
                                  "admission=default", "io-uring=off",    "ssd=a"};
  for (size_t i = 0; i < COUNT_OF(settings); i++)
    assign(settings[i]);
  options_init(&before);
  const struct option_info *info;
  for (size_t i = 0; (info = option_at(i)); i++) {
    struct phrase value;
    option_value(info, &options, value.text, sizeof value.text);
    if (*value.text)
      assert_int_equal(options_set(&before, info->name, value.text, &error), 0);
  }
  assert_memory_equal(&options, &before, sizeof options);
}

int main(void) {
  const struct CMUnitTest tests[] = {
      cmocka_unit_test_setup(defaults_are_what_the_help_states, reset),
      cmocka_unit_test_setup(values_read_as_people_type_them, reset),
      cmocka_unit_test_setup(bad_values_are_refused_with_the_good_ones, reset),
      cmocka_unit_test_setup(watermarks_must_be_in_order, reset),
      cmocka_unit_test_setup(shown_values_read_back_unchanged, reset),
  };
  return cmocka_run_group_tests(tests, NULL, NULL);
}
