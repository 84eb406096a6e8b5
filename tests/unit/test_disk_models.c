#include <setjmp.h>
#include <stdarg.h>
#include <stddef.h>
#include <stdint.h>
#include <stdlib.h>

#include <cmocka.h>

#include "core/base/util.h"
#include "tools/replay/drive.h"
#include "tools/replay/flash.h"

#define TURN_MS (60e3 / 7200)
#define PAGE_MS (4096 / 180e3)
#define TRACK 1500000
#define SSD (16 * MIB)

#define assert_busy_ms(drive, expected)                                                            \
  assert_float_equal((float)((drive)->busy_seconds * 1e3), (float)(expected), 1e-3F)

static struct drive_command page(enum drive_verb verb, uint64_t offset) {
  return (struct drive_command){.verb = verb, .offset = offset, .length = 4096};
}

/* Sends the command at the moment that the arm falls free, and waits for the answer. */
static void perform(struct drive *drive, struct drive_command command) {
  drive_submit(drive, &command, drive->free_at);
  while (!command.answered)
    drive_advance(drive, drive->free_at);
}

static void a_step_back_waits_for_the_platter(void **state) {
  (void)state;
  struct drive buffered = {.head = 4096}, unbuffered = {.model = DRIVE_UNBUFFERED, .head = 4096};
  perform(&buffered, page(DRIVE_READ, 0));
  assert_busy_ms(&buffered, TURN_MS);
  perform(&unbuffered, page(DRIVE_READ, 0));
  assert_busy_ms(&unbuffered, 0.8 + TURN_MS / 2 + PAGE_MS);
}

static void the_platter_turns_while_the_drive_is_idle(void **state) {
  (void)state;
  struct drive drive = {.head = 4096};
  struct drive_command read = page(DRIVE_READ, 0);
  drive_submit(&drive, &read, 3e-3);
  assert_busy_ms(&drive, TURN_MS - 3);
}

static void the_buffer_holds_128_kib_after_a_read(void **state) {
  (void)state;
  struct drive drive = {0};
  perform(&drive, page(DRIVE_READ, 0));
  struct drive_command last = page(DRIVE_READ, 128 * KIB), beyond = page(DRIVE_READ, 132 * KIB);
  drive_submit(&drive, &last, drive.free_at);
  assert_true(last.answered);
  assert_busy_ms(&drive, 2 * PAGE_MS);
  drive_submit(&drive, &beyond, drive.free_at);
  assert_false(beyond.answered);
}

static void the_nearest_command_goes_first(void **state) {
  (void)state;
  struct drive drive = {0};
  struct drive_command reads[] = {page(DRIVE_READ, 0), page(DRIVE_READ, TRACK),
                                  page(DRIVE_READ, TRACK / 2)};
  for (size_t i = 0; i < COUNT_OF(reads); i++)
    drive_submit(&drive, &reads[i], 0);
  drive_advance(&drive, 0.75 * TURN_MS / 1e3);
  assert_true(reads[2].answered);
  assert_false(reads[1].answered);
  drive_advance(&drive, 1);
  assert_busy_ms(&drive, TURN_MS + PAGE_MS);
}

static void a_flush_waits_for_the_cached_writes_before_it(void **state) {
  (void)state;
  struct drive drive = {0};
  struct drive_command flush = {.verb = DRIVE_FLUSH}, late = page(DRIVE_WRITE, TRACK);
  for (uint64_t i = 0; i < DRIVE_CACHED_WRITES; i++) {
    struct drive_command write = page(DRIVE_WRITE, i * 4096);
    drive_submit(&drive, &write, 0);
    assert_true(write.answered);
  }
  drive_submit(&drive, &flush, 0);
  drive_submit(&drive, &late, 0);
  assert_false(late.answered); /* the cache is full */
  drive_advance(&drive, (DRIVE_CACHED_WRITES - 0.5) * PAGE_MS / 1e3);
  assert_true(late.answered);
  assert_false(flush.answered);
  drive_advance(&drive, (DRIVE_CACHED_WRITES + 0.5) * PAGE_MS / 1e3);
  assert_true(flush.answered);
}

static void a_page_reaches_the_flash_once_between_flushes(void **state) {
  (void)state;
  struct flash flash;
  assert_true(flash_init(&flash, SSD));
  for (uint64_t offset = 0; offset < FLASH_PAGE; offset += 512)
    flash_write(&flash, offset, 512);
  assert_int_equal(flash.written_bytes, FLASH_PAGE);
  flash_flush(&flash);
  flash_write(&flash, FLASH_PAGE - 1, 2);
  assert_int_equal(flash.written_bytes, 3 * FLASH_PAGE);
  flash_free(&flash);
}

/* Fills the SSD, discards its end, and writes as much again to the rest. */
static uint64_t moved_by_rewriting(uint64_t discarded, bool at_random) {
  struct flash flash;
  assert_true(flash_init(&flash, SSD));
  flash_write(&flash, 0, SSD);
  flash_discard(&flash, SSD - discarded, discarded);
  unsigned seed = 1;
  for (uint64_t i = 0; i < SSD / FLASH_PAGE; i++) {
    uint64_t place = at_random ? (uint64_t)rand_r(&seed) : i;
    flash_flush(&flash);
    flash_write(&flash, place * FLASH_PAGE % (SSD - discarded), FLASH_PAGE);
  }
  uint64_t moved = flash.moved_bytes;
  assert_int_equal(flash.written_bytes, 2 * SSD + moved);
  flash_free(&flash);
  return moved;
}

static void order_and_discards_spare_the_flash(void **state) {
  (void)state;
  assert_int_equal(moved_by_rewriting(0, false), 0);
  assert_in_range(moved_by_rewriting(0, true), 3 * SSD, 8 * SSD);
  assert_in_range(moved_by_rewriting(SSD / 2, true), 1, SSD / 4);
}

int main(void) {
  const struct CMUnitTest tests[] = {
      cmocka_unit_test(a_step_back_waits_for_the_platter),
      cmocka_unit_test(the_platter_turns_while_the_drive_is_idle),
      cmocka_unit_test(the_buffer_holds_128_kib_after_a_read),
      cmocka_unit_test(the_nearest_command_goes_first),
      cmocka_unit_test(a_flush_waits_for_the_cached_writes_before_it),
      cmocka_unit_test(a_page_reaches_the_flash_once_between_flushes),
      cmocka_unit_test(order_and_discards_spare_the_flash)};
  return cmocka_run_group_tests(tests, NULL, NULL);
}
