/* Where the engine has put things. Damage and cuts are aimed with this, and warmth is measured.
 * What data a read may return never depends on it. */
#include <inttypes.h>

#include "core/engine/private.h"
#include "core/engine/residency/private.h"
#include "core/engine/store/private.h"
#include "core/ondisk/superblock.h"
#include "tests/crash/world.h"

static bool decode_superblock(int copy, struct layout *layout) {
  uint64_t offset = copy ? backup_offset_for(world.ssd.device.size) : 0;
  return !superblock_decode(world.ssd.image + offset, layout);
}

bool find_layout(struct layout *layout) {
  return (decode_superblock(0, layout) && layout->version == newest_version()) ||
         decode_superblock(1, layout);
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
    for (int copy = 0; copy < JOURNAL_COPIES; copy++)
      if (page_verify(layout, world.ssd.image + page_offset(layout, copy, place), &header))
        newest = max_u64(newest, header.sequence);
  return newest;
}

bool has_anchors(const struct layout *layout) {
  return !ring_is_short(layout);
}

const struct layout *open_layout(void) {
  return &world.cache->common.layout;
}

bool page_waits_in_ram(uint64_t offset) {
  struct entry entry = {.address = (offset - open_layout()->data_offset) / SECTOR};
  return packing_find(world.cache->store, &entry);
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

/* Every content that a cut could bring back must be what the record vouches for. */
static void check_unsynced_sector(uint64_t sector, const uint8_t *content) {
  const struct map *map = world.cache->map;
  tile_no tile = sector / TILE_SECTORS;
  for (slot_no slot = NO_SLOT; (slot = map_next_version(map, tile, slot)) != NO_SLOT;) {
    struct entry entry = map_logged_entry(map, slot);
    REQUIRE(entry.state != STATE_CLEAN || !(entry_sectors(&entry) >> sector % TILE_SECTORS & 1) ||
                !memcmp(content, world.hdd.image + sector * SECTOR, SECTOR),
            "the journal calls the sector at %" PRIu64
            " clean, though a cut could change the HDD there",
            sector * SECTOR);
  }
}

void check_clean_records(void) {
  if (world.cache && !world.cache->common.ssd_failed)
    disk_each_unsynced(&world.hdd, check_unsynced_sector);
}

void check_clean_data(void) {
  const struct entry *entries;
  size_t count = list_entries(&entries);
  for (const struct entry *entry = entries; entry < entries + count; entry++) {
    const uint8_t *data = world.ssd.image + open_layout()->data_offset + entry->address * SECTOR;
    block_sums sums;
    FOR_EACH_RUN (run, entry->state == STATE_CLEAN ? entry_sectors(entry) : 0)
      REQUIRE(!memcmp(data + (size_t)(sectors_first(run) - entry->first) * SECTOR,
                      world.hdd.image + sectors_offset(entry->tile, run),
                      (size_t)sectors_count(run) * SECTOR) ||
                  (world.damage_one_in &&
                   entry_checksum(entry, open_layout()->id, data, sums) != entry->checksum),
              "the clean data at %" PRIu64 " differs from the HDD's",
              sectors_offset(entry->tile, run));
  }
}

/* A start does not look at copy B there. */
void check_mirror_behind_anchors(void) {
  struct layout layout;
  struct page_header last, header;
  const uint8_t *image = world.ssd.image;
  if (!find_layout(&layout) ||
      !page_verify(&layout, image + page_offset(&layout, 0, newest_page(&layout)), &last))
    return;
  for (int copy = 0; copy < JOURNAL_COPIES; copy++) {
    uint64_t anchor;
    if (!anchor_get(&layout, image + anchor_offset(&layout, copy), &anchor))
      continue;
    for (uint64_t at = last.sequence - last.history; at <= anchor; at++)
      REQUIRE(page_verify(&layout, image + page_offset(&layout, 1, at), &header) &&
                  header.sequence == at,
              "page %" PRIu64 " lies behind an anchor, and has no second copy", at);
  }
}

bool engine_is_cornered(void) {
  if (!world.cache)
    return false;
  const struct store *store = world.cache->store;
  return !map_totals(store->map)->free || store->packing.count == PACKED_PAGES ||
         store->journal.unmirrored + store->layout->commit_pages >
             journal_buffer_pages(store->layout);
}

bool engine_is_merging(void) {
  return world.cache && merge_is_due(world.cache->residency);
}
