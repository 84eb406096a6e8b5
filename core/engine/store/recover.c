/* Rebuilds the map from the journal: finds its end, replays one table's length of pages, and
 * verifies the data of a last commit that nothing seals. */
#include "core/engine/store/private.h"

#define PAGES_AT_ONCE 256
#define BOTH_COPIES 3u

/* The newest whole page at one place in the ring. */
struct sighting {
  struct page_header header;
  uint8_t copies;  /* one bit for each copy that holds it; 0 if there is no page */
  uint8_t garbled; /* one bit for each copy that is neither whole nor blank here */
  bool unreadable; /* in copy A */
  /* What a damaged page in copy B says of itself, unverified. */
  uint64_t ruined_sequence;
  bool ruin_has_changes;
  bool ruin_is_legible; /* its number suits this place, or it was never written */
};

struct recovery {
  struct sighting *ring;
  uint8_t *buffer;
  uint64_t first, last; /* the pages to replay */
  uint64_t mirror_end;  /* past the newest page in copy B; 0 if that has none */
  bool sealed;
};

void recovery_free(struct recovery *recovery) {
  if (!recovery)
    return;
  free(recovery->ring);
  free(recovery->buffer);
  free(recovery);
}

static bool is_newer(const struct page_header *a, const struct page_header *b) {
  return a->epoch != b->epoch ? a->epoch > b->epoch : a->sequence > b->sequence;
}

static int transfer(struct store *store, bool write, uint8_t *buffer, uint64_t pages,
                    uint64_t offset) {
  uint32_t length = (uint32_t)pages * PAGE_BYTES;
  unlock(store->common);
  int result = (write ? device_write : device_read)(store->ssd, buffer, length, offset);
  lock(store->common);
  return result;
}

static void sight(struct store *store, struct recovery *recovery, int copy, uint32_t place,
                  const uint8_t *page) {
  struct sighting *seen = &recovery->ring[place];
  struct page_header header;
  bool is_whole = page_verify(page, &store->layout, &header);
  if (!is_whole && !is_all_zero(page, PAGE_BYTES))
    seen->garbled |= (uint8_t)(1 << copy);
  bool suits_place = header.sequence % store->layout.ring_pages == place;
  if (!is_whole && copy == 1)
    seen->ruin_is_legible = suits_place || !header.sequence;
  if (!suits_place)
    return;
  if (!is_whole) {
    if (copy == 1) {
      seen->ruined_sequence = header.sequence;
      seen->ruin_has_changes = header.changes;
    }
    return;
  }
  if (copy == 1)
    recovery->mirror_end = max_u64(recovery->mirror_end, header.sequence + 1);
  if (!seen->copies || is_newer(&header, &seen->header)) {
    seen->header = header;
    seen->copies = 0;
  }
  if (!is_newer(&seen->header, &header))
    seen->copies |= (uint8_t)(1 << copy);
}

static void scan_copy(struct store *store, struct recovery *recovery, int copy) {
  const struct layout *layout = &store->layout;
  for (uint32_t first = 0; first < layout->ring_pages; first += PAGES_AT_ONCE) {
    uint32_t count = (uint32_t)min_u64(PAGES_AT_ONCE, layout->ring_pages - first);
    bool failed = transfer(store, false, recovery->buffer, count, page_offset(layout, copy, first));
    for (uint32_t i = 0; i < count; i++) {
      uint8_t *page = recovery->buffer + (size_t)i * PAGE_BYTES;
      if (!failed || !transfer(store, false, page, 1, page_offset(layout, copy, first + i)))
        sight(store, recovery, copy, first + i, page);
      else if (copy == 0)
        recovery->ring[first + i].unreadable = true;
    }
  }
}

/* NULL if neither copy holds the page. */
static const struct sighting *sighting_of(const struct store *store,
                                          const struct recovery *recovery, uint64_t sequence) {
  const struct sighting *seen = &recovery->ring[sequence % store->layout.ring_pages];
  return seen->copies && seen->header.sequence == sequence ? seen : NULL;
}

/* Whether every page of a page's commit is there, and whether any was mirrored. */
static bool commit_is_whole(const struct store *store, const struct recovery *recovery,
                            const struct page_header *member, bool *mirrored) {
  bool whole = true;
  *mirrored = false;
  for (uint16_t index = 0; index < member->pages; index++) {
    const struct sighting *seen =
        sighting_of(store, recovery, member->sequence - member->index + index);
    if (seen && seen->header.epoch == member->epoch && seen->header.index == index &&
        seen->header.pages == member->pages)
      *mirrored |= seen->copies >> 1;
    else
      whole = false;
  }
  return whole;
}

static int damaged(const struct store *store, uint64_t sequence, struct error *error) {
  return fail(error, EBADMSG,
              "the journal on %s is damaged at page %" PRIu64 ", with no good second copy, so "
              "dirty data cannot be told from old",
              store->ssd->name, sequence);
}

static int unreadable(const struct store *store, int result, struct error *error) {
  return fail(error, -result,
              "cannot read the newest records on %s: %s; check the device, or copy it to a good "
              "one with ddrescue",
              store->ssd->name, strerror(-result));
}

/* A crash tears at most one copy of a page, so garbage in both means damage. The exception is a
 * crash that tore copy A while copy B had damaged remains from an earlier lap of the ring. Their
 * old sequence number shows that. */
static bool is_garbage_in_both(const struct store *store, const struct recovery *recovery,
                               uint64_t sequence) {
  const struct sighting *seen = &recovery->ring[sequence % store->layout.ring_pages];
  return seen->garbled == BOTH_COPIES &&
         !(seen->ruin_is_legible && seen->ruined_sequence < sequence);
}

/* Whether commits that had synced lie, damaged, beyond what looks like the last page. Starting
 * without them would silently undo flushed writes. Only synced pages are mirrored, so the remains
 * of one in copy B are proof. Losing a single empty commit is harmless, and does not count. */
static bool lost_its_end(const struct store *store, const struct recovery *recovery) {
  if (is_garbage_in_both(store, recovery, recovery->last + 1) &&
      is_garbage_in_both(store, recovery, recovery->last + 2))
    return true;
  for (uint32_t i = 1; i <= store->layout.ring_pages; i++) {
    const struct sighting *seen = &recovery->ring[(recovery->last + i) % store->layout.ring_pages];
    if (!seen->copies && seen->ruined_sequence == recovery->last + i &&
        (i > 1 || seen->ruin_has_changes))
      return true;
  }
  return false;
}

static int find_end(struct store *store, struct recovery *recovery, struct error *error) {
  const struct layout *layout = &store->layout;
  const struct page_header *newest = NULL;
  for (uint32_t place = 0; place < layout->ring_pages; place++)
    if (recovery->ring[place].copies &&
        (!newest || is_newer(&recovery->ring[place].header, newest)))
      newest = &recovery->ring[place].header;
  if (!newest)
    return recovery->ring[0].unreadable ? unreadable(store, -EIO, error) : damaged(store, 0, error);
  store->journal.epoch = newest->epoch + 1; /* Rule 6 */

  uint64_t start = newest->sequence - newest->index;
  if (commit_is_whole(store, recovery, newest, &recovery->sealed)) {
    recovery->last = start + newest->pages - 1;
  } else {
    const struct sighting *before = start ? sighting_of(store, recovery, start - 1) : NULL;
    if (recovery->sealed || !before || before->header.index + 1 != before->header.pages ||
        !commit_is_whole(store, recovery, &before->header, &recovery->sealed))
      return damaged(store, start, error); /* Rule 5 */
    /* A torn commit proves that the one before it had synced, unless it is the first of a new
     * epoch. That one carries the corrections for an unsealed commit, and without them the data
     * must be verified again. */
    recovery->sealed |= before->header.epoch == newest->epoch;
    recovery->last = start - 1;
    log_line(&store->common->logger, LOG_NOTE, "the last commit on %s was torn, and is left out",
             store->ssd->name);
  }
  if (lost_its_end(store, recovery))
    return damaged(store, recovery->last + 1, error); /* Rule 5 */
  /* A page that cannot be read may hold a later commit. */
  for (uint32_t i = 1; i <= layout->commit_pages; i++)
    if (recovery->ring[(recovery->last + i) % layout->ring_pages].unreadable)
      return unreadable(store, -EIO, error);
  recovery->first = recovery->last - min_u64(recovery->last, layout->table_pages - 1);
  store->journal.next_sequence = recovery->last + 1;
  return 0;
}

static bool is_plausible(const struct store *store, slot_no slot, const struct record *record,
                         enum state state) {
  if (slot >= store->layout.slots || state > STATE_DIRTY)
    return false;
  return state == STATE_EMPTY || (record->valid && !(record->valid & ~store->common->all_units) &&
                                  record->block < MAX_DISK_BLOCKS);
}

static bool restore(struct store *store, slot_no slot, const struct record *record) {
  if (!is_plausible(store, slot, record, record->state))
    return false;
  map_restore(store->map, slot, record);
  return true;
}

static bool replay_page(struct store *store, const uint8_t *page,
                        const struct page_header *header) {
  for (uint32_t i = 0; i < header->changes; i++) {
    slot_no slot;
    struct record record = page_get_change(page, i, &slot);
    if (!restore(store, slot, &record))
      return false;
  }
  slot_no first = page_first_slot(&store->layout, header->sequence);
  for (uint32_t i = 0; i < PAGE_TABLE_ENTRIES && first + i < store->layout.slots; i++) {
    struct record record = page_get_entry(page, i);
    if (!restore(store, first + i, &record))
      return false;
  }
  return true;
}

/* Reads a run of pages from `sequence` on that the same copies hold, and says how many. */
static int read_run(struct store *store, const struct recovery *recovery, uint64_t sequence,
                    uint32_t *count) {
  const struct layout *layout = &store->layout;
  const struct sighting *first = sighting_of(store, recovery, sequence);
  if (!first)
    return -EBADMSG;
  uint64_t most = min_u64(min_u64(PAGES_AT_ONCE, recovery->last + 1 - sequence),
                          layout->ring_pages - sequence % layout->ring_pages);
  for (*count = 1; *count < most; ++*count) {
    const struct sighting *next = sighting_of(store, recovery, sequence + *count);
    if (!next || next->copies != first->copies)
      break;
  }
  int result = transfer(store, false, recovery->buffer, *count,
                        page_offset(layout, first->copies & 1 ? 0 : 1, sequence));
  for (uint32_t i = 0; i < *count && !result; i++) {
    struct page_header header;
    if (!page_verify(recovery->buffer + (size_t)i * PAGE_BYTES, layout, &header) ||
        header.sequence != sequence + i || header.epoch != first[i].header.epoch ||
        header.changes != first[i].header.changes)
      result = -EIO; /* it read differently a moment ago */
  }
  return result;
}

/* Leaves the last commit's pages in the journal's buffer. */
static int replay(struct store *store, const struct recovery *recovery, struct error *error) {
  const struct page_header *last = &sighting_of(store, recovery, recovery->last)->header;
  uint64_t tail = last->sequence - last->index, epoch = 0;
  uint32_t count;
  for (uint64_t sequence = min_u64(recovery->first, tail); sequence <= recovery->last;
       sequence += count) {
    int result = read_run(store, recovery, sequence, &count);
    if (result)
      return result == -EBADMSG ? damaged(store, sequence, error)
                                : unreadable(store, result, error);
    for (uint32_t i = 0; i < count; i++) {
      const uint8_t *page = recovery->buffer + (size_t)i * PAGE_BYTES;
      const struct page_header *header = &sighting_of(store, recovery, sequence + i)->header;
      if (header->epoch < epoch || !replay_page(store, page, header))
        return damaged(store, sequence + i, error);
      epoch = header->epoch;
      if (header->sequence >= tail)
        memcpy(store->journal.pages + (header->sequence - tail) * PAGE_BYTES, page, PAGE_BYTES);
    }
  }
  if (!page_get_samples(store->journal.pages, &store->samples) || !map_index(store->map))
    return damaged(store, recovery->last, error);
  return 0;
}

/* The Nth change of the last commit. False past its end. */
static bool tail_change(const struct store *store, const struct recovery *recovery, uint32_t index,
                        slot_no *slot, struct record *record) {
  const struct page_header *last = &sighting_of(store, recovery, recovery->last)->header;
  uint32_t page = index / PAGE_CHANGES;
  if (page >= last->pages ||
      index % PAGE_CHANGES >=
          sighting_of(store, recovery, last->sequence - last->index + page)->header.changes)
    return false;
  *record =
      page_get_change(store->journal.pages + (size_t)page * PAGE_BYTES, index % PAGE_CHANGES, slot);
  return true;
}

/* Retires the versions whose data did not reach the SSD with their records. */
static int retire_torn(struct store *store, const struct recovery *recovery, uint32_t *torn) {
  struct workspace *workspace = workspace_take(&store->common->batch_pool, &store->common->mutex);
  int result = 0;
  bool more = true;
  for (uint32_t index = 0; more && !result;) {
    uint32_t count = 0;
    slot_no slot;
    struct record record;
    while (count < workspace->blocks &&
           (more = tail_change(store, recovery, index++, &slot, &record)))
      if (record.previous == STATE_EMPTY && map_find(store->map, record.block) == slot) {
        workspace->pieces[count] = map_piece(store->map, record.block, slot);
        workspace->pieces[count++].load = true;
      }
    result = store_load(store, workspace, workspace->pieces, count);
    for (struct piece *piece = workspace->pieces; piece < workspace->pieces + count; piece++)
      if (!piece->intact && map_find(store->map, piece->block) == piece->slot) {
        map_retire(store->map, piece->slot);
        ++*torn;
      }
  }
  workspace_give(&store->common->batch_pool, workspace);
  return result;
}

/* Gives each block whose new version was torn its earlier dirty version back. A clean version is
 * not brought back, since the HDD has its data, or newer data. */
static void reinstate_dirty_versions(struct store *store, const struct recovery *recovery) {
  struct map *map = store->map;
  slot_no slot;
  struct record old;
  for (uint32_t index = 0; tail_change(store, recovery, index, &slot, &old); index++) {
    if (old.state != STATE_EMPTY || old.previous != STATE_DIRTY ||
        !is_plausible(store, slot, &old, STATE_DIRTY) || map_find(map, old.block) != NO_SLOT)
      continue;
    slot_no torn = map_next_version(map, old.block, NO_SLOT);
    old.state = STATE_DIRTY;
    if (torn != NO_SLOT && map_entry(map, torn).logged == STATE_DIRTY)
      map_reinstate(map, slot, &old);
  }
}

static int verify_tail(struct store *store, const struct recovery *recovery, struct error *error) {
  uint32_t torn = 0;
  int result = retire_torn(store, recovery, &torn);
  if (result)
    return unreadable(store, result, error);
  reinstate_dirty_versions(store, recovery);
  if (torn)
    log_line(&store->common->logger, LOG_TROUBLE,
             "%u blocks of the last commit on %s were torn, and keep their earlier contents", torn,
             store->ssd->name);
  return 0;
}

/* Counts the pages that have only one good copy. Copy B is written later than copy A, so pages past
 * its newest are not missing. But a copy B with no page at all is damaged, since format wrote
 * one. */
static void count_repairs(struct store *store, const struct recovery *recovery) {
  for (uint64_t sequence = recovery->first; sequence <= recovery->last; sequence++) {
    unsigned copies = sighting_of(store, recovery, sequence)->copies;
    bool may_lag = recovery->mirror_end && sequence >= recovery->mirror_end;
    store->common->counters.metadata_repairs += copies == 2 || (copies == 1 && !may_lag);
  }
}

static int check_blocks_fit(const struct store *store, struct error *error) {
  block_no blocks = store->samples.hdd_size / store->layout.block_size;
  for (slot_no slot = 0; slot < store->layout.slots; slot++) {
    struct entry entry = map_entry(store->map, slot);
    if (entry.state != STATE_EMPTY && entry_block(entry) >= blocks)
      return fail(error, EBADMSG,
                  "the journal on %s is damaged: it names blocks past the HDD's end",
                  store->ssd->name);
  }
  return 0;
}

int store_recover(struct store *store, struct recovery **started, struct error *error) {
  struct recovery *recovery = *started = calloc(1, sizeof *recovery);
  if (recovery) {
    recovery->ring = calloc(store->layout.ring_pages, sizeof(struct sighting));
    recovery->buffer =
        aligned_alloc(PAGE_BYTES, min_u64(PAGES_AT_ONCE, store->layout.ring_pages) * PAGE_BYTES);
  }
  if (!recovery || !recovery->ring || !recovery->buffer)
    return fail(error, ENOMEM, "not enough memory to read the journal: free some RAM");
  for (int copy = 0; copy < JOURNAL_COPIES; copy++)
    scan_copy(store, recovery, copy);
  int result = find_end(store, recovery, error);
  if (!result)
    result = replay(store, recovery, error);
  if (!result && !recovery->sealed)
    result = verify_tail(store, recovery, error); /* Rule 5 */
  if (result)
    return result;
  count_repairs(store, recovery);
  return check_blocks_fit(store, error);
}

/* Zeroes the garbage in the unused part of the ring. It is harmless now. But if the other copy were
 * later torn at the same place, the next start would see garbage in both, conclude that the journal
 * had lost its end, and refuse the cache. */
static int blank_unused_ruins(struct store *store, const struct recovery *recovery) {
  const struct layout *layout = &store->layout;
  memset(recovery->buffer, 0, PAGE_BYTES);
  bool wrote = false;
  int result = 0;
  for (uint64_t sequence = recovery->last + 1; sequence < recovery->first + layout->ring_pages;
       sequence++)
    for (int copy = 0; copy < JOURNAL_COPIES && !result; copy++)
      if (recovery->ring[sequence % layout->ring_pages].garbled >> copy & 1) {
        result = transfer(store, true, recovery->buffer, 1, page_offset(layout, copy, sequence));
        store->common->counters.ssd_write_bytes += PAGE_BYTES;
        wrote = true;
      }
  if (wrote && !result) {
    unlock(store->common);
    result = device_sync(store->ssd);
    lock(store->common);
  }
  return result;
}

int store_finish_recovery(struct store *store, const struct recovery *recovery) {
  int result = blank_unused_ruins(store, recovery);
  /* The new epoch comes before the repairs. A repair may copy the old last commit to copy B, which
   * seals it, and a crash at that moment would leave its torn blocks trusted and uncorrected. */
  if (!result)
    result = journal_open_epoch(store); /* Rule 6 */
  uint32_t count = 1;
  for (uint64_t sequence = recovery->first; sequence <= recovery->last && !result;
       sequence += count) {
    unsigned copies = sighting_of(store, recovery, sequence)->copies;
    count = 1;
    if (copies == BOTH_COPIES)
      continue;
    result = read_run(store, recovery, sequence, &count);
    if (!result)
      result = transfer(store, true, recovery->buffer, count,
                        page_offset(&store->layout, copies & 1 ? 1 : 0, sequence));
    store->common->counters.ssd_write_bytes += (uint64_t)count * PAGE_BYTES;
  }
  return result;
}
