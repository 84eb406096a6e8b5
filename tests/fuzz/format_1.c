#include "tests/fuzz/format_1.h"

#include <assert.h>

#include "core/ondisk/bytes.h"
#include "core/ondisk/dialect.h"
#include "tests/fuzz/specimen.h"
#include "tools/replay/virtual/virtual.h"

enum {
  TABLE_ENTRIES = 152,
  MOST_V1_SLOTS = 2 * TABLE_ENTRIES,
  COMMITS = 12,
  BLOCKS_IN_A_COMMIT = 2
};

struct record {
  uint64_t word;
  uint32_t checksum;
};

struct old_cache {
  uint8_t *ssd;
  struct layout layout;
  struct record table[MOST_V1_SLOTS];
  slot_no next_slot;
  uint8_t page[PAGE_BYTES]; /* the commit that is being built */
  uint16_t changes;
};

static void write_superblocks(struct old_cache *old, uint32_t block_size, uint32_t slots) {
  uint8_t *page = old->ssd;
  memset(page + 40, 0, PAGE_BYTES - 40);
  put_u32(page + 16, 1);
  put_u32(page + 40, block_size);
  put_u32(page + 44, slots);
  put_u32(page + 48, slots / 8);
  put_u32(page + 52, 16);
  put_u64(page + PAGE_BYTES - 8, checksum_of(page, PAGE_BYTES - 8, old->layout.id));
  int result = superblock_decode(page, &old->layout);
  assert(!result && slots <= MOST_V1_SLOTS);
  memset(old->ssd + PAGE_BYTES, 0, old->layout.ssd_size - PAGE_BYTES);
  memcpy(old->ssd + old->layout.backup_offset, page, PAGE_BYTES);
}

static void put_record(uint8_t *at, struct record record) {
  put_u64(at, record.word);
  put_u32(at + 8, record.checksum);
}

static enum state state_of(struct record record) {
  return record.word >> 56 & 3;
}

static uint64_t block_of(struct record record) {
  return record.word % (UINT64_C(1) << 40);
}

static void change_slot(struct old_cache *old, slot_no slot, struct record record) {
  uint8_t *at = old->page + V1_AT_CHANGES + (size_t)old->changes++ * V1_CHANGE_BYTES;
  uint64_t previous = state_of(old->table[slot]);
  old->table[slot] = record;
  record.word |= previous << 58;
  put_record(at, record);
  put_u32(at + V1_RECORD_BYTES, slot);
}

/* A clean block is whole. A dirty one has any of its units. */
static void write_block(struct old_cache *old, uint64_t block, enum state state, int version) {
  for (slot_no slot = 0; slot < old->layout.slots; slot++) {
    struct record record = old->table[slot];
    record.word %= UINT64_C(1) << 56;
    if (state_of(old->table[slot]) != STATE_EMPTY && block_of(record) == block)
      change_slot(old, slot, record);
  }
  uint32_t size = old->layout.v1_block_size, unit = (uint32_t)max_u64(SECTOR_BYTES, size / 16);
  uint64_t all = (UINT64_C(1) << size / unit) - 1;
  uint64_t valid = state == STATE_CLEAN || one_in(3) ? all : 1 + random_below(all);
  uint64_t start = round_down((uint64_t)__builtin_ctzll(valid) * unit, PAGE_BYTES);
  uint64_t end = round_up((uint64_t)(64 - __builtin_clzll(valid)) * unit, PAGE_BYTES);
  slot_no slot = old->next_slot = (old->next_slot + 7) % old->layout.slots;
  uint8_t *data = old->ssd + old->layout.data_offset + (uint64_t)slot * size;
  specimen_stamp(data, size, block * size, state == STATE_CLEAN ? 0 : version);
  uint64_t place = (block ^ old->layout.id) * UINT64_C(0x9e3779b97f4a7c15) >> 32;
  change_slot(old, slot,
              (struct record){block | valid << 40 | (uint64_t)state << 56,
                              (uint32_t)(checksum_of(data + start, end - start, 0) ^ place)});
}

static void commit(struct old_cache *old, uint64_t sequence, int copies) {
  uint8_t *page = old->page;
  uint64_t slice = sequence % divide_up(old->layout.slots, TABLE_ENTRIES);
  for (size_t index = 0; index < TABLE_ENTRIES; index++)
    put_record(page + V1_AT_TABLE + index * V1_RECORD_BYTES,
               old->table[slice * TABLE_ENTRIES + index]);
  put_u64(page + AT_SEQUENCE, sequence);
  put_u16(page + AT_CHANGE_COUNT, old->changes);
  put_u64(page, checksum_of(page + AT_SEQUENCE, PAGE_BYTES - AT_SEQUENCE, old->layout.id));
  for (int copy = 0; copy < copies; copy++)
    memcpy(old->ssd + page_offset(&old->layout, copy, sequence), page, PAGE_BYTES);
  memset(page + COMMON_END, 0, PAGE_BYTES - COMMON_END);
  old->changes = 0;
}

void format_1_write(uint8_t *ssd, uint32_t block_size, uint32_t slots) {
  struct old_cache old = {.ssd = ssd};
  superblock_decode(ssd, &old.layout);
  memcpy(old.page, ssd + page_offset(&old.layout, 0, 0), COMMON_END);
  write_superblocks(&old, block_size, slots);
  for (int sequence = 0; sequence < COMMITS; sequence++) {
    for (uint64_t i = 0; i < BLOCKS_IN_A_COMMIT; i++)
      write_block(&old, random_below(8) * BLOCKS_IN_A_COMMIT + i,
                  one_in(3) ? STATE_CLEAN : STATE_DIRTY, sequence + 1);
    commit(&old, sequence, sequence < COMMITS - 2 ? JOURNAL_COPIES : 1);
  }
}
