/* Flips bits on the SSD of a cache that has sealed all its commits. */
#include <inttypes.h>

#include "core/ondisk/bytes.h"
#include "core/ondisk/page.h"
#include "tests/crash/world.h"

struct flip {
  uint64_t offset;
  uint8_t mask;
};

/* A page is damaged in one copy only between two recoveries, since each recovery repairs. */
static int damaged_copy;
#define NO_COPY (-1)

#define MOST_DOUBLE_PAGES 4
static struct flip double_flips[MOST_DOUBLE_PAGES * JOURNAL_COPIES];
static size_t double_flip_count;

static void apply(struct flip flip) {
  TRACE("flips a bit at %" PRIu64 " on the SSD", flip.offset);
  world.ssd.image[flip.offset] ^= flip.mask;
}

static struct flip flip_within(uint64_t offset, uint64_t length) {
  struct flip flip = {offset + random_below(length), (uint8_t)(1 << random_below(8))};
  apply(flip);
  return flip;
}

/* ---- Data ---- */

static uint64_t data_offset_of(const struct entry *entry) {
  return open_layout()->data_offset + entry->address * SECTOR;
}

static uint64_t sums_offset_of(const struct entry *entry) {
  return round_down(data_offset_of(entry), PAGE_BYTES) -
         (uint64_t)entry->sums_distance * PAGE_BYTES;
}

/* A flip costs its block in a long entry whose block sums are whole, and otherwise the entry. A
 * flip in the sums alone costs nothing. */
static sector_mask sectors_lost(const struct entry *entry) {
  block_sums found, recorded;
  const uint8_t *image = world.ssd.image;
  if (entry_checksum(entry, open_layout()->id, image + data_offset_of(entry), found) ==
      entry->checksum)
    return 0;
  if (entry->is_summed_whole || sectors_count_blocks(entry_run(entry)) < BLOCKS_WITH_SUMS)
    return entry_sectors(entry);
  REQUIRE(entry->sums_distance, "a long entry has no block sums");
  if (!sums_get(image + sums_offset_of(entry), entry, recorded))
    return entry_sectors(entry);
  sector_mask lost = 0;
  for (block_no block = 0; block < TILE_BLOCKS; block++)
    lost |= found[block] != recorded[block] ? sectors_of_block(block) : 0;
  return lost & entry_sectors(entry);
}

static void flip_in_sums(const struct entry *entry) {
  uint8_t row[PAGE_BYTES] = {0};
  block_sums ones;
  memset(ones, 0xff, sizeof ones);
  sums_put(row, entry, ones);
  uint64_t start = (uint8_t *)memchr(row, 0xff, sizeof row) - row;
  flip_within(sums_offset_of(entry) + start, sizeof ones);
  tally.sums_flips++;
}

/* The checksum also covers the part of a run that later writes have cut off. */
void damage_data(void) {
  const struct entry *entries;
  size_t count = list_entries(&entries);
  for (uint64_t left = count ? 1 + random_below(PICK(2, 12, 60)) : 0; left; left--) {
    const struct entry *entry = &entries[random_below(count)];
    for (int tries = one_in(2) ? 20 : 0;
         tries && !(entry->sums_distance && entry->state == STATE_DIRTY); tries--)
      entry = &entries[random_below(count)];
    if (entry->sums_distance && one_in(3)) {
      flip_in_sums(entry);
    } else {
      flip_within(data_offset_of(entry), (uint64_t)entry_length(entry) * SECTOR);
      tally.data_flips++;
    }
    sector_mask lost = entry->state == STATE_DIRTY ? sectors_lost(entry) : 0;
    for (block_no block = 0; block < TILE_BLOCKS; block++)
      if (lost & sectors_of_block(block))
        world.damaged[entry->tile * TILE_BLOCKS + block] = true;
  }
}

/* ---- Metadata ---- */

void damage_hints(void) {
  struct layout layout;
  for (int copy = 0; copy < JOURNAL_COPIES && find_layout(&layout); copy++) {
    if (!one_in(3))
      flip_within(anchor_offset(&layout, copy), PICK(24, PAGE_BYTES));
    if (!one_in(3))
      flip_within(draft_offset(&layout, copy), PICK(32, PAGE_BYTES));
  }
}

void outdate_anchors(void) {
  struct layout layout;
  for (int copy = 0; copy < JOURNAL_COPIES && find_layout(&layout); copy++) {
    uint8_t *page = world.ssd.image + anchor_offset(&layout, copy);
    uint64_t sequence;
    if (!anchor_get(&layout, page, &sequence))
      continue;
    sequence -= min_u64(sequence, random_below(PICK(100, 1000, 1000)));
    TRACE("takes an anchor back to page %" PRIu64, sequence);
    anchor_put(&layout, page, sequence);
  }
}

/* Page 0 is the superblock, and the journal follows. */
static struct flip flip_in_page(const struct layout *layout, int copy, uint64_t page) {
  uint64_t superblock = copy ? layout->backup_offset : 0;
  tally.metadata_flips++;
  return flip_within(page ? layout->ring_offset[copy] + (page - 1) * PAGE_BYTES : superblock,
                     PAGE_BYTES);
}

/* In a long ring, a start reads and repairs only the pages that it needs. */
static bool has_sound_twin(const struct layout *layout, int copy, uint64_t page) {
  if (!page || !has_anchors(layout))
    return true;
  const uint8_t *twin = world.ssd.image + page_offset(layout, !copy, page - 1);
  return is_all_zero(twin, PAGE_BYTES) || page_verify(layout, twin, &(struct page_header){0});
}

void damage_one_metadata_copy(void) {
  struct layout layout;
  if (damaged_copy != NO_COPY || !find_layout(&layout))
    return;
  damaged_copy = (int)random_below(JOURNAL_COPIES);
  uint64_t one_page_in = 1 + random_below(4);
  for (uint64_t page = 0; page <= layout.ring_pages; page++)
    if (one_in(one_page_in) && has_sound_twin(&layout, damaged_copy, page))
      flip_in_page(&layout, damaged_copy, page);
}

void damage_one_superblock(void) {
  struct layout layout;
  if (damaged_copy != NO_COPY || !find_layout(&layout))
    return;
  damaged_copy = (int)random_below(JOURNAL_COPIES);
  flip_in_page(&layout, damaged_copy, 0);
}

void damage_both_metadata_copies(void) {
  struct layout layout;
  if (damaged_copy != NO_COPY || !find_layout(&layout))
    return;
  uint64_t first = random_below(layout.ring_pages + 1);
  if (one_in(2)) {
    uint64_t newest = newest_page(&layout);
    first = (newest - random_below(min_u64(newest + 1, PICK(4, 100)))) % layout.ring_pages + 1;
  }
  for (uint64_t left = 1 + random_below(MOST_DOUBLE_PAGES); left--;)
    for (int copy = 0; copy < JOURNAL_COPIES; copy++)
      double_flips[double_flip_count++] =
          flip_in_page(&layout, copy, (first + left) % (layout.ring_pages + 1));
}

bool undo_damage_to_both_copies(void) {
  if (!double_flip_count)
    return false;
  while (double_flip_count)
    apply(double_flips[--double_flip_count]);
  return true;
}

void damage_reset(void) {
  damaged_copy = NO_COPY;
  double_flip_count = 0;
}
