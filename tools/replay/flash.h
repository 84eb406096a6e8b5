/* What an SSD writes to its flash. Pages of 4 KiB are mapped freely into erase blocks of 256 KiB,
 * 7% are spare, and the emptiest block is collected first. The SSD starts discarded. The model
 * holds no data and takes no time. The caller serialises the calls. */
#pragma once

#include <stdbool.h>
#include <stdint.h>

#define FLASH_PAGE 4096
#define FLASH_ERASE_PAGES 64

struct flash {
  uint64_t written_bytes;
  uint64_t moved_bytes; /* the part of `written_bytes` that garbage collection wrote */

  /* From the SSD's page to its place in the flash, and back. Both add 1, so that 0 means none. */
  uint32_t *places, *owners;
  uint8_t *live; /* how many pages of each erase block are in use */
  uint32_t blocks;
  uint32_t open;    /* the erase block that is being filled */
  uint32_t used;    /* pages of the open block */
  uint32_t flushed; /* those of them that have left the SSD's buffer */
};

/* False if memory is short, or if the SSD has more pages than 32 bits can number. */
bool flash_init(struct flash *flash, uint64_t size);
void flash_free(struct flash *flash);
void flash_write(struct flash *flash, uint64_t offset, uint64_t length);
/* Frees the whole pages in the range. */
void flash_discard(struct flash *flash, uint64_t offset, uint64_t length);
void flash_flush(struct flash *flash);
