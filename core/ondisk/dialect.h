/* How each version of the format spells what core/ondisk/page.h reads. */
#pragma once

#include "core/ondisk/page.h"

/* The fields that both versions have in the same place. */
enum {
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
  REGION_BYTES = 12,
  COMMON_END = AT_REGIONS + SAMPLED_REGIONS * REGION_BYTES,
};

struct dialect {
  uint64_t (*checksum)(const struct layout *layout, const uint8_t *page);
  /* Fills in the rest of the header, and says whether it makes sense. */
  bool (*get_header)(const struct layout *layout, const uint8_t *page, struct page_header *header);
  /* `change->slot` is set before the first, and by the second. */
  bool (*get_entry)(const struct layout *layout, const uint8_t *page, uint32_t index,
                    struct change *change);
  bool (*get_change)(const struct layout *layout, const uint8_t *page, uint32_t index,
                     struct change *change);
};

extern const struct dialect v1_dialect, v2_dialect;
