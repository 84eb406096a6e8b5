/* Zero, trim and extents: requests whose range may be far larger than the cache. */
#include "core/engine/request/private.h"

/* Calls `visit` for each slot, current or retired, of a locked range. It takes time in proportion
 * to the range or to the cache, whichever is smaller. `visit` may drop the current slot. */
static void visit_span(struct requests *requests, struct span span,
                       void (*visit)(struct requests *requests, slot_no slot, void *findings),
                       void *findings) {
  struct map *map = requests->map;
  uint32_t slots = map_counts(map).slots;
  if (span.end - span.first > slots / 4) {
    for (slot_no slot = 0; slot < slots; breathe(requests->common, slot++)) {
      struct entry entry = map_entry(map, slot);
      if ((entry.state != STATE_EMPTY || entry_is_live(entry)) &&
          span_has(span, entry_block(entry)))
        visit(requests, slot, findings);
    }
    return;
  }
  for (block_no block = span.first; block < span.end; breathe(requests->common, block++))
    for (slot_no slot = map_next_version(map, block, NO_SLOT), next; slot != NO_SLOT; slot = next) {
      next = map_next_version(map, block, slot);
      visit(requests, slot, findings);
    }
}

struct findings {
  bool recorded, dirty, may_come_back_dirty;
};

static void drop_if_clean(struct requests *requests, slot_no slot, void *context) {
  struct findings *findings = context;
  struct entry entry = map_entry(requests->map, slot);
  findings->recorded |= entry_is_live(entry);
  findings->dirty |= entry.state == STATE_DIRTY;
  findings->may_come_back_dirty |= entry_may_come_back_dirty(entry);
  if (entry.state == STATE_CLEAN)
    residency_drop(requests->residency, slot);
}

static void drop(struct requests *requests, slot_no slot, void *unused) {
  (void)unused;
  if (map_entry(requests->map, slot).state != STATE_EMPTY)
    residency_drop(requests->residency, slot);
}

/* A remote disk erases durably, so no later flush syncs it. But it may ignore a discard, and go on
 * showing what a failed write left in its volatile cache. That data could be cached as clean and
 * then vanish in a power cut, so the discard gets a sync of its own. */
static int sync_remote_discard(struct requests *requests) {
  int result = -EIO;
  for (int attempt = 0; result && attempt < REMOTE_ATTEMPTS; attempt++)
    result = volume_sync(requests->volume); /* Rule 3 */
  return result;
}

/* Dirty data is given up only once what replaces it is durable. */
static int erase_locked(struct requests *requests, struct span span, enum erasure erasure,
                        unsigned zero_flags) {
  cleaner_await_claims(requests->cleaner, span); /* Rule 10 */
  struct findings found = {0};
  visit_span(requests, span, drop_if_clean, &found);
  int result = found.recorded ? store_commit(requests->store) : 0; /* Rule 2 */
  if (requests->common->ssd_failed)
    result = found.may_come_back_dirty ? -EIO : 0; /* Rule 8 */
  if (result)
    return result;

  uint64_t failed_syncs = requests->hdd->failed_syncs;
  result =
      volume_erase(requests->volume, span.first * requests->common->block_size,
                   (span.end - span.first) * requests->common->block_size, erasure, zero_flags);
  if (result)
    return result;
  if (requests->hdd->is_remote)
    result = erasure == ERASE_DISCARD ? sync_remote_discard(requests) : 0;
  else if (found.dirty)
    result = volume_sync_since(requests->volume, failed_syncs); /* Rule 3 */
  if (result || !found.dirty)
    return result;
  visit_span(requests, span, drop, NULL);
  condition_broadcast(&requests->common->progress);
  return store_commit(requests->store);
}

int request_erase(struct requests *requests, struct span span, enum erasure erasure,
                  unsigned zero_flags) {
  struct common *common = requests->common;
  struct range range = {.span = span, .exclusive = true};
  lock(common);
  range_lock(&common->ranges, &range, &common->mutex);
  range.writes_hdd = true;
  unlock(common);
  forget_copies_in_ram(requests, (span.end - span.first) * common->block_size,
                       span.first * common->block_size);
  lock(common);
  int result = erase_locked(requests, span, erasure, zero_flags);
  range_unlock(&common->ranges, &range);
  unlock(common);
  return result;
}

static void lower_to_dirty(struct requests *requests, slot_no slot, void *context) {
  block_no *lowest = context;
  if (map_entry(requests->map, slot).state == STATE_DIRTY)
    *lowest = min_u64(*lowest, entry_block(map_entry(requests->map, slot)));
}

static bool is_dirty(const struct requests *requests, block_no block) {
  slot_no slot = map_find(requests->map, block);
  return slot != NO_SLOT && map_entry(requests->map, slot).state == STATE_DIRTY;
}

/* The run at the start of a span whose blocks are all dirty, or all not. Ever larger steps keep the
 * work in proportion to the answer. */
static block_no end_of_run(struct requests *requests, struct span span, bool *dirty) {
  block_no end = span.first;
  while (end < span.end && is_dirty(requests, end))
    breathe(requests->common, end++);
  *dirty = end > span.first;
  for (uint64_t step = 64; !*dirty && end < span.end; step *= 4) {
    struct span part = {end,
                        map_counts(requests->map).dirty ? min_u64(end + step, span.end) : span.end};
    end = part.end;
    if (map_counts(requests->map).dirty)
      visit_span(requests, part, lower_to_dirty, &end);
    if (end < part.end)
      break;
  }
  return end;
}

uint64_t request_extent(struct requests *requests, uint64_t length, uint64_t offset,
                        bool *is_hole) {
  struct common *common = requests->common;
  length = volume_extent(requests->volume, offset, length, is_hole);
  if (!*is_hole)
    return length;

  struct range range = {.span = span_of_bytes(common, offset, length)};
  bool dirty;
  lock(common);
  range_lock(&common->ranges, &range, &common->mutex);
  length = min_u64(length, end_of_run(requests, range.span, &dirty) * common->block_size - offset);
  range_unlock(&common->ranges, &range);
  unlock(common);
  *is_hole = false;
  /* The HDD is asked again, since a flusher may have filled the hole before its block was looked
   * at. */
  return dirty ? length : volume_extent(requests->volume, offset, length, is_hole);
}
