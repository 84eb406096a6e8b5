#include "tools/replay/flash.h"

#include <stdlib.h>

#include "core/base/util.h"

bool flash_init(struct flash *flash, uint64_t size) {
  uint64_t pages = divide_up(size, FLASH_PAGE), blocks = pages * 107 / 100 / FLASH_ERASE_PAGES + 2;
  *flash = (struct flash){.blocks = (uint32_t)blocks};
  if (blocks * FLASH_ERASE_PAGES >= UINT32_MAX)
    return false;
  flash->places = calloc(pages + 1, sizeof *flash->places);
  flash->owners = calloc(blocks * FLASH_ERASE_PAGES, sizeof *flash->owners);
  flash->live = calloc(blocks, sizeof *flash->live);
  if (flash->places && flash->owners && flash->live)
    return true;
  flash_free(flash);
  return false;
}

void flash_free(struct flash *flash) {
  free(flash->places);
  free(flash->owners);
  free(flash->live);
  *flash = (struct flash){0};
}

static void forget(struct flash *flash, uint64_t page) {
  if (!flash->places[page])
    return;
  uint32_t place = flash->places[page] - 1;
  flash->live[place / FLASH_ERASE_PAGES]--;
  flash->owners[place] = flash->places[page] = 0;
}

static void append(struct flash *flash, uint64_t page) {
  uint32_t place = flash->open * FLASH_ERASE_PAGES + flash->used++;
  flash->places[page] = place + 1;
  flash->owners[place] = (uint32_t)page + 1;
  flash->live[flash->open]++;
  flash->written_bytes += FLASH_PAGE;
}

/* Opens the emptiest block, and writes the pages that were still in use there to its start. */
static void collect(struct flash *flash) {
  for (uint32_t block = 0; block < flash->blocks && flash->live[flash->open]; block++)
    if (flash->live[block] < flash->live[flash->open])
      flash->open = block;
  flash->used = flash->flushed = 0;
  const uint32_t *owners = flash->owners + (size_t)flash->open * FLASH_ERASE_PAGES;
  for (int i = 0; i < FLASH_ERASE_PAGES; i++) {
    if (!owners[i])
      continue;
    uint32_t page = owners[i] - 1;
    forget(flash, page);
    append(flash, page);
    flash->moved_bytes += FLASH_PAGE;
  }
}

/* The SSD can still change such a page without writing it again. */
static bool is_buffered(const struct flash *flash, uint64_t page) {
  uint32_t first = flash->open * FLASH_ERASE_PAGES, place = flash->places[page];
  return place > first + flash->flushed && place <= first + flash->used;
}

void flash_write(struct flash *flash, uint64_t offset, uint64_t length) {
  uint64_t end = length ? divide_up(offset + length, FLASH_PAGE) : 0;
  for (uint64_t page = offset / FLASH_PAGE; page < end; page++) {
    if (is_buffered(flash, page))
      continue;
    forget(flash, page);
    if (flash->used == FLASH_ERASE_PAGES)
      collect(flash);
    append(flash, page);
  }
}

void flash_discard(struct flash *flash, uint64_t offset, uint64_t length) {
  for (uint64_t page = divide_up(offset, FLASH_PAGE); page < (offset + length) / FLASH_PAGE; page++)
    forget(flash, page);
}

void flash_flush(struct flash *flash) {
  flash->flushed = flash->used;
}
