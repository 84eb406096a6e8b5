/* Reads a page of the journal in either version, and checks that what it says is possible. */
#include "core/ondisk/bytes.h"
#include "core/ondisk/dialect.h"

/* Far more than a cache can reach, and far from overflow. */
#define MOST_COUNT (UINT64_C(1) << 62)

static const struct dialect *dialect_of(const struct layout *layout) {
  return layout->version == 1 ? &v1_dialect : &v2_dialect;
}

static bool read_header(const struct layout *layout, const uint8_t *page,
                        struct page_header *header) {
  *header = (struct page_header){
      .sequence = get_u64(page + AT_SEQUENCE),
      .epoch = get_u64(page + AT_EPOCH),
      .index = get_u16(page + AT_INDEX),
      .pages = get_u16(page + AT_PAGES),
      .changes = get_u16(page + AT_CHANGE_COUNT),
  };
  return header->index < header->pages && header->pages <= layout->commit_pages &&
         header->index <= header->sequence && header->sequence < MOST_COUNT &&
         header->epoch < MOST_COUNT && dialect_of(layout)->get_header(layout, page, header);
}

bool page_verify(const struct layout *layout, const uint8_t *page, struct page_header *header) {
  return read_header(layout, page, header) &&
         get_u64(page) == dialect_of(layout)->checksum(layout, page);
}

void page_get_header(const struct layout *layout, const uint8_t *page, struct page_header *header) {
  read_header(layout, page, header);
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
        .offset = round_down(place, BLOCK_BYTES),
        .is_long = place & 1,
        .trimmed = place % BLOCK_BYTES >> 1,
        .hash = get_u32(page + AT_REGIONS + i * REGION_BYTES + 8),
    };
    if (samples->regions[i].offset >= samples->hdd_size)
      return false;
  }
  return true;
}

/* Whatever is read for the entry lies within the data, and its pages within one segment. */
static bool has_a_place(const struct layout *layout, const struct entry *entry) {
  uint64_t first_page = entry->address / PAGE_SECTORS;
  uint64_t last_page = (entry->address + entry->last - entry->first) / PAGE_SECTORS;
  if (entry_is_packed(entry) ? first_page != last_page || entry->sums_distance
                             : entry->address % PAGE_SECTORS != entry->first % BLOCK_SECTORS)
    return false;
  uint64_t segment_pages = layout->segment_bytes / PAGE_BYTES;
  return entry->sums_distance <= first_page && last_page < layout->data_bytes / PAGE_BYTES &&
         (!segment_pages ||
          (first_page - entry->sums_distance) / segment_pages == last_page / segment_pages);
}

static bool is_possible(const struct layout *layout, const struct change *change) {
  const struct entry *entry = &change->entry;
  if (change->slot >= layout->slots || entry->state > STATE_DIRTY || change->previous > STATE_DIRTY)
    return false;
  if (entry->state == STATE_EMPTY && change->previous == STATE_EMPTY)
    return true;
  return entry->first <= entry->last && entry->units &&
         !(entry->units & ~entry_units_within(entry, entry_run(entry))) &&
         has_a_place(layout, entry);
}

bool page_get_entry(const struct layout *layout, const uint8_t *page,
                    const struct page_header *header, uint32_t index, struct change *change) {
  *change = (struct change){.slot = header->slice * layout->table_entries + index};
  return dialect_of(layout)->get_entry(layout, page, index, change) && is_possible(layout, change);
}

bool page_get_change(const struct layout *layout, const uint8_t *page, uint32_t index,
                     struct change *change) {
  *change = (struct change){0};
  return dialect_of(layout)->get_change(layout, page, index, change) && is_possible(layout, change);
}
