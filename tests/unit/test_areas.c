#include <setjmp.h>
#include <stdarg.h>
#include <stddef.h>
#include <stdint.h>
#include <stdlib.h>
#include <string.h>

#include <cmocka.h>

#include "core/engine/common/areas.h"

#define SPACE 8192

/* Returns the most areas that the set held. It must be exact until it has been full. */
static uint32_t compare_with_a_bitmap(unsigned seed, uint64_t longest) {
  struct areas areas = {0};
  bool expected[SPACE] = {false};
  uint32_t most = 0;
  for (int step = 0; step < 3000; step++) {
    uint64_t length = 1 + (uint64_t)rand_r(&seed) % longest;
    uint64_t offset = (uint64_t)rand_r(&seed) % (SPACE - length + 1);
    bool adds = rand_r(&seed) % 3;
    (adds ? areas_add : areas_remove)(&areas, offset, length);
    memset(expected + offset, adds, length);
    most = areas.count > most ? areas.count : most;
    uint64_t bytes = 0;
    for (uint64_t at = 0; step % 50 == 0 && at < SPACE; at++) {
      bytes += areas_touch(&areas, at, 1);
      if (expected[at] || most < MOST_AREAS)
        assert_int_equal(areas_touch(&areas, at, 1), expected[at]);
    }
    assert_true(step % 50 || bytes == areas_bytes(&areas));
  }
  return most;
}

static void it_is_exact_while_it_has_room(void **state) {
  (void)state;
  assert_in_range(compare_with_a_bitmap(1, 100), 10, MOST_AREAS - 1);
}

static void a_full_set_forgets_nothing(void **state) {
  (void)state;
  assert_int_equal(compare_with_a_bitmap(2, 2), MOST_AREAS);
}

int main(void) {
  const struct CMUnitTest tests[] = {cmocka_unit_test(it_is_exact_while_it_has_room),
                                     cmocka_unit_test(a_full_set_forgets_nothing)};
  return cmocka_run_group_tests(tests, NULL, NULL);
}
