/* One page of the journal: a header, the HDD's samples, a slice of the table of slots, and changes.
 * Pages of format 1 can be read, and give what they hold in the terms of format 2. */
#pragma once

#include "core/ondisk/layout.h"

#define SAMPLED_REGIONS 32
#define MOST_COMMIT_PAGES 32
#define MOST_CHANGES_IN_A_PAGE 152 /* of either version */
/* Each sector's old entry and its new one. One commit must be able to hold them all. */
#define MOST_CHANGES_IN_A_TILE (2 * TILE_SECTORS)

/* Each copy of the journal has an anchor and a draft in front of its ring. */
#define PAGES_BEFORE_RING 2
/* The anchor names a page at least this often, and this many pages from it on are either the
 * journal's own or blank. */
#define ANCHOR_STEP 64
#define ANCHOR_REACH 512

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
  uint16_t drafted; /* how many of its first changes a draft has synced already */
  uint32_t draft;   /* counts the drafts of this page from 1; 0 for the page itself */
  bool is_last;     /* the cache was stopped, so no draft follows in this epoch */
  uint32_t slice;   /* which part of the table it carries */
  uint32_t history; /* how many pages before it are needed to describe the whole cache */
};

static inline uint64_t page_offset(const struct layout *layout, int copy, uint64_t sequence) {
  return layout->ring_offset[copy] + sequence % layout->ring_pages * PAGE_BYTES;
}

static inline uint64_t anchor_offset(const struct layout *layout, int copy) {
  return layout->ring_offset[copy] - 2 * (uint64_t)PAGE_BYTES;
}

static inline uint64_t draft_offset(const struct layout *layout, int copy) {
  return layout->ring_offset[copy] - PAGE_BYTES;
}

/* ---- Reading ---- */

/* False unless the page is whole and belongs to this cache. `header` is filled either way. */
bool page_verify(const struct layout *layout, const uint8_t *page, struct page_header *header);
/* For a page that has been verified before. */
void page_get_header(const struct layout *layout, const uint8_t *page, struct page_header *header);
/* These take a verified page, and fail if what it says is impossible. A table's entry comes as a
 * change to its slot. */
bool page_get_samples(const uint8_t *page, struct samples *samples);
bool page_get_entry(const struct layout *layout, const uint8_t *page,
                    const struct page_header *header, uint32_t index, struct change *change);
bool page_get_change(const struct layout *layout, const uint8_t *page, uint32_t index,
                     struct change *change);
bool anchor_get(const struct layout *layout, const uint8_t *page, uint64_t *sequence);

/* ---- Writing, onto a page of zeroes ---- */

uint32_t page_most_changes(const struct layout *layout);
void page_put_entry(uint8_t *page, uint32_t index, const struct entry *entry);
void page_put_change(const struct layout *layout, uint8_t *page, uint32_t index,
                     const struct change *change);
/* Writes the rest, and the checksum. */
void page_finish(const struct layout *layout, uint8_t *page, const struct page_header *header,
                 const struct samples *samples);
void anchor_put(const struct layout *layout, uint8_t *page, uint64_t sequence);
