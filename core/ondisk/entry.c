#include "core/ondisk/entry.h"

#include "core/ondisk/bytes.h"

/* A unit has 2 to this power of sectors. */
static unsigned unit_shift(const struct entry *entry) {
  unsigned shift = 0;
  while ((entry->last >> shift) - (entry->first >> shift) >= MOST_UNITS)
    shift++;
  return shift;
}

static unsigned unit_count(const struct entry *entry, unsigned shift) {
  return (entry->last >> shift) - (entry->first >> shift) + 1u;
}

static sector_mask unit_sectors(const struct entry *entry, unsigned shift, unsigned unit) {
  unsigned start = ((entry->first >> shift) + unit) << shift;
  return sectors_between(start, start + (1u << shift)) & entry_run(entry);
}

sector_mask entry_sectors(const struct entry *entry) {
  unsigned shift = unit_shift(entry), count = unit_count(entry, shift);
  if (entry->units == (1u << count) - 1)
    return entry_run(entry);
  sector_mask sectors = 0;
  for (unsigned unit = 0; unit < count; unit++)
    if (entry->units >> unit & 1)
      sectors |= unit_sectors(entry, shift, unit);
  return sectors;
}

uint16_t entry_units_within(const struct entry *entry, sector_mask sectors) {
  unsigned shift = unit_shift(entry), count = unit_count(entry, shift), units = 0;
  if (!(entry_run(entry) & ~sectors))
    return (uint16_t)((1u << count) - 1);
  for (unsigned unit = 0; unit < count; unit++)
    units |= (unsigned)!(unit_sectors(entry, shift, unit) & ~sectors) << unit;
  return (uint16_t)units;
}

sector_mask entry_sectors_after_cut(const struct entry *entry, sector_mask sectors) {
  struct entry rest = *entry;
  rest.units &= entry_units_within(entry, ~sectors);
  return entry_sectors(&rest);
}

/* The place goes in, so that data never passes for another sector's or another cache's. */
uint32_t data_sum_of_hash(uint64_t cache_id, uint64_t sector, uint32_t hash) {
  uint32_t place = (uint32_t)((sector ^ cache_id) * UINT64_C(0x9e3779b97f4a7c15) >> 32);
  return (hash ^ place) * (place | 1);
}

uint32_t data_sum(uint64_t cache_id, uint64_t sector, const uint8_t *data, unsigned count) {
  return data_sum_of_hash(cache_id, sector,
                          (uint32_t)checksum_of(data, (size_t)count * SECTOR_BYTES, 0));
}

uint32_t entry_checksum(const struct entry *entry, uint64_t cache_id, const uint8_t *data,
                        block_sums sums) {
  memset(sums, 0, sizeof(block_sums));
  uint32_t total = 0;
  for (unsigned at = entry->first, end; at <= entry->last; at = end) {
    end = entry->is_summed_whole ? TILE_SECTORS : (at / BLOCK_SECTORS + 1) * BLOCK_SECTORS;
    end = (unsigned)min_u64(end, entry->last + 1u);
    total += sums[at / BLOCK_SECTORS] =
        data_sum(cache_id, entry->tile * TILE_SECTORS + at,
                 data + (size_t)(at - entry->first) * SECTOR_BYTES, end - at);
  }
  return total;
}

/* Entries with sums start at least four pages apart, so their rows never collide. */
static size_t row_offset(const struct entry *entry) {
  return entry->sums_distance / 4 * sizeof(block_sums);
}

void sums_put(uint8_t *page, const struct entry *entry, const block_sums sums) {
  for (size_t block = 0; block < TILE_BLOCKS; block++)
    put_u32(page + row_offset(entry) + block * sizeof *sums, sums[block]);
}

bool sums_get(const uint8_t *page, const struct entry *entry, block_sums sums) {
  uint32_t total = 0;
  for (size_t block = 0; block < TILE_BLOCKS; block++)
    total += sums[block] = get_u32(page + row_offset(entry) + block * sizeof *sums);
  return total == entry->checksum;
}
