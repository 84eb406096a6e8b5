/* An entry: what the cache knows about one run of the HDD's sectors that it has on the SSD. */
#pragma once

#include "core/base/util.h"
#include "policies/policy.h"

#define SECTOR_BYTES 512
#define BLOCK_BYTES 4096 /* of the HDD: what requests lock, policies name and status counts */
#define PAGE_BYTES 4096  /* of the SSD: the unit of all its I/O */
#define TILE_BYTES 65536 /* of the HDD: the map's key. No entry crosses the edge of a tile */
#define BLOCK_SECTORS (BLOCK_BYTES / SECTOR_BYTES)
#define PAGE_SECTORS (PAGE_BYTES / SECTOR_BYTES)
#define TILE_SECTORS (TILE_BYTES / SECTOR_BYTES)
#define TILE_BLOCKS (TILE_BYTES / BLOCK_BYTES)

/* A tile's number has 39 bits. An HDD of up to 512 TiB leaves the highest 6 for a volume's number.
 */
#define MOST_TILES (UINT64_C(1) << 39)
#define MOST_DATA_SECTORS (UINT64_C(1) << 38)
#define MOST_UNITS 16

typedef uint64_t tile_no;
/* Bit N stands for sector N of a tile. */
typedef unsigned __int128 sector_mask;

enum state { STATE_EMPTY, STATE_CLEAN, STATE_DIRTY };

struct entry {
  tile_no tile;
  uint64_t address; /* of the sector `first`, in sectors from the start of the SSD's data */
  uint32_t checksum;
  /* The run that is on the SSD, and that the checksum covers. */
  uint8_t first, last;
  /* The parts of the run that still count, one bit for each unit. A later write takes units away,
   * so that two entries never share a sector. */
  uint16_t units;
  uint8_t sums_distance; /* how many pages before the data its block sums lie; 0 if it has none */
  bool is_summed_whole;  /* from format 1: one hash over the run, not one for each block */
  enum state state;
};

/* What a commit says about one slot. A change that empties the slot keeps the entry's other fields,
 * so that recovery can undo it. */
struct change {
  slot_no slot;
  struct entry entry;
  enum state previous; /* what the journal said of the slot before */
  bool is_fresh;       /* no earlier commit has synced the entry's data */
};

/* ---- Sets of sectors within a tile ---- */

#define ALL_SECTORS (~(sector_mask)0)

/* `end` may be TILE_SECTORS. */
static inline sector_mask sectors_between(unsigned first, unsigned end) {
  return first < end ? ALL_SECTORS >> (TILE_SECTORS - (end - first)) << first : 0;
}

/* The part of the tile that the HDD's sectors from `first` up to `end` cover. */
static inline sector_mask sectors_in_tile(tile_no tile, uint64_t first, uint64_t end) {
  uint64_t start = tile * TILE_SECTORS, stop = start + TILE_SECTORS;
  return sectors_between((unsigned)(clamp_u64(first, start, stop) - start),
                         (unsigned)(clamp_u64(end, start, stop) - start));
}

static inline sector_mask sectors_of_block(block_no block) {
  return (sector_mask)255 << block % TILE_BLOCKS * BLOCK_SECTORS;
}

/* Neither takes an empty set. */
static inline unsigned sectors_first(sector_mask mask) {
  return (uint64_t)mask ? (unsigned)__builtin_ctzll((uint64_t)mask)
                        : 64 + (unsigned)__builtin_ctzll((uint64_t)(mask >> 64));
}

static inline unsigned sectors_end(sector_mask mask) {
  return mask >> 64 ? 128 - (unsigned)__builtin_clzll((uint64_t)(mask >> 64))
                    : 64 - (unsigned)__builtin_clzll((uint64_t)mask);
}

static inline unsigned sectors_count(sector_mask mask) {
  return (unsigned)(__builtin_popcountll((uint64_t)mask) +
                    __builtin_popcountll((uint64_t)(mask >> 64)));
}

/* The lowest run of consecutive sectors. */
static inline sector_mask sectors_first_run(sector_mask mask) {
  return mask & ~(mask + (mask & -mask));
}

#define FOR_EACH_RUN(run, mask)                                                                    \
  for (sector_mask run##_rest = (mask), run; ((run) = sectors_first_run(run##_rest));              \
       run##_rest &= ~(run))

/* All sectors of the blocks that the set touches. */
static inline sector_mask sectors_whole_blocks(sector_mask mask) {
  const sector_mask ones = ALL_SECTORS / 255;
  mask |= mask >> 4;
  mask |= mask >> 2;
  mask |= mask >> 1;
  return (mask & ones) * 255;
}

static inline unsigned sectors_count_blocks(sector_mask mask) {
  const uint64_t ones = UINT64_MAX / 255;
  mask = sectors_whole_blocks(mask);
  return (unsigned)((((uint64_t)mask & ones) + ((uint64_t)(mask >> 64) & ones)) * ones >> 56);
}

/* The blocks from the set's first to its last. It must not be empty. */
static inline unsigned sectors_span_blocks(sector_mask mask) {
  return (sectors_end(mask) - 1) / BLOCK_SECTORS - sectors_first(mask) / BLOCK_SECTORS + 1;
}

/* Where the set's first sector lies on the HDD, in bytes. */
static inline uint64_t sectors_offset(tile_no tile, sector_mask mask) {
  return tile * TILE_BYTES + (uint64_t)sectors_first(mask) * SECTOR_BYTES;
}

/* ---- An entry's sectors ---- */

/* These three describe the whole run: its sectors, its offset in bytes, and its first block. */
static inline unsigned entry_length(const struct entry *entry) {
  return entry->last + 1u - entry->first;
}

static inline uint64_t entry_offset(const struct entry *entry) {
  return entry->tile * TILE_BYTES + (uint64_t)entry->first * SECTOR_BYTES;
}

static inline block_no entry_first_block(const struct entry *entry) {
  return entry_offset(entry) / BLOCK_BYTES;
}

static inline sector_mask entry_run(const struct entry *entry) {
  return sectors_between(entry->first, entry->last + 1u);
}

/* The sectors that still count. */
sector_mask entry_sectors(const struct entry *entry);
/* The units that lie wholly within `sectors`. A unit is the smallest aligned power of two of which
 * MOST_UNITS span the run, so it is never larger than a block. */
uint16_t entry_units_within(const struct entry *entry, sector_mask sectors);

/* What is left if every unit that touches `sectors` goes. */
sector_mask entry_sectors_after_cut(const struct entry *entry, sector_mask sectors);

/* A run shorter than a page lies anywhere within one, beside others. A longer run has its pages to
 * itself, with each block of the HDD in one page. */
static inline bool entry_is_packed(const struct entry *entry) {
  return entry_length(entry) < PAGE_SECTORS;
}

/* The sectors of the SSD that the entry would take if it were written anew. */
static inline unsigned footprint_of(sector_mask sectors) {
  unsigned count = sectors_count(sectors);
  return count < PAGE_SECTORS ? count : sectors_count_blocks(sectors) * BLOCK_SECTORS;
}

/* ---- Checksums of data ---- */

/* One for each block of a tile, of which those outside the run are zero. A long entry has them on
 * the SSD too, so that a small hit can verify one block without reading the rest. */
typedef uint32_t block_sums[TILE_BLOCKS];

/* The sum of `count` sectors that belong at the HDD's sector `sector`. */
uint32_t data_sum(uint64_t cache_id, uint64_t sector, const uint8_t *data, unsigned count);
/* The same, from the low 32 bits of the data's hash. */
uint32_t data_sum_of_hash(uint64_t cache_id, uint64_t sector, uint32_t hash);
/* `data` starts at the sector `first`. Returns the entry's checksum, which is the sum of `sums`. */
uint32_t entry_checksum(const struct entry *entry, uint64_t cache_id, const uint8_t *data,
                        block_sums sums);

/* An entry of this many blocks or more has block sums. */
#define BLOCKS_WITH_SUMS 5
#define LONGEST_SUMS_DISTANCE 255

/* These take the page that lies `sums_distance` before the entry's data. Getting fails unless the
 * sums add up to the entry's checksum. */
void sums_put(uint8_t *page, const struct entry *entry, const block_sums sums);
bool sums_get(const uint8_t *page, const struct entry *entry, block_sums sums);
