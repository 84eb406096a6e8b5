/* A page of the journal in format 2. */
#include "core/ondisk/bytes.h"
#include "core/ondisk/dialect.h"

enum {
  AT_DRAFT = COMMON_END,
  AT_SLICE = COMMON_END + 4,
  AT_HISTORY = COMMON_END + 8,
  AT_DRAFTED = COMMON_END + 12,
  AT_IS_LAST = COMMON_END + 14,
  AT_TABLE = COMMON_END + 32, /* the bytes before it are kept for volumes and for ages */
  RECORD_BYTES = 20,
  CHANGE_BYTES = RECORD_BYTES + 4,
};

/* The seeds differ from format 1's and from each other, so that no page passes for another kind. */
static uint64_t checksum_with(const uint8_t *page, uint64_t seed) {
  return checksum_of(page + AT_SEQUENCE, PAGE_BYTES - AT_SEQUENCE, seed);
}

static uint64_t page_checksum(const struct layout *layout, const uint8_t *page) {
  return checksum_with(page, layout->id + 1);
}

void anchor_put(const struct layout *layout, uint8_t *page, uint64_t sequence) {
  put_u64(page + AT_EPOCH, sequence);
  put_u64(page, checksum_with(page, layout->id + 2));
}

bool anchor_get(const struct layout *layout, const uint8_t *page, uint64_t *sequence) {
  *sequence = get_u64(page + AT_EPOCH);
  return *sequence < UINT64_MAX / 4 && get_u64(page) == checksum_with(page, layout->id + 2);
}

static size_t change_offset(const struct layout *layout, uint32_t index) {
  return AT_TABLE + (size_t)layout->table_entries * RECORD_BYTES + (size_t)index * CHANGE_BYTES;
}

uint32_t page_most_changes(const struct layout *layout) {
  return (uint32_t)(PAGE_BYTES - change_offset(layout, 0)) / CHANGE_BYTES;
}

static void put_record(uint8_t *at, const struct change *change) {
  const struct entry *entry = &change->entry;
  put_u64(at, entry->tile | (uint64_t)entry->first << 39 | (uint64_t)entry->last << 46 |
                  (uint64_t)entry->state << 53 | (uint64_t)change->previous << 55 |
                  (uint64_t)change->is_fresh << 57 | (uint64_t)entry->is_summed_whole << 58);
  put_u64(at + 8,
          entry->address | (uint64_t)entry->units << 38 | (uint64_t)entry->sums_distance << 54);
  put_u32(at + 16, entry->checksum);
}

static void get_record(const uint8_t *at, struct change *change) {
  uint64_t what = get_u64(at), where = get_u64(at + 8);
  change->previous = what >> 55 & 3;
  change->is_fresh = what >> 57 & 1;
  change->entry = (struct entry){
      .tile = what % MOST_TILES,
      .first = what >> 39 & 127,
      .last = what >> 46 & 127,
      .state = what >> 53 & 3,
      .is_summed_whole = what >> 58 & 1,
      .address = where % MOST_DATA_SECTORS,
      .units = (uint16_t)(where >> 38),
      .sums_distance = (uint8_t)(where >> 54),
      .checksum = get_u32(at + 16),
  };
}

void page_put_entry(uint8_t *page, uint32_t index, const struct entry *entry) {
  put_record(page + AT_TABLE + (size_t)index * RECORD_BYTES, &(struct change){.entry = *entry});
}

void page_put_change(const struct layout *layout, uint8_t *page, uint32_t index,
                     const struct change *change) {
  put_record(page + change_offset(layout, index), change);
  put_u32(page + change_offset(layout, index) + RECORD_BYTES, change->slot);
}

void page_finish(const struct layout *layout, uint8_t *page, const struct page_header *header,
                 const struct samples *samples) {
  put_u64(page + AT_SEQUENCE, header->sequence);
  put_u64(page + AT_EPOCH, header->epoch);
  put_u16(page + AT_INDEX, header->index);
  put_u16(page + AT_PAGES, header->pages);
  put_u16(page + AT_CHANGE_COUNT, header->changes);
  put_u32(page + AT_DRAFT, header->draft);
  put_u32(page + AT_SLICE, header->slice);
  put_u32(page + AT_HISTORY, header->history);
  put_u16(page + AT_DRAFTED, header->drafted);
  page[AT_IS_LAST] = header->is_last;
  put_u64(page + AT_HDD_SIZE, samples->hdd_size);
  put_u32(page + AT_IN_FLUX, samples->in_flux);
  put_u32(page + AT_UUID_HASH, samples->uuid_hash);
  put_u16(page + AT_REGION_COUNT, (uint16_t)samples->count);
  for (size_t i = 0; i < samples->count; i++) {
    const struct region *region = &samples->regions[i];
    put_u64(page + AT_REGIONS + i * REGION_BYTES,
            region->offset | (uint64_t)region->trimmed << 1 | region->is_long);
    put_u32(page + AT_REGIONS + i * REGION_BYTES + 8, region->hash);
  }
  put_u64(page, page_checksum(layout, page));
}

static bool get_header(const struct layout *layout, const uint8_t *page,
                       struct page_header *header) {
  header->draft = get_u32(page + AT_DRAFT);
  header->slice = get_u32(page + AT_SLICE);
  header->history = get_u32(page + AT_HISTORY);
  header->drafted = get_u16(page + AT_DRAFTED);
  header->is_last = page[AT_IS_LAST];
  uint64_t slices = divide_up(layout->slots, layout->table_entries);
  return header->changes <= page_most_changes(layout) && header->drafted <= header->changes &&
         header->slice <= header->history && header->history < slices &&
         header->history <= header->sequence && (!header->draft || header->pages == 1);
}

static bool get_entry(const struct layout *layout, const uint8_t *page, uint32_t index,
                      struct change *change) {
  (void)layout;
  get_record(page + AT_TABLE + (size_t)index * RECORD_BYTES, change);
  return true;
}

static bool get_change(const struct layout *layout, const uint8_t *page, uint32_t index,
                       struct change *change) {
  get_record(page + change_offset(layout, index), change);
  change->slot = get_u32(page + change_offset(layout, index) + RECORD_BYTES);
  return true;
}

const struct dialect v2_dialect = {page_checksum, get_header, get_entry, get_change};
