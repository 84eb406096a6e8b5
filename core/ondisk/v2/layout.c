#include "core/ondisk/bytes.h"
#include "core/ondisk/page.h"

#define LEAST_SSD_SIZE (2 * MIB)
#define LEAST_SEGMENTS 12
#define LEAST_SEGMENT (16 * KIB)
#define LARGEST_SEGMENT (8 * MIB)
#define USUAL_TABLE_ENTRIES 96
#define MOST_TABLE_ENTRIES 152
#define MOST_SPARE_SLOTS 16384

/* X(field, offset, bits) */
#define FIELDS(X)                                                                                  \
  X(compatible_features, 40, 32)                                                                   \
  X(slots, 44, 32)                                                                                 \
  X(spare_slots, 48, 32)                                                                           \
  X(commit_pages, 52, 32)                                                                          \
  X(table_entries, 56, 32)                                                                         \
  X(ring_pages, 60, 32)                                                                            \
  X(ring_offset[0], 64, 64)                                                                        \
  X(ring_offset[1], 72, 64)                                                                        \
  X(data_offset, 80, 64)                                                                           \
  X(data_bytes, 88, 64)                                                                            \
  X(segment_bytes, 96, 32)                                                                         \
  X(longest_entry, 100, 32)

static uint64_t power_of_two_within(uint64_t value) {
  return UINT64_C(1) << (63 - __builtin_clzll(value | 1));
}

static uint32_t ring_pages_needed(const struct layout *layout) {
  return (uint32_t)divide_up(layout->slots, layout->table_entries) +
         UNMIRRORED_COMMITS * layout->commit_pages;
}

/* Part of the space is never promised. The collector then always finds a segment with something to
 * gain. */
static bool derive(struct layout *layout) {
  bool is_long = layout->longest_entry > BLOCK_BYTES;
  uint64_t entries_at_once = max_u64(1, layout->spare_slots / 4);
  layout->backup_offset = backup_offset_for(layout->ssd_size);
  layout->segments = (uint32_t)divide_up(layout->data_bytes, layout->segment_bytes);
  layout->chunk_bytes =
      (uint32_t)clamp_u64(min_u64(round_down(layout->data_bytes / 12, layout->longest_entry),
                                  entries_at_once * layout->longest_entry * (is_long ? 1 : 3)),
                          layout->longest_entry, LARGEST_CHUNK);
  uint64_t whole = layout->data_bytes / layout->segment_bytes;
  uint64_t busy = OPEN_SEGMENTS + RESERVED_SEGMENTS + layout_chunk_segments(layout);
  uint64_t sectors = (whole - min_u64(whole, busy)) * layout->segment_bytes / SECTOR_BYTES;
  layout->capacity = (struct amount){layout->slots - layout->spare_slots,
                                     round_down(sectors * 7 / 8, BLOCK_SECTORS)};
  return whole >= LEAST_SEGMENTS && layout->capacity.sectors;
}

static bool cut_into_segments(struct layout *layout, uint64_t least_segment, bool is_long) {
  uint64_t segment = power_of_two_within(layout->data_bytes / 96);
  if (is_long)
    segment =
        max_u64(segment, min_u64(4 * TILE_BYTES, power_of_two_within(layout->data_bytes / 16)));
  layout->segment_bytes = (uint32_t)clamp_u64(segment, least_segment, LARGEST_SEGMENT);
  layout->longest_entry =
      is_long ? (uint32_t)min_u64(TILE_BYTES, layout->segment_bytes / 2) : BLOCK_BYTES;
  return derive(layout);
}

/* While the map has an entry for each block, no entry is longer than a block: then no hit reads
 * more than it needs, and a policy sees just what it sees in the simulator. */
static bool choose_entry_length(struct layout *layout, uint64_t least_segment) {
  if (!cut_into_segments(layout, least_segment, false))
    return false;
  return layout->capacity.entries >= layout_capacity_blocks(layout) ||
         cut_into_segments(layout, least_segment, true);
}

static void set_slots(struct layout *layout, uint64_t slots) {
  layout->slots = (uint32_t)min_u64(slots, MOST_SLOTS);
  uint64_t least = min_u64(slots / 10, 512);
  layout->spare_slots = (uint32_t)clamp_u64(slots / 32, max_u64(least, 4), MOST_SPARE_SLOTS);
}

bool layout_plan(struct layout *layout, uint64_t ssd_size, uint64_t slots, bool tiny) {
  *layout = (struct layout){
      .version = FORMAT_VERSION, .ssd_size = ssd_size, .table_entries = USUAL_TABLE_ENTRIES};
  set_slots(layout, min_u64(slots, ssd_size / BLOCK_BYTES));
  layout->commit_pages = (uint32_t)clamp_u64(layout->spare_slots / 48, 4, MOST_COMMIT_PAGES);
  layout->ring_pages = ring_pages_needed(layout);
  uint64_t copy_bytes = (uint64_t)(PAGES_BEFORE_RING + layout->ring_pages) * PAGE_BYTES;
  /* Aligned, so that a discarded segment is whole erase blocks. */
  uint64_t alignment = clamp_u64(power_of_two_within(ssd_size / 1024), PAGE_BYTES, MIB);
  layout->ring_offset[0] = (uint64_t)(1 + PAGES_BEFORE_RING) * PAGE_BYTES;
  layout->data_offset = round_up(PAGE_BYTES + copy_bytes, alignment);
  if ((!tiny && ssd_size < LEAST_SSD_SIZE) || layout->slots < 4 * 4 ||
      ssd_size < layout->data_offset + copy_bytes + 2 * (uint64_t)PAGE_BYTES)
    return false;
  uint64_t data_end = backup_offset_for(ssd_size) - copy_bytes;
  layout->ring_offset[1] = data_end + (uint64_t)PAGES_BEFORE_RING * PAGE_BYTES;
  /* Space that the entries could never fill would only cost RAM for its segments. */
  layout->data_bytes =
      min_u64(data_end - layout->data_offset,
              min_u64(2 * (uint64_t)layout->slots * TILE_BYTES, MOST_DATA_SECTORS * SECTOR_BYTES));
  if (!choose_entry_length(layout, LEAST_SEGMENT))
    return false;
  if (layout->longest_entry == BLOCK_BYTES)
    layout->slots = (uint32_t)layout_capacity_blocks(layout) + layout->spare_slots;
  return derive(layout);
}

/* The data stays where it is, and the journal takes the places of the old one. That is short for a
 * cache of small blocks, whose pages therefore carry more of the table and fewer changes. */
bool layout_convert(struct layout *layout, const struct layout *old) {
  *layout = *old;
  if (old->version == FORMAT_VERSION)
    return true;
  layout->version = FORMAT_VERSION;
  layout->v1_block_size = 0;
  layout->commit_pages = (uint32_t)clamp_u64(old->commit_pages, 16, MOST_COMMIT_PAGES + 4) - 4;
  uint32_t other_pages = PAGES_BEFORE_RING + UNMIRRORED_COMMITS * layout->commit_pages;
  if (old->commit_pages < 16)
    return false;
  uint64_t lap = old->ring_pages - other_pages;
  set_slots(layout,
            max_u64(old->slots, min_u64(lap * USUAL_TABLE_ENTRIES, old->data_bytes / BLOCK_BYTES)));
  layout->spare_slots =
      (uint32_t)min_u64(layout->spare_slots, layout->slots - (old->slots - old->spare_slots));
  layout->table_entries = (uint32_t)max_u64(USUAL_TABLE_ENTRIES, divide_up(layout->slots, lap));
  layout->ring_pages = old->ring_pages - PAGES_BEFORE_RING;
  for (int copy = 0; copy < JOURNAL_COPIES; copy++)
    layout->ring_offset[copy] += (uint64_t)PAGES_BEFORE_RING * PAGE_BYTES;
  return choose_entry_length(layout, max_u64(LEAST_SEGMENT, old->v1_block_size));
}

void v2_layout_encode(const struct layout *layout, uint8_t *page) {
#define X(field, offset, bits) put_u##bits(page + (offset), layout->field);
  FIELDS(X)
#undef X
}

static bool is_power_of_two_between(uint64_t value, uint64_t least, uint64_t most) {
  return value >= least && value <= most && value == power_of_two_within(value);
}

/* The parts lie in this order, in whole pages, without overlap. */
static bool parts_fit(const struct layout *layout) {
  uint64_t before_ring = (uint64_t)PAGES_BEFORE_RING * PAGE_BYTES;
  uint64_t ring_bytes = (uint64_t)layout->ring_pages * PAGE_BYTES;
  const uint64_t edges[] = {PAGE_BYTES,
                            layout->ring_offset[0] - before_ring,
                            layout->ring_offset[0],
                            layout->ring_offset[0] + ring_bytes,
                            layout->data_offset,
                            layout->data_offset + layout->data_bytes,
                            layout->ring_offset[1] - before_ring,
                            layout->ring_offset[1],
                            layout->ring_offset[1] + ring_bytes,
                            backup_offset_for(layout->ssd_size),
                            round_down(layout->ssd_size, PAGE_BYTES)};
  for (size_t i = 1; i < COUNT_OF(edges); i++)
    if (edges[i] < edges[i - 1] || edges[i] % PAGE_BYTES)
      return false;
  return true;
}

bool v2_layout_decode(const uint8_t *page, struct layout *layout) {
#define X(field, offset, bits) layout->field = get_u##bits(page + (offset));
  FIELDS(X)
#undef X
  return layout->slots <= MOST_SLOTS && layout->spare_slots >= 4 &&
         layout->spare_slots < layout->slots && layout->table_entries &&
         layout->table_entries <= MOST_TABLE_ENTRIES && layout->commit_pages <= MOST_COMMIT_PAGES &&
         layout->commit_pages * page_most_changes(layout) >= MOST_CHANGES_IN_A_TILE &&
         layout->ring_pages >= ring_pages_needed(layout) && parts_fit(layout) &&
         layout->data_bytes <= MOST_DATA_SECTORS * SECTOR_BYTES &&
         is_power_of_two_between(layout->segment_bytes, LEAST_SEGMENT, LARGEST_SEGMENT) &&
         layout->data_bytes / layout->segment_bytes < (UINT32_C(1) << 25) &&
         is_power_of_two_between(layout->longest_entry, BLOCK_BYTES,
                                 min_u64(TILE_BYTES, layout->segment_bytes / 2)) &&
         derive(layout);
}
