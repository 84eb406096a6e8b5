/* Changes the headers, samples and records of journal pages, and moves whole pages. */
#include "core/ondisk/bytes.h"
#include "core/ondisk/v1/page.h"
#include "tests/fuzz/specimen.h"

enum { CHECKSUM_BYTES = 8, HEADER_BYTES = 64, SAMPLES_END = 512 };
enum { SPARE_FIRST_COPY = 1, SPARE_SECOND_COPY = 2, BAD_CHECKSUM = 4, KIND_SHIFT = 3 };
enum kind { HEADER, SAMPLE, ANY_BYTE, ENTRY, CHANGE, MOVE, KINDS };

/* Mostly small, so that it names a block or a slot that exists. */
static uint64_t take_number(struct input *input) {
  uint64_t number = input_take(input, 1);
  return number == UINT8_MAX ? input_take(input, 5) : number;
}

static struct record take_record(struct input *input) {
  struct record record = {.block = take_number(input)};
  uint64_t bits = input_take(input, 3);
  record.valid = (unit_mask)bits;
  record.state = bits >> 16 & 3;
  record.previous = bits >> 18 & 3;
  return record;
}

static void edit(uint8_t *page, enum kind kind, struct input *input,
                 const struct specimen *specimen) {
  static const size_t reach[] = {
      [HEADER] = HEADER_BYTES, [SAMPLE] = SAMPLES_END, [ANY_BYTE] = PAGE_BYTES};
  uint32_t place = (uint32_t)input_take(input, kind == SAMPLE || kind == ANY_BYTE ? 2 : 1);
  if (kind == MOVE) {
    memmove(page, specimen->ssd + page_offset(&specimen->layout, place & 1, place / 2), PAGE_BYTES);
  } else if (kind == ENTRY) {
    struct record record = take_record(input);
    page_put_entry(page, place % PAGE_TABLE_ENTRIES, &record);
  } else if (kind == CHANGE) {
    struct record record = take_record(input);
    page_put_change(page, place % PAGE_CHANGES, (slot_no)take_number(input), &record);
  } else {
    page[place % reach[kind]] = (uint8_t)input_take(input, 1);
  }
}

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size) {
  struct input input = {data, min_u64(size, LONGEST_INPUT)};
  struct specimen *specimen = specimen_restore();
  while (input.left) {
    uint64_t flags = input_take(&input, 1), sequence = input_take(&input, 1);
    struct input rest = input;
    for (int copy = 0; copy < JOURNAL_COPIES; copy++) {
      uint8_t *page = specimen->ssd + page_offset(&specimen->layout, copy, sequence);
      if (flags & (copy ? SPARE_SECOND_COPY : SPARE_FIRST_COPY))
        continue;
      rest = input;
      edit(page, (enum kind)((flags >> KIND_SHIFT) % KINDS), &rest, specimen);
      if (!(flags & BAD_CHECKSUM))
        put_u64(page, checksum_of(page + CHECKSUM_BYTES, PAGE_BYTES - CHECKSUM_BYTES,
                                  specimen->layout.id));
    }
    input = rest;
  }
  specimen_exercise();
  return 0;
}
