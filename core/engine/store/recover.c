/* Rebuilds the map from the journal: replays one lap of pages and the newest draft, and verifies
 * the data of a last commit that nothing seals. */
#include "core/engine/store/recovery.h"

void recovery_free(struct recovery *recovery) {
  if (!recovery)
    return;
  free(recovery->ring);
  free(recovery->buffer);
  free(recovery->tail);
  free(recovery);
}

static bool replay_changes(struct recovery *recovery, const uint8_t *page,
                           const struct page_header *header, bool is_tail) {
  struct journal *journal = &recovery->store->journal;
  struct change changes[MOST_CHANGES_IN_A_PAGE];
  for (uint32_t index = 0; index < header->changes; index++) {
    if (!page_get_change(&recovery->layout, page, index, &changes[index]))
      return false;
    map_prefetch(recovery->store->map, changes[index].slot);
  }
  for (uint32_t index = 0; index < header->changes; index++) {
    struct change change = changes[index];
    map_restore(recovery->store->map, change.slot, &change.entry, true);
    if (is_tail && index >= header->drafted)
      recovery->tail[recovery->tail_count++] = change;
    /* They are in no page of the ring yet, so the first commit of the new epoch repeats them. */
    if (header->draft)
      journal->changes[journal->drafted++] = change; /* Rule 6 */
  }
  return !is_tail || page_get_samples(page, &recovery->store->samples);
}

static bool replay_slice(struct recovery *recovery, const uint8_t *page,
                         const struct page_header *header) {
  const struct layout *layout = &recovery->layout;
  uint64_t left = layout->slots - (uint64_t)header->slice * layout->table_entries;
  for (uint32_t index = 0; index < min_u64(layout->table_entries, left); index++) {
    struct change change;
    if (!page_get_entry(layout, page, header, index, &change))
      return false;
    map_restore(recovery->store->map, change.slot, &change.entry, false);
  }
  return true;
}

static int replay(struct recovery *recovery, struct error *error) {
  const struct page_header *last = &recovery->last, *draft = &recovery->draft_header;
  uint64_t epoch = 0;
  uint32_t count;
  for (uint64_t sequence = recovery->first; sequence <= last->sequence; sequence += count) {
    int result = scan_read_run(recovery, sequence, &count);
    if (result)
      return result == -EBADMSG ? scan_damaged(recovery, sequence, error)
                                : scan_unreadable(recovery, result, error);
    for (uint32_t i = 0; i < count; i++) {
      const uint8_t *page = recovery->buffer + (size_t)i * PAGE_BYTES;
      struct page_header header;
      page_get_header(&recovery->layout, page, &header);
      bool is_tail = !draft->draft && header.sequence >= last->sequence - last->index;
      if (header.epoch < epoch || !replay_changes(recovery, page, &header, is_tail) ||
          !replay_slice(recovery, page, &header))
        return scan_damaged(recovery, sequence + i, error);
      epoch = header.epoch;
    }
  }
  if ((draft->draft && !replay_changes(recovery, recovery->draft, draft, true)) ||
      !map_index(recovery->store->map))
    return scan_damaged(recovery, last->sequence, error);
  return 0;
}

static bool is_new_entry(const struct recovery *recovery, const struct change *change) {
  return change->previous == STATE_EMPTY && change->entry.state != STATE_EMPTY &&
         map_find_same(recovery->store->map, &change->entry) == change->slot;
}

/* Takes back all that the last commit did to a tile's dirty data. Clean entries that it retired are
 * not brought back, since the HDD has their data, or newer data. */
static sector_mask roll_back_tile(struct recovery *recovery, tile_no tile) {
  struct map *map = recovery->store->map;
  const struct change *end = recovery->tail + recovery->tail_count;
  sector_mask undone = 0;
  for (const struct change *change = recovery->tail; change < end; change++)
    if (change->entry.tile == tile && is_new_entry(recovery, change)) {
      undone |= change->is_fresh ? entry_sectors(&change->entry) : 0;
      map_retire(map, change->slot);
    }
  for (const struct change *change = recovery->tail; change < end; change++)
    if (change->entry.tile == tile && change->entry.state == STATE_EMPTY &&
        change->previous == STATE_DIRTY)
      map_reinstate(map, change->slot, &change->entry); /* Rule 5 */
  return undone;
}

/* Returns the blocks that are taken back. */
static uint32_t undo_torn(struct recovery *recovery, const struct part *part) {
  struct overlaps found;
  map_find(recovery->store->map, part->tile, part->spoiled, &found);
  for (uint32_t i = 0; i < found.count; i++)
    if (map_state(recovery->store->map, found.slots[i]) == STATE_CLEAN)
      map_retire(recovery->store->map, found.slots[i]);
  return sectors_count_blocks((found.cached & ~found.dirty) |
                              (part->lost ? roll_back_tile(recovery, part->tile) : 0));
}

/* A commit and the data that it names share one sync, so a crash can leave the records without the
 * data. What is left of an older entry is not fresh: damage there is no sign of a tear. */
static int verify_tail(struct recovery *recovery, struct error *error) {
  struct common *common = recovery->store->common;
  struct workspace *workspace = workspace_take(&common->batch_pool, &common->mutex);
  const struct change *change = recovery->tail, *end = change + recovery->tail_count;
  uint32_t torn = 0;
  int result = 0;
  while (change < end && !result) {
    uint32_t count = 0;
    for (uint32_t used = 0; change < end && used + TILE_BLOCKS <= workspace->blocks; change++)
      if (change->is_fresh && is_new_entry(recovery, change)) {
        workspace->parts[count] =
            (struct part){.tile = change->entry.tile, .wanted = entry_sectors(&change->entry)};
        used = workspace_seat(workspace, &workspace->parts[count++], used);
      }
    result = store_load(recovery->store, workspace, workspace->parts, count, LOAD_QUIETLY);
    for (uint32_t i = 0; i < count; i++)
      torn += undo_torn(recovery, &workspace->parts[i]);
  }
  workspace_give(&common->batch_pool, workspace);
  if (result)
    return scan_unreadable(recovery, result, error);
  if (torn)
    log_line(&common->logger, LOG_TROUBLE,
             "%u blocks of the last commit on %s were torn, and keep their earlier contents", torn,
             recovery->store->ssd->name);
  return 0;
}

static int rewrite_or_undo(struct recovery *recovery, const struct change *change) {
  struct store *store = recovery->store;
  const struct entry *entry = &change->entry;
  size_t skipped = entry->address % PAGE_SECTORS;
  uint32_t pages = (uint32_t)divide_up(skipped + entry_length(entry), PAGE_SECTORS);
  uint64_t offset = data_page_offset(store, entry->address / PAGE_SECTORS);
  int result = scan_transfer(store, false, recovery->buffer, pages, offset);
  if (result)
    return result;
  block_sums sums;
  if (entry_checksum(entry, store->layout->id, recovery->buffer + skipped * SECTOR_BYTES, sums) ==
      entry->checksum)
    return scan_transfer(store, true, recovery->buffer, pages, offset); /* Rule 5 */
  if (entry->state == STATE_DIRTY)
    roll_back_tile(recovery, entry->tile);
  else
    map_retire(store->map, change->slot);
  return 0;
}

/* A discarded page whose write was lost may read right once, as zeroes or as what it held before,
 * and differently later. Only writing it makes it stay. */
int recover_rewrite_tail(struct recovery *recovery) {
  if (recovery->sealed || !recovery->tail_count)
    return 0;
  int result = 0;
  for (const struct change *change = recovery->tail;
       change < recovery->tail + recovery->tail_count && !result; change++)
    if (change->is_fresh && is_new_entry(recovery, change))
      result = rewrite_or_undo(recovery, change);
  return result ? result : scan_sync(recovery->store);
}

/* Counts the pages that have only one good copy. Copy B is written later than copy A, so pages past
 * its newest are not missing. But a copy B with no page at all is damaged, since format wrote
 * one. */
static void count_repairs(const struct recovery *recovery) {
  for (uint64_t sequence = recovery->first; sequence <= recovery->last.sequence; sequence++) {
    const struct sighting *seen = sighting_of(recovery, sequence);
    bool may_lag = recovery->mirror_end && sequence >= recovery->mirror_end;
    recovery->store->common->counters.metadata_repairs +=
        seen && (seen->copies == 2 || (seen->copies == 1 && !may_lag));
  }
}

static int check_entries_fit(const struct store *store, struct error *error) {
  uint64_t sectors = round_down(store->samples.hdd_size, BLOCK_BYTES) / SECTOR_BYTES;
  for (slot_no slot = 0; slot < map_totals(store->map)->end; slot++) {
    struct entry entry = map_entry(store->map, slot);
    if (entry.state != STATE_EMPTY && entry.tile * TILE_SECTORS + entry.last >= sectors)
      return fail(error, EBADMSG,
                  "the journal on %s is damaged: it names blocks past the HDD's end",
                  store->ssd->name);
  }
  return 0;
}

static struct recovery *create(struct store *store, const struct layout *layout) {
  struct recovery *recovery = malloc(sizeof *recovery);
  if (!recovery)
    return NULL;
  size_t pages = min_u64(PAGES_AT_ONCE, layout->ring_pages);
  *recovery = (struct recovery){
      .store = store,
      .layout = *layout,
      .ring = calloc(layout->ring_pages, sizeof(struct sighting)),
      .buffer = aligned_alloc(PAGE_BYTES, (pages + 1) * PAGE_BYTES),
      .tail = malloc((size_t)layout->commit_pages * MOST_CHANGES_IN_A_PAGE * sizeof(struct change)),
  };
  if (recovery->buffer)
    recovery->draft = recovery->buffer + pages * PAGE_BYTES;
  return recovery;
}

int store_recover(struct store *store, const struct layout *found, struct recovery **started,
                  struct error *error) {
  struct recovery *recovery = *started = create(store, found);
  if (!recovery || !recovery->ring || !recovery->buffer || !recovery->tail)
    return fail(error, ENOMEM, "not enough memory to read the journal: free some RAM");
  int result = scan_find_end(recovery, error);
  if (!result)
    result = replay(recovery, error);
  if (!result && !recovery->sealed)
    result = verify_tail(recovery, error); /* Rule 5 */
  if (result)
    return result;
  count_repairs(recovery);
  return check_entries_fit(store, error);
}
