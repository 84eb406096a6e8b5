/* All that is left of format 1: how to read its superblock and its journal, for the conversion.
 *
 * There the SSD was an array of blocks of 4 to 64 KiB, one for each slot. A record named a block of
 * the HDD and its valid sixteenths. Each record becomes one entry, and its data stays in place. */
#include "core/ondisk/bytes.h"
#include "core/ondisk/dialect.h"

enum {
  AT_BLOCK_SIZE = 40,
  AT_SLOTS = 44,
  AT_SPARE_SLOTS = 48,
  AT_COMMIT_PAGES = 52,

  TABLE_ENTRIES = 152,
  MOST_CHANGES = 115,
  RECORD_BYTES = 12,
  CHANGE_BYTES = 16,
  AT_CHANGES = COMMON_END + TABLE_ENTRIES * RECORD_BYTES,
};

#define MOST_BLOCKS (UINT64_C(1) << 37)

static uint32_t table_pages(const struct layout *layout) {
  return (uint32_t)divide_up(layout->slots, TABLE_ENTRIES);
}

bool v1_layout_decode(const uint8_t *page, struct layout *layout) {
  uint32_t block_size = layout->v1_block_size = get_u32(page + AT_BLOCK_SIZE);
  layout->slots = get_u32(page + AT_SLOTS);
  layout->spare_slots = get_u32(page + AT_SPARE_SLOTS);
  layout->commit_pages = get_u32(page + AT_COMMIT_PAGES);
  if (block_size < BLOCK_BYTES || block_size > TILE_BYTES || __builtin_popcount(block_size) != 1 ||
      layout->slots < 16 || layout->slots > MOST_SLOTS || layout->commit_pages > 64 ||
      layout->spare_slots < 4 || layout->spare_slots >= layout->slots)
    return false;
  layout->table_entries = TABLE_ENTRIES;
  layout->ring_pages = table_pages(layout) + UNMIRRORED_COMMITS * layout->commit_pages;
  uint64_t ring_bytes = (uint64_t)layout->ring_pages * PAGE_BYTES;
  layout->ring_offset[0] = PAGE_BYTES;
  layout->data_offset = round_up(PAGE_BYTES + ring_bytes, block_size);
  layout->data_bytes = (uint64_t)layout->slots * block_size;
  layout->ring_offset[1] = layout->data_offset + layout->data_bytes;
  layout->backup_offset = backup_offset_for(layout->ssd_size);
  struct layout converted;
  return layout->ring_offset[1] + ring_bytes + PAGE_BYTES <= layout->ssd_size &&
         layout_convert(&converted, layout);
}

static uint64_t page_checksum(const struct layout *layout, const uint8_t *page) {
  return checksum_of(page + AT_SEQUENCE, PAGE_BYTES - AT_SEQUENCE, layout->id);
}

static bool get_header(const struct layout *layout, const uint8_t *page,
                       struct page_header *header) {
  (void)page;
  header->slice = (uint32_t)(header->sequence % table_pages(layout));
  header->history = (uint32_t)min_u64(header->sequence, table_pages(layout) - 1);
  return header->changes <= MOST_CHANGES;
}

static sector_mask valid_sectors(uint32_t block_sectors, uint16_t valid) {
  unsigned unit = (unsigned)max_u64(1, block_sectors / 16);
  sector_mask sectors = 0;
  for (unsigned index = 0; index < 16; index++)
    if (valid >> index & 1)
      sectors |= sectors_between(index * unit, (index + 1) * unit);
  return sectors;
}

/* The old checksum was the hash of the pages from the first valid sector to the last, mixed with
 * the block's number. Taking that number out again gives the hash, with no need to read the data.
 */
static bool get_record(const struct layout *layout, const uint8_t *at, struct change *change) {
  uint64_t word = get_u64(at), block = word % (UINT64_C(1) << 40);
  struct entry *entry = &change->entry;
  entry->state = word >> 56 & 3;
  change->previous = word >> 58 & 3;
  change->is_fresh = change->previous == STATE_EMPTY;
  if (entry->state == STATE_EMPTY && change->previous == STATE_EMPTY)
    return true;
  uint32_t block_sectors = layout->v1_block_size / SECTOR_BYTES;
  sector_mask valid = valid_sectors(block_sectors, (uint16_t)(word >> 40));
  if (!valid || sectors_end(valid) > block_sectors || block >= MOST_BLOCKS)
    return false;
  unsigned start = block * block_sectors % TILE_SECTORS;
  sector_mask pages = sectors_whole_blocks(valid);
  entry->tile = block * block_sectors / TILE_SECTORS;
  entry->first = (uint8_t)(start + sectors_first(pages));
  entry->last = (uint8_t)(start + sectors_end(pages) - 1);
  entry->units = entry_units_within(entry, valid << start);
  entry->address = (uint64_t)change->slot * block_sectors + sectors_first(pages);
  entry->is_summed_whole = true;
  uint32_t place = (uint32_t)((block ^ layout->id) * UINT64_C(0x9e3779b97f4a7c15) >> 32);
  entry->checksum = data_sum_of_hash(layout->id, entry->tile * TILE_SECTORS + entry->first,
                                     get_u32(at + 8) ^ place);
  return true;
}

static bool get_entry(const struct layout *layout, const uint8_t *page, uint32_t index,
                      struct change *change) {
  return get_record(layout, page + COMMON_END + (size_t)index * RECORD_BYTES, change);
}

static bool get_change(const struct layout *layout, const uint8_t *page, uint32_t index,
                       struct change *change) {
  const uint8_t *at = page + AT_CHANGES + (size_t)index * CHANGE_BYTES;
  change->slot = get_u32(at + RECORD_BYTES);
  return get_record(layout, at, change);
}

const struct dialect v1_dialect = {page_checksum, get_header, get_entry, get_change};
