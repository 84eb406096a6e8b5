#include "core/engine/common/areas.h"

#include <string.h>

#include "core/base/util.h"

static uint32_t first_ending_after(const struct areas *areas, uint64_t offset) {
  uint32_t low = 0, high = areas->count;
  while (low < high) {
    uint32_t middle = (low + high) / 2;
    if (areas->at[middle].end <= offset)
      low = middle + 1;
    else
      high = middle;
  }
  return low;
}

/* Puts `count` areas in place of those from `first` up to `end`. */
static void replace(struct areas *areas, uint32_t first, uint32_t end, const struct area *with,
                    uint32_t count) {
  memmove(areas->at + first + count, areas->at + end, (areas->count - end) * sizeof *with);
  memcpy(areas->at + first, with, count * sizeof *with);
  areas->count += count - (end - first);
}

static uint64_t gap_after(const struct areas *areas, uint32_t index) {
  return areas->at[index + 1].start - areas->at[index].end;
}

static void close_smallest_gap(struct areas *areas) {
  uint32_t best = 0;
  for (uint32_t index = 1; index + 1 < areas->count; index++)
    best = gap_after(areas, index) < gap_after(areas, best) ? index : best;
  replace(areas, best, best + 2, &(struct area){areas->at[best].start, areas->at[best + 1].end}, 1);
}

void areas_add(struct areas *areas, uint64_t offset, uint64_t length) {
  if (areas->count == MOST_AREAS)
    close_smallest_gap(areas);
  struct area joined = {offset, offset + length};
  uint32_t first = offset ? first_ending_after(areas, offset - 1) : 0, end = first;
  for (; end < areas->count && areas->at[end].start <= joined.end; end++)
    joined = (struct area){min_u64(joined.start, areas->at[end].start),
                           max_u64(joined.end, areas->at[end].end)};
  replace(areas, first, end, &joined, 1);
}

void areas_remove(struct areas *areas, uint64_t offset, uint64_t length) {
  uint32_t first = first_ending_after(areas, offset), end = first, left = 0;
  while (end < areas->count && areas->at[end].start < offset + length)
    end++;
  if (first == end)
    return;
  struct area remains[2];
  if (areas->at[first].start < offset)
    remains[left++] = (struct area){areas->at[first].start, offset};
  if (areas->at[end - 1].end > offset + length)
    remains[left++] = (struct area){offset + length, areas->at[end - 1].end};
  if (areas->count + left - (end - first) <= MOST_AREAS)
    replace(areas, first, end, remains, left);
}

void areas_move(struct areas *areas, struct areas *from) {
  for (const struct area *area = from->at; area < from->at + from->count; area++)
    areas_add(areas, area->start, area->end - area->start);
  from->count = 0;
}

bool areas_touch(const struct areas *areas, uint64_t offset, uint64_t length) {
  uint32_t index = first_ending_after(areas, offset);
  return index < areas->count && areas->at[index].start < offset + length;
}

uint64_t areas_bytes(const struct areas *areas) {
  uint64_t bytes = 0;
  for (const struct area *area = areas->at; area < areas->at + areas->count; area++)
    bytes += area->end - area->start;
  return bytes;
}
