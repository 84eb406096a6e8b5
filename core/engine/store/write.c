/* Gives pieces their addresses and checksums, and writes them to the SSD. */
#include "core/engine/store/private.h"

#define MOST_COMMITS_IN_VAIN 32

/* Lays pieces out behind a head. A rehearsal changes nothing, and counts what would be taken. */
struct placing {
  struct store *store;
  enum head head;
  bool is_rehearsal;
  struct cursor cursor;
  unsigned packing_room;
  uint64_t sums_page; /* plus 1; 0 while this segment has none */
  uint32_t segments, packed_pages;
};

static void open_segment(struct placing *placing) {
  struct store *store = placing->store;
  placing->segments++;
  placing->sums_page = 0;
  placing->cursor = (struct cursor){0, store->layout->segment_bytes / PAGE_BYTES};
  if (placing->is_rehearsal)
    return;
  space_open_segment(store, placing->head);
  placing->cursor = store->space.heads[placing->head];
}

static void place_packed(struct placing *placing, struct piece *piece) {
  bool needs_page = entry_length(&piece->entry) > placing->packing_room;
  if (needs_page && placing->cursor.next == placing->cursor.end)
    open_segment(placing);
  if (!placing->is_rehearsal)
    packing_add(placing->store, piece, needs_page ? &placing->cursor.next : NULL);
  placing->cursor.next += needs_page;
  placing->packed_pages += needs_page;
  placing->packing_room =
      (needs_page ? PAGE_SECTORS : placing->packing_room) - entry_length(&piece->entry);
}

static bool needs_sums_page(const struct placing *placing, uint32_t pages) {
  return pages >= BLOCKS_WITH_SUMS &&
         (!placing->sums_page ||
          placing->cursor.next - (placing->sums_page - 1) > LONGEST_SUMS_DISTANCE);
}

/* The long entries of one write share a page of block sums, which goes in front of the first. */
static void place_in_own_pages(struct placing *placing, struct entry *entry) {
  struct cursor *cursor = &placing->cursor;
  uint32_t pages = sectors_count_blocks(entry_run(entry));
  if (cursor->next + pages + needs_sums_page(placing, pages) > cursor->end)
    open_segment(placing);
  if (needs_sums_page(placing, pages))
    placing->sums_page = ++cursor->next;
  entry->address = cursor->next * PAGE_SECTORS + entry->first % BLOCK_SECTORS;
  if (pages >= BLOCKS_WITH_SUMS)
    entry->sums_distance = (uint8_t)(cursor->next - (placing->sums_page - 1));
  cursor->next += pages;
}

static struct placing place(struct store *store, struct piece *pieces, uint32_t count,
                            enum head head, bool is_rehearsal) {
  struct placing placing = {store, head, is_rehearsal, .cursor = store->space.heads[head],
                            .packing_room = store->packing.room};
  bool joins_commit = head == HEAD_DIRTY && packing_expects_flush(store, count);
  for (struct piece *piece = pieces; piece < pieces + count; piece++) {
    if (piece->entry.state == STATE_EMPTY)
      continue;
    piece->waits_in_ram = entry_is_packed(&piece->entry) ||
                          (joins_commit && sectors_span_blocks(entry_run(&piece->entry)) == 1);
    if (piece->waits_in_ram)
      place_packed(&placing, piece);
    else
      place_in_own_pages(&placing, &piece->entry);
    piece->has_address = !is_rehearsal;
    if (piece->has_address)
      map_reference(store->map, segment_of_page(store, piece->entry.address / PAGE_SECTORS));
  }
  if (!is_rehearsal)
    store->space.heads[head] = placing.cursor;
  return placing;
}

uint32_t store_free_slots(const struct store *store) {
  return map_totals(store->map)->free - store->promised_slots;
}

/* A request takes all its slots at once. If two requests each took some, they could wait for each
 * other for ever. One that needs many gives up if smaller ones keep taking them first. */
int store_await_slots(struct store *store, uint32_t count) {
  for (unsigned commits = 0; !store->common->ssd_failed;) {
    if (store_free_slots(store) >= count && !store->journal.backlog)
      return 0;
    if (count > 1 && commits == MOST_COMMITS_IN_VAIN)
      return -ENOBUFS;
    if (map_totals(store->map)->retired && !store->journal.busy) {
      commits++;
      int result = store_commit(store);
      if (result)
        return result;
    } else if (store->journal.busy || store->promised_slots) {
      await_progress(store->common);
    } else {
      return -ENOBUFS;
    }
  }
  return -EIO;
}

static int await_room(struct store *store, struct piece *pieces, uint32_t count, enum head head,
                      uint32_t slots) {
  for (;;) {
    int result = store_await_slots(store, slots);
    if (result)
      return result;
    struct placing needed = place(store, pieces, count, head, true);
    if (needed.segments > space_available(store, head))
      return -EAGAIN;
    if (store->packing.count + needed.packed_pages <= PACKED_PAGES)
      return 0;
    if ((result = store_commit(store)))
      return result;
  }
}

/* Returns the number of transfers. Needs no mutex. */
static size_t prepare_batch(const struct store *store, struct workspace *workspace,
                            uint32_t count) {
  size_t transfers = 0;
  uint8_t *sums_page = workspace->landing, *next_sums_page = sums_page;
  for (struct piece *piece = workspace->pieces; piece < workspace->pieces + count; piece++) {
    struct entry *entry = &piece->entry;
    if (!piece->has_address)
      continue;
    block_sums sums;
    entry->checksum = entry_checksum(entry, store->layout->id, piece->data, sums);
    if (piece->waits_in_ram)
      continue;
    uint64_t page = entry->address / PAGE_SECTORS;
    if (entry->sums_distance == 1) {
      sums_page = memset(next_sums_page, 0, PAGE_BYTES);
      next_sums_page += PAGE_BYTES;
      assert(next_sums_page <= workspace->landing + (size_t)LANDING_PAGES * PAGE_BYTES);
      batch_add(workspace->batch, &transfers, sums_page, data_page_offset(store, page - 1),
                PAGE_BYTES);
    }
    if (entry->sums_distance)
      sums_put(sums_page, entry, sums);
    batch_add(workspace->batch, &transfers,
              piece->data - (size_t)(entry->first % BLOCK_SECTORS) * SECTOR_BYTES,
              data_page_offset(store, page), sectors_count_blocks(entry_run(entry)) * PAGE_BYTES);
  }
  return transfers;
}

int store_write(struct store *store, struct workspace *workspace, uint32_t count, enum head head,
                uint32_t more_slots) {
  struct common *common = store->common;
  assert_locked(common);
  uint32_t slots = 0;
  for (const struct piece *piece = workspace->pieces; piece < workspace->pieces + count; piece++)
    slots += piece->entry.state != STATE_EMPTY;
  if (!slots)
    return 0;
  slots += more_slots;
  int result = await_room(store, workspace->pieces, count, head, slots);
  if (result)
    return result;
  place(store, workspace->pieces, count, head, false);
  store->packing.recent_pieces += head == HEAD_DIRTY ? count : 0;
  store->promised_slots += slots;
  unlock(common);
  size_t transfers = prepare_batch(store, workspace, count);
  result = device_write_batch(store->ssd, workspace->batch, transfers);
  lock(common);

  /* Those who wait for slots wake only when the caller releases the mutex. By then it has used
   * these, or will not. */
  store->promised_slots -= slots;
  condition_broadcast(&common->progress);
  if (result)
    return health_write_failed(store, result, false);
  common->counters.ssd_write_bytes += batch_bytes(workspace->batch, transfers);
  return common->ssd_failed ? -EIO : 0;
}

void store_end_write(struct store *store, struct workspace *workspace, uint32_t count) {
  for (struct piece *piece = workspace->pieces; piece < workspace->pieces + count; piece++) {
    if (piece->has_address)
      map_unreference(store->map, segment_of_page(store, piece->entry.address / PAGE_SECTORS));
    piece->has_address = false;
  }
  store_nudge(store);
}
