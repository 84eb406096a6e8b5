/* The superblock, and the layout of the SSD that follows from it. See docs/internals/format.md. */
#pragma once

#include "core/base/error.h"
#include "core/base/util.h"
#include "core/devices/device.h"
#include "policies/policy.h"

#define FORMAT_VERSION 1
#define PAGE_BYTES 4096 /* the unit of all SSD I/O */
#define MIN_BLOCK_SIZE 4096
#define MAX_BLOCK_SIZE 65536
#define MAX_SLOTS (UINT32_C(1) << 31)
#define MAX_DISK_BLOCKS (UINT64_C(1) << 37)
#define MAX_COMMIT_PAGES 64
#define JOURNAL_COPIES 2
#define PAGE_TABLE_ENTRIES 152 /* the slots that one page of the journal describes */
/* The ring is longer than the table by this many of the largest commits. */
#define UNMIRRORED_COMMITS 4

struct layout {
  /* Stored. A superblock never changes after format. */
  uint64_t id;
  uint64_t ssd_size;
  uint32_t block_size;
  uint32_t slots;
  uint32_t spare_slots;  /* beyond the capacity: room to write out of place */
  uint32_t commit_pages; /* the largest commit */

  /* Derived. */
  uint32_t capacity;
  uint32_t table_pages; /* this many consecutive journal pages hold the whole slot table */
  uint32_t ring_pages;
  uint64_t journal_offset[JOURNAL_COPIES], data_offset, backup_offset;
};

/* Fits a cache to an SSD. False if the SSD is too small. */
bool layout_plan(struct layout *layout, uint64_t ssd_size, uint32_t block_size, bool tiny);

static inline uint64_t slot_offset(const struct layout *layout, slot_no slot) {
  return layout->data_offset + (uint64_t)slot * layout->block_size;
}

void superblock_encode(const struct layout *layout, uint8_t *page);
/* -ENODATA, -EBADMSG or -EPROTONOSUPPORT. */
int superblock_decode(const uint8_t *page, struct layout *layout);

/* Reads whichever copy is good. Bit N of `damaged` says that copy N is not. */
int superblock_load(struct device *ssd, struct layout *layout, unsigned *damaged,
                    struct error *error);
/* Writes and syncs the copies whose bits are set. */
int superblock_store(struct device *ssd, const struct layout *layout, unsigned copies);

/* Whether the first copy is whole, of any version. If not, either may have left remains. */
bool superblock_is_present(struct device *ssd, bool *has_remains);
/* Erases both copies. */
int superblock_wipe(struct device *ssd, struct error *error);
