/* Changes the ring's pages in either version, the drafts, the anchors and the block sums. */
#include "core/ondisk/bytes.h"
#include "core/ondisk/dialect.h"
#include "tests/fuzz/format_1.h"
#include "tests/fuzz/specimen.h"

enum { V2_HEADER_BYTES = 16, PAGES_AHEAD = 4, USED_SLOTS = 32 };
enum { SPARE_FIRST_COPY = 1, SPARE_SECOND_COPY = 2, BAD_CHECKSUM = 4, KIND_SHIFT = 3 };
enum kind { HEADER, SAMPLE, ANY_BYTE, ENTRY, CHANGE, NEW_CHANGE, MOVE, BLANK, ANCHOR, SUMS, KINDS };

/* The first bytes name the newest pages, which matter most. Then come older ones, and last a few
 * past the end. */
static uint8_t *page_named(const struct specimen *specimen, int copy, uint64_t name) {
  const struct layout *layout = &specimen->layout;
  if (name % 4 == 0 && layout->version > 1)
    return specimen->ssd + draft_offset(layout, copy);
  uint64_t sequence = specimen->last_sequence + layout->ring_pages;
  sequence = name < 192 ? sequence - name / 4 % (name < 128 ? 3 : 16)
                        : sequence + 1 + name / 4 % PAGES_AHEAD;
  return specimen->ssd + page_offset(layout, copy, sequence);
}

enum field { SLOT, TILE, ADDRESS, FIRST, LAST, DISTANCE, UNITS, STATES, FIELDS };

/* A step is small, or a multiple of a power of two, which keeps a field's alignment. */
static void alter_field(struct change *change, enum field field, struct input *input) {
  struct entry *entry = &change->entry;
  uint64_t bits = input_take(input, 1), scale = input_take(input, 1);
  uint64_t step = (uint64_t)(int8_t)bits << (scale & 1 ? scale / 2 % 32 : 0);
  change->slot += field == SLOT ? (slot_no)step : 0;
  entry->tile = (entry->tile + (field == TILE ? step : 0)) % MOST_TILES;
  entry->address = (entry->address + (field == ADDRESS ? step : 0)) % MOST_DATA_SECTORS;
  entry->first = (entry->first + (field == FIRST ? step : 0)) % TILE_SECTORS;
  entry->last = (entry->last + (field == LAST ? step : 0)) % TILE_SECTORS;
  entry->sums_distance += field == DISTANCE ? (uint8_t)step : 0;
  entry->units ^= field == UNITS ? (uint16_t)step : 0;
  if (field == STATES) {
    entry->state = bits & 3;
    change->previous = bits >> 2 & 3;
    change->is_fresh = bits >> 4 & 1;
    entry->is_summed_whole ^= bits >> 5 & 1;
  }
}

/* Mostly one field, so that the entry often stays possible. */
static void alter(struct change *change, struct input *input) {
  uint64_t choice = input_take(input, 1);
  alter_field(change, (enum field)(choice % FIELDS), input);
  if (choice >= 192)
    alter_field(change, (enum field)(choice / FIELDS % FIELDS), input);
}

static void edit_record(const struct layout *layout, uint8_t *page, enum kind kind,
                        struct input *input) {
  uint32_t index = (uint32_t)input_take(input, 1);
  uint32_t count = get_u16(page + AT_CHANGE_COUNT) % page_most_changes(layout);
  struct change change;
  if (kind == CHANGE) {
    index %= count + !count;
    page_get_change(layout, page, index, &change);
  } else {
    index %= index < 192 ? USED_SLOTS : layout->table_entries;
    page_get_entry(layout, page, &(struct page_header){0}, index, &change);
  }
  alter(&change, input);
  if (kind == ENTRY)
    page_put_entry(page, change.slot % layout->table_entries, &change.entry);
  else
    page_put_change(layout, page, kind == CHANGE ? index : count, &change);
  if (kind == NEW_CHANGE)
    put_u16(page + AT_CHANGE_COUNT, (uint16_t)(count + 1));
}

static void edit_v1_record(uint8_t *page, enum kind kind, struct input *input) {
  uint64_t index = input_take(input, 1), count = get_u16(page + AT_CHANGE_COUNT) % 64;
  uint8_t *record = page + V1_AT_TABLE + index % 152 * V1_RECORD_BYTES;
  uint8_t *changes = page + V1_AT_CHANGES;
  if (kind == CHANGE) {
    record = changes + index % (count + !count) * V1_CHANGE_BYTES;
  } else if (kind == NEW_CHANGE) {
    record = memcpy(changes + count * V1_CHANGE_BYTES, record, V1_RECORD_BYTES);
    put_u32(record + V1_RECORD_BYTES, (uint32_t)index);
    put_u16(page + AT_CHANGE_COUNT, (uint16_t)(count + 1));
  }
  uint64_t at = input_take(input, 1) % V1_CHANGE_BYTES;
  record[at] ^= (uint8_t)input_take(input, 1);
}

static void edit_page(const struct specimen *specimen, uint8_t *page, enum kind kind,
                      struct input *input) {
  if (kind == MOVE) {
    uint64_t name = input_take(input, 1);
    memmove(page, page_named(specimen, name >> 1 & 1, name), PAGE_BYTES);
    put_u64(page + AT_SEQUENCE, get_u64(page + AT_SEQUENCE) + input_take(input, 1) % 8);
  } else if (kind == HEADER) {
    uint64_t at = input_take(input, 1) % (AT_REGIONS + V2_HEADER_BYTES);
    page[at < AT_REGIONS ? at : at - AT_REGIONS + COMMON_END] += (uint8_t)input_take(input, 1);
  } else if (kind == SAMPLE || kind == ANY_BYTE) {
    uint64_t at = input_take(input, 2) % (kind == SAMPLE ? COMMON_END : PAGE_BYTES);
    page[at] = (uint8_t)input_take(input, 1);
  } else if (specimen->layout.version == 1) {
    edit_v1_record(page, kind, input);
  } else {
    edit_record(&specimen->layout, page, kind, input);
  }
}

static void edit_anchor(const struct specimen *specimen, int copy, uint64_t flags,
                        struct input *input) {
  uint64_t sequence = input_take(input, 2);
  if (specimen->layout.version == 1)
    return;
  uint8_t *page = specimen->ssd + anchor_offset(&specimen->layout, copy);
  anchor_put(&specimen->layout, page, sequence % 1024 << sequence / 1024);
  page[0] ^= flags & BAD_CHECKSUM;
}

/* Only the sums' total is checked, so what one gains another may lose. */
static void edit_sums(const struct specimen *specimen, uint64_t name, uint64_t flags,
                      struct input *input) {
  uint64_t blocks = input_take(input, 1);
  uint32_t amount = (uint32_t)input_take(input, 1);
  if (!specimen->sums_count)
    return;
  uint8_t *row = specimen->ssd + specimen->sums[name % specimen->sums_count];
  uint8_t *gains = row + blocks % TILE_BLOCKS * 4, *loses = row + blocks / TILE_BLOCKS * 4;
  put_u32(gains, get_u32(gains) + amount);
  if (!(flags & BAD_CHECKSUM))
    put_u32(loses, get_u32(loses) - amount);
}

static void edit_copy(const struct specimen *specimen, int copy, uint64_t flags, uint64_t name,
                      struct input *input) {
  const struct layout *layout = &specimen->layout;
  enum kind kind = (enum kind)((flags >> KIND_SHIFT) % KINDS);
  uint8_t *page = page_named(specimen, copy, name);
  if (kind == ANCHOR) {
    edit_anchor(specimen, copy, flags, input);
  } else if (kind == SUMS) {
    edit_sums(specimen, name, flags, input);
  } else if (kind == BLANK) {
    memset(page, 0, PAGE_BYTES);
  } else {
    edit_page(specimen, page, kind, input);
    if (!(flags & BAD_CHECKSUM))
      put_u64(page, (layout->version == 1 ? &v1_dialect : &v2_dialect)->checksum(layout, page));
  }
}

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size) {
  struct input input = {data, size};
  struct specimen *specimen = specimen_restore(&input);
  for (unsigned left = input_take_count(&input); left && input.left; left--) {
    uint64_t flags = input_take(&input, 1), name = input_take(&input, 1);
    struct input rest = input;
    for (int copy = 0; copy < JOURNAL_COPIES; copy++) {
      if (flags & (copy ? SPARE_SECOND_COPY : SPARE_FIRST_COPY))
        continue;
      rest = input;
      edit_copy(specimen, copy, flags, name, &rest);
    }
    input = rest;
  }
  specimen_exercise();
  return 0;
}
