/* Fills the map of a new cache by writing its journal, which takes seconds where requests would
 * take hours. Each entry is a clean block of zeroes from the HDD's first half. So the cache is a
 * true one if both disks are sparse files. Prints the entries, and the pages that hold them, as
 * JSON. */
#include <fcntl.h>
#include <inttypes.h>
#include <stdalign.h>
#include <stdio.h>
#include <stdlib.h>
#include <unistd.h>

#include "core/ondisk/bytes.h"
#include "core/ondisk/page.h"
#include "core/ondisk/superblock.h"

#define PAGES_AT_ONCE 1024

static alignas(PAGE_BYTES) uint8_t pages[PAGES_AT_ONCE][PAGE_BYTES];
static struct layout layout;
static struct samples samples;
static uint64_t entries;
static unsigned block_bits; /* of the numbers of the blocks that may be cached */
static uint32_t hash_of_zeroes;

static void require(bool holds, const char *what) {
  if (!holds) {
    fprintf(stderr, "full_map: %s\n", what);
    exit(1);
  }
}

/* Each step can be undone, so no two numbers give the same block. */
static block_no scatter(uint64_t number) {
  for (int round = 0; round < 2; round++) {
    number = number * UINT64_C(0x9e3779b97f4a7c15) % (UINT64_C(1) << block_bits);
    number ^= number >> block_bits / 2;
  }
  return number;
}

static struct entry entry_in(uint64_t slot) {
  if (slot >= entries)
    return (struct entry){0};
  uint64_t sector = scatter(slot) * BLOCK_SECTORS;
  struct entry entry = {.tile = sector / TILE_SECTORS,
                        .first = sector % TILE_SECTORS,
                        .last = (sector + BLOCK_SECTORS - 1) % TILE_SECTORS,
                        .address = slot * PAGE_SECTORS,
                        .checksum = data_sum_of_hash(layout.id, sector, hash_of_zeroes),
                        .state = STATE_CLEAN};
  entry.units = entry_units_within(&entry, ALL_SECTORS);
  return entry;
}

/* As in a busy cache, a page also has all the changes that fit, to slots anywhere in the map. */
static void build_page(uint8_t *page, uint32_t slice) {
  struct page_header header = {.sequence = slice,
                               .epoch = 1,
                               .pages = 1,
                               .changes = (uint16_t)page_most_changes(&layout),
                               .slice = slice,
                               .history = slice};
  memset(page, 0, PAGE_BYTES);
  for (uint32_t index = 0; index < layout.table_entries; index++) {
    struct entry entry = entry_in((uint64_t)slice * layout.table_entries + index);
    page_put_entry(page, index, &entry);
  }
  for (uint32_t index = 0; index < header.changes; index++) {
    slot_no slot = (slot_no)((uint64_t)random() % entries);
    page_put_change(&layout, page, index,
                    &(struct change){slot, entry_in(slot), .previous = STATE_DIRTY});
  }
  page_finish(&layout, page, &header, &samples);
}

static void write_pages(int ssd, size_t count, uint64_t offset) {
  require(pwrite(ssd, pages, count * PAGE_BYTES, (off_t)offset) == (ssize_t)(count * PAGE_BYTES),
          "cannot write to the image: is its filesystem full?");
}

int main(int argc, char **argv) {
  require(argc == 2, "name the image of a newly formatted SSD");
  hash_of_zeroes = (uint32_t)checksum_of(pages[0], BLOCK_BYTES, 0);
  int ssd = open(argv[1], O_RDWR | O_DIRECT);
  struct page_header header;
  require(pread(ssd, pages[0], PAGE_BYTES, 0) == PAGE_BYTES &&
              !superblock_decode(pages[0], &layout) && layout.version == FORMAT_VERSION &&
              pread(ssd, pages[0], PAGE_BYTES, (off_t)page_offset(&layout, 0, 0)) == PAGE_BYTES &&
              page_verify(&layout, pages[0], &header) && page_get_samples(pages[0], &samples),
          "cannot read a cache from the image with O_DIRECT");
  entries = min_u64(layout.capacity.entries, layout_capacity_blocks(&layout));
  block_bits = 63 - (unsigned)__builtin_clzll(samples.hdd_size / 2 / BLOCK_BYTES | 1);
  require(entries <= UINT64_C(1) << block_bits, "use an HDD of four times the SSD's size");

  uint32_t lap = (uint32_t)divide_up(entries, layout.table_entries);
  for (uint32_t done = 0, count; done < lap; done += count) {
    count = (uint32_t)min_u64(PAGES_AT_ONCE, lap - done);
    for (uint32_t i = 0; i < count; i++)
      build_page(pages[i], done + i);
    for (int copy = 0; copy < JOURNAL_COPIES; copy++)
      write_pages(ssd, count, page_offset(&layout, copy, done));
  }
  anchor_put(&layout, memset(pages[0], 0, PAGE_BYTES), lap - 1);
  for (int copy = 0; copy < JOURNAL_COPIES; copy++)
    write_pages(ssd, 1, anchor_offset(&layout, copy));
  require(!fsync(ssd), "cannot sync the image: is its filesystem full?");
  printf("{\"entries\": %" PRIu64 ", \"start\": %" PRIu64 ", \"end\": %" PRIu64 "}\n", entries,
         layout.ring_offset[0], layout.ring_offset[0] + (uint64_t)lap * PAGE_BYTES);
  return 0;
}
