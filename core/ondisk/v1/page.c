#include "core/ondisk/v1/page.h"

#include "core/ondisk/bytes.h"

enum {
  REGION_BYTES = 12,
  RECORD_BYTES = 12,
  CHANGE_BYTES = 16,

  AT_SEQUENCE = 8,
  AT_EPOCH = 16,
  AT_INDEX = 24,
  AT_PAGES = 26,
  AT_CHANGE_COUNT = 28,
  AT_REGION_COUNT = 30,
  AT_HDD_SIZE = 32,
  AT_IN_FLUX = 40,
  AT_UUID_HASH = 44,
  AT_REGIONS = 48,
  AT_TABLE = AT_REGIONS + SAMPLED_REGIONS * REGION_BYTES,
  AT_CHANGES = AT_TABLE + PAGE_TABLE_ENTRIES * RECORD_BYTES,
};
_Static_assert(AT_CHANGES + PAGE_CHANGES * CHANGE_BYTES == PAGE_BYTES, "the parts fill a page");

/* Far more than a cache can reach, and far from overflow. */
#define MAX_COUNTER (UINT64_C(1) << 62)

static uint64_t page_checksum(const uint8_t *page, uint64_t id) {
  return checksum_of(page + AT_SEQUENCE, PAGE_BYTES - AT_SEQUENCE, id);
}

void page_finish(uint8_t *page, const struct page_header *header, const struct samples *samples,
                 uint64_t id) {
  put_u64(page + AT_SEQUENCE, header->sequence);
  put_u64(page + AT_EPOCH, header->epoch);
  put_u16(page + AT_INDEX, header->index);
  put_u16(page + AT_PAGES, header->pages);
  put_u16(page + AT_CHANGE_COUNT, header->changes);
  put_u64(page + AT_HDD_SIZE, samples->hdd_size);
  put_u32(page + AT_IN_FLUX, samples->in_flux);
  put_u32(page + AT_UUID_HASH, samples->uuid_hash);
  put_u16(page + AT_REGION_COUNT, (uint16_t)samples->count);
  for (size_t i = 0; i < samples->count; i++) {
    const struct region *region = &samples->regions[i];
    put_u64(page + AT_REGIONS + i * REGION_BYTES,
            region->offset | region->trimmed << 1 | region->is_long);
    put_u32(page + AT_REGIONS + i * REGION_BYTES + 8, region->hash);
  }
  put_u64(page, page_checksum(page, id));
}

bool page_verify(const uint8_t *page, const struct layout *layout, struct page_header *header) {
  *header = (struct page_header){
      .sequence = get_u64(page + AT_SEQUENCE),
      .epoch = get_u64(page + AT_EPOCH),
      .index = get_u16(page + AT_INDEX),
      .pages = get_u16(page + AT_PAGES),
      .changes = get_u16(page + AT_CHANGE_COUNT),
  };
  return header->index < header->pages && header->pages <= layout->commit_pages &&
         header->index <= header->sequence && header->sequence < MAX_COUNTER &&
         header->epoch < MAX_COUNTER && header->changes <= PAGE_CHANGES &&
         get_u64(page) == page_checksum(page, layout->id);
}

bool page_get_samples(const uint8_t *page, struct samples *samples) {
  *samples = (struct samples){
      .hdd_size = get_u64(page + AT_HDD_SIZE),
      .in_flux = get_u32(page + AT_IN_FLUX),
      .uuid_hash = get_u32(page + AT_UUID_HASH),
      .count = get_u16(page + AT_REGION_COUNT),
  };
  if (samples->count > SAMPLED_REGIONS)
    return false;
  for (size_t i = 0; i < samples->count; i++) {
    uint64_t place = get_u64(page + AT_REGIONS + i * REGION_BYTES);
    samples->regions[i] = (struct region){
        .offset = round_down(place, PAGE_BYTES),
        .trimmed = place % PAGE_BYTES >> 1,
        .is_long = place & 1,
        .hash = get_u32(page + AT_REGIONS + i * REGION_BYTES + 8),
    };
    if (samples->regions[i].offset >= samples->hdd_size)
      return false;
  }
  return true;
}

static void put_record(uint8_t *at, const struct record *record) {
  put_u64(at, record->block | (uint64_t)record->valid << 40 | (uint64_t)record->state << 56 |
                  (uint64_t)record->previous << 58);
  put_u32(at + 8, record->checksum);
}

static struct record get_record(const uint8_t *at) {
  uint64_t word = get_u64(at);
  return (struct record){
      .block = word & ((UINT64_C(1) << 40) - 1),
      .valid = (unit_mask)(word >> 40),
      .state = word >> 56 & 3,
      .previous = word >> 58 & 3,
      .checksum = get_u32(at + 8),
  };
}

void page_put_entry(uint8_t *page, uint32_t index, const struct record *record) {
  put_record(page + AT_TABLE + (size_t)index * RECORD_BYTES, record);
}

struct record page_get_entry(const uint8_t *page, uint32_t index) {
  return get_record(page + AT_TABLE + (size_t)index * RECORD_BYTES);
}

void page_put_change(uint8_t *page, uint32_t index, slot_no slot, const struct record *record) {
  uint8_t *at = page + AT_CHANGES + (size_t)index * CHANGE_BYTES;
  put_record(at, record);
  put_u32(at + RECORD_BYTES, slot);
}

struct record page_get_change(const uint8_t *page, uint32_t index, slot_no *slot) {
  const uint8_t *at = page + AT_CHANGES + (size_t)index * CHANGE_BYTES;
  *slot = get_u32(at + RECORD_BYTES);
  return get_record(at);
}
