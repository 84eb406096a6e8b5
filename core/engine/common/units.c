#include "core/engine/common/common.h"

struct span span_of_bytes(const struct common *common, uint64_t offset, uint64_t length) {
  int shift = __builtin_ctz(common->block_size);
  return (struct span){offset >> shift, (offset + length + common->block_size - 1) >> shift};
}

unit_mask units_touched(const struct common *common, block_no block, uint64_t offset,
                        uint64_t length) {
  uint64_t start = block * common->block_size;
  uint64_t from = max_u64(offset, start) - start;
  uint64_t to = min_u64(offset + length - start, common->block_size);
  int shift = __builtin_ctz(common->unit_size);
  return (unit_mask)((1u << ((to + common->unit_size - 1) >> shift)) - (1u << (from >> shift)));
}

bool units_take_run(const struct common *common, unit_mask *units, uint32_t *start,
                    uint32_t *length) {
  if (!*units)
    return false;
  uint32_t first = (uint32_t)__builtin_ctz(*units);
  uint32_t count = (uint32_t)__builtin_ctz(~((uint32_t)*units >> first));
  *units &= (unit_mask)(~0u << (first + count));
  *start = first * common->unit_size;
  *length = count * common->unit_size;
  return true;
}

void units_copy(const struct common *common, uint8_t *to, const uint8_t *from, unit_mask units) {
  for (uint32_t start, length; units_take_run(common, &units, &start, &length);)
    memcpy(to + start, from + start, length);
}
