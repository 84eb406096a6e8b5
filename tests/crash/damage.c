/* Flips bits on the SSD of a cache that has sealed all its commits. The places of the metadata are
 * all that the simulation takes from inside the engine. */
#include <inttypes.h>

#include "core/ondisk/page.h"
#include "core/ondisk/superblock.h"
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

static bool find_layout(struct layout *layout) {
  return !superblock_decode(world.ssd.image, layout);
}

bool is_long_commit(const struct io *ssd_write) {
  struct layout layout;
  return ssd_write->length > PAGE_BYTES && find_layout(&layout) &&
         ssd_write->offset < layout.data_offset;
}

void damage_data(void) {
  struct layout layout;
  if (!find_layout(&layout))
    return;
  for (uint64_t tries = 1 + random_below(24); tries; tries--) {
    uint64_t offset = layout.data_offset + SECTOR * random_below(layout.data_bytes / SECTOR);
    uint64_t sector;
    if (!pattern_identify(world.ssd.image + offset, &sector))
      continue;
    uint64_t block = sector * SECTOR / BLOCK;
    flip_within(offset, SECTOR);
    world.damaged[block] |= world.may_be_dirty[block];
    warmth_note_changed(1);
    tally.data_flips++;
  }
}

/* Page 0 is the superblock, and the journal follows. */
static struct flip flip_in_page(const struct layout *layout, int copy, uint64_t page) {
  uint64_t superblock = copy ? layout->backup_offset : 0;
  tally.metadata_flips++;
  return flip_within(page ? layout->ring_offset[copy] + (page - 1) * PAGE_BYTES : superblock,
                     PAGE_BYTES);
}

void damage_one_metadata_copy(void) {
  struct layout layout;
  if (damaged_copy != NO_COPY || !find_layout(&layout))
    return;
  damaged_copy = (int)random_below(JOURNAL_COPIES);
  uint64_t one_page_in = 1 + random_below(4);
  for (uint64_t page = 0; page <= layout.ring_pages; page++)
    if (one_in(one_page_in))
      flip_in_page(&layout, damaged_copy, page);
}

void damage_both_metadata_copies(void) {
  struct layout layout;
  if (damaged_copy != NO_COPY || !find_layout(&layout))
    return;
  uint64_t first = random_below(layout.ring_pages + 1);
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
