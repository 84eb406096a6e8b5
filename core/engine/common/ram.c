#include "core/engine/common/ram.h"

#include <stdlib.h>
#include <string.h>

#include "core/base/util.h"

#define NO_FRAME UINT32_MAX
#define NO_PAGE UINT64_MAX

struct frame {
  uint64_t page;
  uint32_t next; /* in the hash chain, or in the list of empty frames */
  bool referenced;
};

struct ram_pages {
  uint32_t count, hand, first_empty;
  uint32_t *buckets;
  struct frame *frames;
  uint8_t *data;
};

static uint32_t frames_for(uint64_t bytes) {
  return (uint32_t)min_u64(bytes / RAM_PAGE, NO_FRAME - 1);
}

size_t ram_memory(uint64_t bytes) {
  return frames_for(bytes) * (RAM_PAGE + sizeof(struct frame) + sizeof(uint32_t));
}

void ram_pages_destroy(struct ram_pages *pages) {
  if (!pages)
    return;
  free(pages->buckets);
  free(pages->frames);
  free(pages->data);
  free(pages);
}

bool ram_pages_create(struct ram_pages **created, uint64_t bytes) {
  uint32_t count = frames_for(bytes);
  *created = NULL;
  if (!count)
    return true;
  struct ram_pages *pages = malloc(sizeof *pages);
  if (!pages)
    return false;
  *pages = (struct ram_pages){
      .count = count,
      .buckets = malloc(count * sizeof(uint32_t)),
      .frames = malloc(count * sizeof(struct frame)),
      .data = aligned_alloc(RAM_PAGE, (size_t)count * RAM_PAGE),
  };
  if (!pages->buckets || !pages->frames || !pages->data) {
    ram_pages_destroy(pages);
    return false;
  }
  for (uint32_t i = 0; i < count; i++) {
    pages->buckets[i] = NO_FRAME;
    pages->frames[i] = (struct frame){NO_PAGE, i + 1 < count ? i + 1 : NO_FRAME, false};
  }
  *created = pages;
  return true;
}

struct ram_pages *ram_swap(struct ram *ram, struct ram_pages *pages) {
  mutex_lock(&ram->mutex);
  struct ram_pages *previous = atomic_exchange(&ram->pages, pages);
  mutex_unlock(&ram->mutex);
  return previous;
}

/* Returns the pages with the mutex held, or NULL without it. */
static struct ram_pages *enter(struct ram *ram) {
  if (!ram_is_on(ram))
    return NULL;
  mutex_lock(&ram->mutex);
  struct ram_pages *pages = ram->pages;
  if (!pages)
    mutex_unlock(&ram->mutex);
  return pages;
}

/* The link that names the page's frame, or the end of its chain. */
static uint32_t *link_to(struct ram_pages *pages, uint64_t page) {
  uint32_t *link =
      &pages->buckets[(page * UINT64_C(0x9e3779b97f4a7c15) >> 32) * pages->count >> 32];
  while (*link != NO_FRAME && pages->frames[*link].page != page)
    link = &pages->frames[*link].next;
  return link;
}

static void drop(struct ram_pages *pages, uint64_t page) {
  uint32_t *link = link_to(pages, page), frame = *link;
  if (frame == NO_FRAME)
    return;
  *link = pages->frames[frame].next;
  pages->frames[frame] = (struct frame){NO_PAGE, pages->first_empty, false};
  pages->first_empty = frame;
}

static uint32_t add(struct ram_pages *pages, uint64_t page) {
  while (pages->first_empty == NO_FRAME) {
    struct frame *oldest = &pages->frames[pages->hand];
    pages->hand = (pages->hand + 1) % pages->count;
    if (!oldest->referenced)
      drop(pages, oldest->page);
    oldest->referenced = false;
  }
  uint32_t frame = pages->first_empty;
  pages->first_empty = pages->frames[frame].next;
  pages->frames[frame] = (struct frame){page, NO_FRAME, false};
  *link_to(pages, page) = frame;
  return frame;
}

bool ram_read(struct ram *ram, uint8_t *buffer, uint64_t length, uint64_t offset) {
  struct ram_pages *pages = enter(ram);
  if (!pages)
    return false;
  uint64_t done = 0;
  while (done < length) {
    uint32_t frame = *link_to(pages, (offset + done) / RAM_PAGE);
    if (frame == NO_FRAME)
      break;
    uint64_t within = (offset + done) % RAM_PAGE, part = min_u64(length - done, RAM_PAGE - within);
    memcpy(buffer + done, pages->data + (size_t)frame * RAM_PAGE + within, part);
    pages->frames[frame].referenced = true;
    done += part;
  }
  mutex_unlock(&ram->mutex);
  return done == length;
}

bool ram_has(struct ram *ram, uint64_t offset) {
  struct ram_pages *pages = enter(ram);
  if (!pages)
    return false;
  bool found = *link_to(pages, offset / RAM_PAGE) != NO_FRAME;
  mutex_unlock(&ram->mutex);
  return found;
}

void ram_put(struct ram *ram, const uint8_t *data, uint64_t length, uint64_t offset) {
  struct ram_pages *pages = enter(ram);
  if (!pages)
    return;
  for (uint64_t at = round_up(offset, RAM_PAGE); at + RAM_PAGE <= offset + length; at += RAM_PAGE)
    if (*link_to(pages, at / RAM_PAGE) == NO_FRAME)
      memcpy(pages->data + (size_t)add(pages, at / RAM_PAGE) * RAM_PAGE, data + (at - offset),
             RAM_PAGE);
  mutex_unlock(&ram->mutex);
}

void ram_forget(struct ram *ram, uint64_t length, uint64_t offset) {
  struct ram_pages *pages = enter(ram);
  if (!pages)
    return;
  uint64_t first = offset / RAM_PAGE, end = divide_up(offset + length, RAM_PAGE);
  if (end - first <= pages->count) {
    for (uint64_t page = first; page < end; page++)
      drop(pages, page);
  } else {
    for (uint32_t frame = 0; frame < pages->count; frame++)
      if (pages->frames[frame].page >= first && pages->frames[frame].page < end)
        drop(pages, pages->frames[frame].page);
  }
  mutex_unlock(&ram->mutex);
}

bool ram_init(struct ram *ram, uint64_t bytes) {
  struct ram_pages *pages = NULL;
  bool created = ram_pages_create(&pages, bytes);
  mutex_init(&ram->mutex);
  ram->pages = pages;
  return created;
}
