#include "core/engine/common/shortlist.h"

/* A scan of all slots then costs 64 looks for each key that it finds. */
static uint32_t size_for(uint32_t slots) {
  return (uint32_t)max_u64(slots / 64, min_u64(slots, 4096));
}

size_t shortlist_memory(uint32_t slots) {
  return size_for(slots) * sizeof(uint64_t);
}

bool shortlist_init(struct shortlist *list, uint32_t slots) {
  *list = (struct shortlist){.size = size_for(slots), .keys = malloc(shortlist_memory(slots) + 1)};
  return list->keys;
}

/* Restores a max-heap whose top has been replaced. */
static void sift_down(uint64_t *heap, uint32_t count) {
  uint64_t moving = heap[0];
  uint32_t at = 0;
  for (uint32_t child; (child = 2 * at + 1) < count; at = child) {
    child += child + 1 < count && heap[child + 1] > heap[child];
    if (heap[child] <= moving)
      break;
    heap[at] = heap[child];
  }
  heap[at] = moving;
}

static void offer(uint64_t *heap, uint32_t size, uint32_t *count, uint64_t key) {
  if (*count < size) {
    uint32_t at = (*count)++;
    for (; at && heap[(at - 1) / 2] < key; at = (at - 1) / 2)
      heap[at] = heap[(at - 1) / 2];
    heap[at] = key;
  } else if (key < heap[0]) {
    heap[0] = key;
    sift_down(heap, *count);
  }
}

/* Returns how many different keys there are. */
static uint32_t sort(uint64_t *heap, uint32_t count) {
  for (uint32_t left = count; left > 1;) {
    uint64_t highest = heap[0];
    heap[0] = heap[--left];
    heap[left] = highest;
    sift_down(heap, left);
  }
  uint32_t different = 0;
  for (uint32_t i = 0; i < count; i++)
    if (!different || heap[i] != heap[different - 1])
      heap[different++] = heap[i];
  return different;
}

/* The heap is worked on without the mutex, which lets requests in between the rounds. */
void shortlist_fill(struct shortlist *list, struct common *common, key_finder *find,
                    void *context) {
  uint64_t found[256];
  uint32_t count = 0;
  list->count = list->next = 0;
  for (slot_no slot = 0; slot != NO_SLOT;) {
    size_t found_count = 0;
    for (size_t looked = 0; looked < COUNT_OF(found) && slot != NO_SLOT; looked++) {
      uint64_t *key = &found[found_count];
      found_count += find(context, &slot, key) && (!found_count || key[-1] != *key);
      slot += slot != NO_SLOT;
    }
    unlock(common);
    for (size_t i = 0; i < found_count; i++)
      offer(list->keys, list->size, &count, found[i]);
    if (slot == NO_SLOT)
      count = sort(list->keys, count);
    lock(common);
  }
  list->count = count;
  list->next = 0;
}
