/* Takes the dirty blocks in ascending order, lap after lap, like an elevator. The map is not
 * sorted, so each stretch of the way is selected by one scan of the dirty slots. */
#include "core/engine/cleaner/private.h"

#define LONGEST_BRIDGE (64 * KIB)
#define SHORT_HOP MIB        /* the head passes over this in less time than a seek takes */
#define SEEKS_IN_A_BATCH 128 /* about a second, which a writer may have to wait for a place */

static uint32_t queue_size(uint32_t slots) {
  return (uint32_t)max_u64(slots / 64, min_u64(slots, 4096));
}

size_t cleaner_memory(uint32_t slots) {
  return sizeof(struct cleaner) + queue_size(slots) * sizeof(block_no);
}

struct cleaner *cleaner_create(struct common *common, struct map *map, struct store *store,
                               struct volume *volume, struct residency *residency) {
  uint32_t slots = map_counts(map).slots;
  struct cleaner *cleaner = malloc(cleaner_memory(slots));
  if (cleaner)
    *cleaner = (struct cleaner){common, map, store, volume, residency, .size = queue_size(slots)};
  return cleaner;
}

/* Restores a max-heap below `at`. */
static void sift_down(block_no *heap, uint32_t count, uint32_t at) {
  block_no moving = heap[at];
  for (uint32_t child; (child = 2 * at + 1) < count; at = child) {
    child += child + 1 < count && heap[child + 1] > heap[child];
    if (heap[child] <= moving)
      break;
    heap[at] = heap[child];
  }
  heap[at] = moving;
}

static void heap_push(block_no *heap, uint32_t count, block_no block) {
  uint32_t at = count;
  for (; at && heap[(at - 1) / 2] < block; at = (at - 1) / 2)
    heap[at] = heap[(at - 1) / 2];
  heap[at] = block;
}

static void heap_sort(block_no *heap, uint32_t count) {
  while (count > 1) {
    block_no highest = heap[0];
    heap[0] = heap[--count];
    heap[count] = highest;
    sift_down(heap, count, 0);
  }
}

static slot_no next_candidate(const struct map *map, slot_no from, enum selection selection) {
  if (selection != SELECT_CACHED)
    return slot_set_next(map_dirty(map), from);
  return from < map_counts(map).slots ? from : NO_SLOT;
}

static bool is_selected(struct entry entry, enum selection selection) {
  if (selection == SELECT_DAMAGED || selection == SELECT_INTACT)
    return entry.damaged == (selection == SELECT_DAMAGED);
  return entry.state != STATE_EMPTY;
}

uint32_t cleaner_select(struct cleaner *cleaner, block_no from, enum selection selection) {
  block_no *heap = cleaner->queue, found[256];
  uint32_t count = 0;
  for (slot_no slot = 0; slot != NO_SLOT;) {
    size_t found_count = 0;
    for (size_t looked = 0; looked < COUNT_OF(found) &&
                            (slot = next_candidate(cleaner->map, slot, selection)) != NO_SLOT;
         looked++) {
      struct entry entry = map_entry(cleaner->map, slot++);
      if (entry_block(entry) >= from && is_selected(entry, selection))
        found[found_count++] = entry_block(entry);
    }
    unlock(cleaner->common);
    for (size_t i = 0; i < found_count; i++) {
      if (count < cleaner->size) {
        heap_push(heap, count++, found[i]);
      } else if (found[i] < heap[0]) {
        heap[0] = found[i];
        sift_down(heap, count, 0);
      }
    }
    if (slot == NO_SLOT)
      heap_sort(heap, count);
    lock(cleaner->common);
  }
  return count;
}

const block_no *cleaner_begin_selecting(struct cleaner *cleaner) {
  while (cleaner->selecting)
    await_progress(cleaner->common);
  cleaner->selecting = true;
  cleaner->count = cleaner->next = 0;
  return cleaner->queue;
}

void cleaner_end_selecting(struct cleaner *cleaner) {
  cleaner->selecting = false;
  condition_broadcast(&cleaner->common->progress);
}

static void refill(struct cleaner *cleaner) {
  cleaner_begin_selecting(cleaner);
  uint32_t count = cleaner_select(cleaner, cleaner->cursor, SELECT_INTACT);
  if (!count && cleaner->cursor) {
    cleaner->cursor = 0;
    count = cleaner_select(cleaner, 0, SELECT_INTACT);
  }
  cleaner->count = count;
  cleaner_end_selecting(cleaner);
}

/* Joins two runs into one write if the cache has all that lies between them. */
static bool bridge(struct cleaner *cleaner, struct workspace *workspace, uint32_t *count,
                   block_no block) {
  block_no first = workspace->pieces[*count - 1].block + 1;
  uint64_t gap = block - first;
  /* A bridge rewrites clean blocks on the HDD. After a failure none is built, because a bad sector
   * under it could fail the dirty blocks again. A stopped cache builds none either: its HDD may
   * have been written without it, and the clean blocks would overwrite that newer data. */
  if (gap && (cleaner->retry_delay || !cleaner->common->running))
    return false;
  if (gap * cleaner->common->block_size > LONGEST_BRIDGE || *count + gap >= workspace->blocks)
    return false;
  for (uint32_t i = 0; i < gap; i++) {
    slot_no slot = map_find(cleaner->map, first + i);
    if (slot == NO_SLOT || map_entry(cleaner->map, slot).valid != cleaner->common->all_units ||
        !clean_may_take(cleaner, slot) || cleaner->common->ssd_failed)
      return false;
    workspace->pieces[*count + i] = map_piece(cleaner->map, first + i, slot);
  }
  *count += (uint32_t)gap;
  return true;
}

/* A block that was rewritten is passed over once, since it will probably be written again. */
static bool is_due(struct cleaner *cleaner, slot_no slot, bool thorough) {
  if (slot == NO_SLOT || map_entry(cleaner->map, slot).state != STATE_DIRTY ||
      !clean_may_take(cleaner, slot))
    return false;
  bool rewritten = map_entry(cleaner->map, slot).rewritten;
  map_mark_rewritten(cleaner->map, slot, false);
  return thorough || !rewritten || residency_is_doomed(cleaner->residency, slot);
}

/* While writers are short of places, only a doomed block is worth a seek, since cleaning any other
 * frees no place. */
static bool can_wait(const struct cleaner *cleaner, const struct workspace *workspace,
                     uint32_t count, slot_no slot) {
  block_no block = entry_block(map_entry(cleaner->map, slot));
  bool is_near =
      count &&
      (block - workspace->pieces[count - 1].block) * cleaner->common->block_size <= SHORT_HOP;
  return residency_doomed_above(cleaner->residency, DOOMED_PRESSING) &&
         !residency_is_doomed(cleaner->residency, slot) && !is_near;
}

static uint32_t gather(struct cleaner *cleaner, struct workspace *workspace, bool thorough) {
  uint32_t count = 0, seeks = 0;
  uint64_t last = min_u64(cleaner->count, cleaner->next + 2 * (uint64_t)workspace->blocks);
  while (cleaner->next < last && count < workspace->blocks && seeks < SEEKS_IN_A_BATCH) {
    block_no block = cleaner->queue[cleaner->next++];
    /* A block that moved to another slot during the scan may be in the queue twice. */
    if (block < cleaner->cursor)
      continue;
    cleaner->cursor = block + 1;
    slot_no slot = map_find(cleaner->map, block);
    if (!is_due(cleaner, slot, thorough) ||
        (!thorough && can_wait(cleaner, workspace, count, slot)))
      continue;
    seeks += !count || !bridge(cleaner, workspace, &count, block);
    workspace->pieces[count++] = map_piece(cleaner->map, block, slot);
  }
  return count;
}

int sweep_step(struct cleaner *cleaner, bool thorough, uint32_t *cleaned) {
  struct common *common = cleaner->common;
  struct workspace *workspace = workspace_take(&common->batch_pool, &common->mutex);
  while (cleaner->selecting)
    await_progress(common);
  if (cleaner->next == cleaner->count)
    refill(cleaner);
  uint32_t count = gather(cleaner, workspace, thorough);
  *cleaned = 0;
  int result = count ? clean_pieces(cleaner, workspace, count, cleaned) : 0;
  workspace_give(&common->batch_pool, workspace);
  /* The caller may come straight back, and would then keep the mutex from everyone else. */
  if (!count) {
    unlock(common);
    lock(common);
  }
  return result;
}

static void report_span(struct cleaner *cleaner, struct span span,
                        const struct observer *observer) {
  if (span.first == span.end)
    return;
  unlock(cleaner->common);
  observer->range(observer->context, span.first * cleaner->common->block_size,
                  (span.end - span.first) * cleaner->common->block_size);
  lock(cleaner->common);
}

void cleaner_report(struct cleaner *cleaner, enum selection selection,
                    const struct observer *observer) {
  if (!observer || !observer->range)
    return;
  cleaner_begin_selecting(cleaner);
  struct span run = {0, 0};
  for (uint32_t count; (count = cleaner_select(cleaner, run.end, selection));)
    for (uint32_t i = 0; i < count; i++) {
      block_no block = cleaner->queue[i];
      if (block > run.end) {
        report_span(cleaner, run, observer);
        run.first = block;
      }
      run.end = block + 1;
    }
  report_span(cleaner, run, observer);
  cleaner_end_selecting(cleaner);
}
