/* Where the engine has put things. Damage and cuts are aimed with this, and warmth is measured. What
 * a read may return never depends on it. */
#include "core/engine/private.h"
#include "core/engine/store/private.h"
#include "core/ondisk/superblock.h"
#include "tests/crash/world.h"

static bool decode_superblock(int copy, struct layout *layout) {
  uint64_t offset = copy ? backup_offset_for(world.ssd.device.size) : 0;
  return !superblock_decode(world.ssd.image + offset, layout);
}

bool find_layout(struct layout *layout) {
  return decode_superblock(0, layout) || decode_superblock(1, layout);
}

uint32_t newest_version(void) {
  uint32_t newest = 0;
  struct layout layout;
  for (int copy = 0; copy < 2; copy++)
    if (decode_superblock(copy, &layout))
      newest = (uint32_t)max_u64(newest, layout.version);
  return newest;
}

uint64_t newest_page(const struct layout *layout) {
  uint64_t newest = 0;
  struct page_header header;
  for (uint32_t place = 0; place < layout->ring_pages; place++)
    if (page_verify(layout, world.ssd.image + page_offset(layout, 0, place), &header))
      newest = max_u64(newest, header.sequence);
  return newest;
}

bool has_anchors(const struct layout *layout) {
  return !ring_is_short(layout);
}

const struct layout *open_layout(void) {
  return &world.cache->common.layout;
}

const struct counters *open_counters(void) {
  return &world.cache->common.counters;
}

/* It takes no lock, so that no other fiber runs meanwhile. */
size_t list_entries(const struct entry **entries) {
  static struct entry list[MOST_SECTORS];
  const struct map *map = world.cache->map;
  size_t count = 0;
  for (slot_no slot = 0; slot < map_totals(map)->end; slot++)
    if (map_state(map, slot) != STATE_EMPTY) {
      REQUIRE(count < COUNT_OF(list), "there are more entries than sectors");
      list[count++] = map_entry(map, slot);
    }
  *entries = list;
  return count;
}
