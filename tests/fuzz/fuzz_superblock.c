/* Changes the fields of either superblock or both, and the SSD's size. */
#include "core/ondisk/bytes.h"
#include "tests/fuzz/specimen.h"

enum { AT_ID = 24, FIELDS_END = 64, AT_CHECKSUM = PAGE_BYTES - 8 };
enum { FIRST_COPY = 1, SECOND_COPY = 2, BAD_CHECKSUM = 4, SHRINK = 8 };

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size) {
  struct input input = {data, min_u64(size, LONGEST_INPUT)};
  struct specimen *specimen = specimen_restore();
  while (input.left) {
    uint64_t flags = input_take(&input, 1);
    uint64_t at = input_take(&input, 1) * 4 % FIELDS_END;
    uint32_t value = (uint32_t)input_take(&input, 4);
    if (flags & SHRINK)
      specimen->ssd_size -= value % (specimen->ssd_size + 1);
    for (int copy = 0; copy < 2; copy++) {
      uint8_t *page = specimen->ssd + (copy ? specimen->layout.backup_offset : 0);
      if (!(flags & (copy ? SECOND_COPY : FIRST_COPY)))
        continue;
      put_u32(page + at, value);
      if (!(flags & BAD_CHECKSUM))
        put_u64(page + AT_CHECKSUM, checksum_of(page, AT_CHECKSUM, get_u64(page + AT_ID)));
    }
  }
  specimen_exercise();
  return 0;
}
