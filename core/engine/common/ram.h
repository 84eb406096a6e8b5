/* A Second Chance cache of 4 KiB pages, never the only copy of anything. It serves as the RAM tier
 * and as the read buffer.
 *
 * It has its own mutex. ram_read needs no range lock and still never returns old data, because a
 * writer forgets its pages before it changes anything, and pages are put in only under a range
 * lock.
 */
#pragma once

#include <stdatomic.h>
#include <stdbool.h>
#include <stddef.h>

#include "core/base/platform.h"

#define RAM_PAGE 4096

struct ram_pages;

struct ram {
  struct mutex mutex;
  _Atomic(struct ram_pages *) pages; /* NULL while the tier is off */
};

size_t ram_memory(uint64_t bytes);
/* NULL in `pages` for less than one page. False if memory is short. */
bool ram_pages_create(struct ram_pages **pages, uint64_t bytes);
/* False if memory is short. */
bool ram_init(struct ram *ram, uint64_t bytes);
void ram_pages_destroy(struct ram_pages *pages);
/* Returns the pages that were in use. */
struct ram_pages *ram_swap(struct ram *ram, struct ram_pages *pages);

static inline bool ram_is_on(struct ram *ram) {
  return ram->pages;
}

/* False, with the buffer undefined, unless every byte is there. */
bool ram_read(struct ram *ram, uint8_t *buffer, uint64_t length, uint64_t offset);
bool ram_has(struct ram *ram, uint64_t offset);
/* Keeps the whole pages within the range. */
void ram_put(struct ram *ram, const uint8_t *data, uint64_t length, uint64_t offset);
void ram_forget(struct ram *ram, uint64_t length, uint64_t offset);
