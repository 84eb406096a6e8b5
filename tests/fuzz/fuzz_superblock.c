/* Changes the fields of either superblock or both, in either version, and the SSD's size. */
#include "core/ondisk/bytes.h"
#include "tests/fuzz/specimen.h"

enum { AT_ID = 24, FIELDS_END = 112, AT_CHECKSUM = PAGE_BYTES - 8 };
enum { FIRST_COPY = 1, SECOND_COPY = 2, BAD_CHECKSUM = 4, KIND_SHIFT = 3 };
enum kind { SET, ADD, ADD_PAGES, SCALE, UNCONVERT, SHRINK, KINDS };

/* Most values are refused at once, so some kinds stay near the one that is there. */
static uint32_t changed(uint32_t field, enum kind kind, uint32_t value) {
  switch (kind) {
  case ADD:
    return field + (uint32_t)(int8_t)value;
  case ADD_PAGES:
    return field + (uint32_t)(int8_t)value * PAGE_BYTES;
  case SCALE:
    return field << value % 4 >> value / 4 % 4;
  default:
    return value;
  }
}

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size) {
  struct input input = {data, size};
  struct specimen *specimen = specimen_restore(&input);
  for (unsigned left = input_take_count(&input); left && input.left; left--) {
    uint64_t flags = input_take(&input, 1);
    enum kind kind = (enum kind)((flags >> KIND_SHIFT) % KINDS);
    uint64_t at = input_take(&input, 1) * 4 % FIELDS_END;
    uint32_t value = (uint32_t)input_take(&input, kind == SET || kind == SHRINK ? 4 : 1);
    if (kind == SHRINK)
      specimen->ssd_size -= value % (specimen->ssd_size + 1);
    for (int copy = 0; copy < 2 && kind != SHRINK; copy++) {
      uint8_t *page = specimen->ssd + (copy ? specimen->layout.backup_offset : 0);
      if (!(flags & (copy ? SECOND_COPY : FIRST_COPY)))
        continue;
      if (kind == UNCONVERT)
        memcpy(page, specimen->first_superblock, PAGE_BYTES);
      else
        put_u32(page + at, changed(get_u32(page + at), kind, value));
      if (!(flags & BAD_CHECKSUM))
        put_u64(page + AT_CHECKSUM, checksum_of(page, AT_CHECKSUM, get_u64(page + AT_ID)));
    }
  }
  specimen_exercise();
  return 0;
}
