/* One page of the journal: a header, a slice of the slot table, and changes.
 * See docs/internals/format.md. */
#pragma once

#include "core/ondisk/v1/superblock.h"

#define PAGE_CHANGES 115
#define SAMPLED_REGIONS 32

enum state { STATE_EMPTY, STATE_CLEAN, STATE_DIRTY };

/* Bit N stands for the Nth unit of a block: a sector, or a sixteenth of a larger block. */
typedef uint16_t unit_mask;

struct record {
  block_no block;
  uint32_t checksum;
  unit_mask valid;
  enum state state;
  enum state previous; /* in a change: what the journal said of this slot before */
};

/* What the HDD is recognised by. */
struct samples {
  uint64_t hdd_size;
  uint32_t uuid_hash; /* 0 if the disk had no UUID when the regions were chosen */
  uint32_t count;
  uint32_t in_flux; /* regions whose hash may be out of date */
  struct region {
    uint64_t offset;
    bool is_long;
    uint16_t trimmed; /* one bit for each part that was trimmed and not written since */
    uint32_t hash;    /* with zeroes for the trimmed parts; 0 for all zeroes */
  } regions[SAMPLED_REGIONS];
};

struct page_header {
  uint64_t sequence, epoch;
  uint16_t index, pages; /* this page's place in its commit, and the commit's length */
  uint16_t changes;
};

/* Writes the header and the checksum, after the records. */
void page_finish(uint8_t *page, const struct page_header *header, const struct samples *samples,
                 uint64_t id);
/* False unless the page is whole and belongs to this cache. `header` is filled either way. */
bool page_verify(const uint8_t *page, const struct layout *layout, struct page_header *header);
bool page_get_samples(const uint8_t *page, struct samples *samples);

static inline slot_no page_first_slot(const struct layout *layout, uint64_t sequence) {
  return (slot_no)(sequence % layout->table_pages) * PAGE_TABLE_ENTRIES;
}

static inline uint64_t page_offset(const struct layout *layout, int copy, uint64_t sequence) {
  return layout->journal_offset[copy] + sequence % layout->ring_pages * PAGE_BYTES;
}

void page_put_entry(uint8_t *page, uint32_t index, const struct record *record);
struct record page_get_entry(const uint8_t *page, uint32_t index);
void page_put_change(uint8_t *page, uint32_t index, slot_no slot, const struct record *record);
struct record page_get_change(const uint8_t *page, uint32_t index, slot_no *slot);
