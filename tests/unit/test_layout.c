/* Every SSD that the first release could format can be converted, and formatted again. */
#include <setjmp.h>
#include <stdarg.h>
#include <stddef.h>
#include <stdint.h>

#include "core/ondisk/bytes.h"
#include "core/ondisk/layout.h"

/* This comes last, because it makes a macro of the name `fail`. */
#include <cmocka.h>

#define LEAST_SSD (2 * MIB)
#define LARGEST_SSD (UINT64_C(1) << 46)
#define SLOTS_IN_THE_LEAST_MAP (32 * KIB / 40)

/* ---- How the first release laid out an SSD ---- */

struct old_plan {
  uint32_t slots, spare_slots, commit_pages;
};

static bool old_fits(uint64_t ssd_size, uint32_t block_size, uint32_t slots,
                     struct old_plan *plan) {
  uint64_t spare =
      clamp_u64(slots / 32, min_u64(slots / 4, 2 * MIB / block_size), 64 * MIB / block_size);
  *plan = (struct old_plan){slots, (uint32_t)spare, (uint32_t)clamp_u64(spare / 32, 16, 64)};
  uint64_t ring = (divide_up(slots, 152) + UINT64_C(4) * plan->commit_pages) * PAGE_BYTES;
  return round_up(PAGE_BYTES + ring, block_size) + (uint64_t)slots * block_size + ring +
             PAGE_BYTES <=
         ssd_size;
}

static struct old_plan old_plan(uint64_t ssd_size, uint32_t block_size) {
  struct old_plan plan;
  uint32_t low = 16, high = UINT32_C(1) << 31;
  while (low < high) {
    uint32_t middle = low + (high - low + 1) / 2;
    if (old_fits(ssd_size, block_size, middle, &plan))
      low = middle;
    else
      high = middle - 1;
  }
  assert_true(old_fits(ssd_size, block_size, low, &plan));
  return plan;
}

/* ---- The checks ---- */

static uint64_t ssd_size;
static uint32_t block_size;

#define REQUIRE(condition)                                                                         \
  do {                                                                                             \
    if (!(condition))                                                                              \
      fail_msg("%s, for %ju bytes in blocks of %u", #condition, (uintmax_t)ssd_size, block_size);  \
  } while (0)

/* A start must accept the superblock that was written, and find the same capacity. */
static void require_readable(const struct layout *layout) {
  uint8_t page[PAGE_BYTES] = {0};
  struct layout read = {.version = FORMAT_VERSION, .ssd_size = ssd_size};
  v2_layout_encode(layout, page);
  REQUIRE(v2_layout_decode(page, &read));
  REQUIRE(read.capacity.entries == layout->capacity.entries && read.capacity.entries);
  REQUIRE(read.capacity.sectors == layout->capacity.sectors && read.capacity.sectors);
}

static void converts(void) {
  struct old_plan plan = old_plan(ssd_size, block_size);
  uint8_t page[PAGE_BYTES] = {0};
  put_u32(page + 40, block_size);
  put_u32(page + 44, plan.slots);
  put_u32(page + 48, plan.spare_slots);
  put_u32(page + 52, plan.commit_pages);
  struct layout old = {.version = 1, .ssd_size = ssd_size}, converted;
  REQUIRE(v1_layout_decode(page, &old));
  REQUIRE(layout_convert(&converted, &old));
  require_readable(&converted);
  REQUIRE(converted.slots >= plan.slots);
  REQUIRE(converted.capacity.entries >= plan.slots - plan.spare_slots);
  REQUIRE(converted.data_offset == old.data_offset && converted.data_bytes == old.data_bytes);
}

static void formats(void) {
  const uint64_t limits[] = {ssd_size / block_size, SLOTS_IN_THE_LEAST_MAP, MOST_SLOTS};
  for (size_t i = 0; i < COUNT_OF(limits); i++) {
    struct layout layout;
    REQUIRE(layout_plan(&layout, ssd_size, limits[i], false));
    REQUIRE(layout.slots <= limits[i]);
    require_readable(&layout);
  }
}

/* Sizes go up by single pages while roundings matter most, and then by odd shares. */
static void for_each_ssd(void (*check)(void)) {
  for (block_size = BLOCK_BYTES; block_size <= TILE_BYTES; block_size *= 2)
    for (ssd_size = LEAST_SSD; ssd_size <= LARGEST_SSD;
         ssd_size += ssd_size < 128 * MIB ? PAGE_BYTES : ssd_size / 997)
      check();
}

static void every_cache_of_format_1_converts_and_keeps_its_entries(void **state) {
  (void)state;
  for_each_ssd(converts);
}

static void every_ssd_formats_with_any_map(void **state) {
  (void)state;
  for_each_ssd(formats);
}

int main(void) {
  const struct CMUnitTest tests[] = {
      cmocka_unit_test(every_cache_of_format_1_converts_and_keeps_its_entries),
      cmocka_unit_test(every_ssd_formats_with_any_map),
  };
  return cmocka_run_group_tests(tests, NULL, NULL);
}
