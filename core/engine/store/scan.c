/* Finds the end of the journal, and tells a commit that a crash tore from one that was damaged. */
#include "core/engine/store/recovery.h"

int scan_transfer(struct store *store, bool write, uint8_t *buffer, uint32_t pages,
                  uint64_t offset) {
  unlock(store->common);
  int result = (write ? device_write : device_read)(store->ssd, buffer, pages * PAGE_BYTES, offset);
  lock(store->common);
  store->common->counters.ssd_write_bytes += write ? (uint64_t)pages * PAGE_BYTES : 0;
  /* Linux reports a bad sector as ENODATA, which to the callers would mean that there is no cache.
   */
  return result == -ENODATA ? -EIO : result;
}

int scan_sync(struct store *store) {
  unlock(store->common);
  int result = device_sync(store->ssd);
  lock(store->common);
  return result;
}

static int read_pages(const struct recovery *recovery, uint8_t *buffer, uint32_t pages,
                      uint64_t offset) {
  return scan_transfer(recovery->store, false, buffer, pages, offset);
}

int scan_damaged(const struct recovery *recovery, uint64_t sequence, struct error *error) {
  return fail(error, EBADMSG,
              "the journal on %s is damaged at page %" PRIu64 ", with no good second copy, so "
              "dirty data cannot be told from old",
              recovery->store->ssd->name, sequence);
}

int scan_unreadable(const struct recovery *recovery, int result, struct error *error) {
  return fail(error, -result,
              "cannot read the newest records on %s: %s; check the device, or copy it to a good "
              "one with ddrescue",
              recovery->store->ssd->name, strerror(-result));
}

static bool is_newer(const struct page_header *a, const struct page_header *b) {
  return a->epoch != b->epoch ? a->epoch > b->epoch : a->sequence > b->sequence;
}

static void sight(struct recovery *recovery, int copy, uint32_t place, const uint8_t *page) {
  struct sighting *seen = &recovery->ring[place];
  struct page_header header;
  bool is_whole = page_verify(&recovery->layout, page, &header) && !header.draft;
  if (!is_whole && !is_all_zero(page, PAGE_BYTES))
    seen->garbled |= (uint8_t)(1 << copy);
  bool suits_place = header.sequence % recovery->layout.ring_pages == place;
  if (!is_whole && copy == 1)
    seen->ruin_is_legible = suits_place || !header.sequence;
  if (!suits_place)
    return;
  if (!is_whole) {
    /* One flipped bit can give a blank page a number that suits its place. */
    if (copy == 1 && (header.pages || header.epoch)) {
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

static void scan_copy(struct recovery *recovery, int copy) {
  const struct layout *layout = &recovery->layout;
  for (uint32_t done = 0, count; done < recovery->scan_count; done += count) {
    uint32_t first = (recovery->scan_first + done) % layout->ring_pages;
    count = (uint32_t)min_u64(min_u64(PAGES_AT_ONCE, recovery->scan_count - done),
                              layout->ring_pages - first);
    bool failed = read_pages(recovery, recovery->buffer, count, page_offset(layout, copy, first));
    for (uint32_t i = 0; i < count; i++) {
      uint8_t *page = recovery->buffer + (size_t)i * PAGE_BYTES;
      if (!failed || !read_pages(recovery, page, 1, page_offset(layout, copy, first + i)))
        sight(recovery, copy, first + i, page);
      else
        recovery->ring[first + i].unreadable |= (uint8_t)(1 << copy);
    }
  }
}

/* Returns the newest page at those places, or NULL. */
static const struct page_header *scan(struct recovery *recovery, uint64_t first, uint32_t count) {
  recovery->scan_first = (uint32_t)(first % recovery->layout.ring_pages);
  recovery->scan_count = count;
  for (int copy = 0; copy < JOURNAL_COPIES; copy++)
    scan_copy(recovery, copy);
  const struct page_header *newest = NULL;
  for (uint64_t sequence = first; sequence < first + count; sequence++) {
    const struct sighting *seen = place_of(recovery, sequence);
    if (seen->copies && (!newest || is_newer(&seen->header, newest)))
      newest = &seen->header;
  }
  return newest;
}

static bool was_scanned(const struct recovery *recovery, uint64_t sequence) {
  uint32_t pages = recovery->layout.ring_pages;
  return (sequence % pages + pages - recovery->scan_first) % pages < recovery->scan_count;
}

/* The anchors are only a hint. The whole ring is read if they are lost, or if the end is not well
 * within their reach. */
static const struct page_header *find_newest(struct recovery *recovery) {
  const struct layout *layout = &recovery->layout;
  struct journal *journal = &recovery->store->journal;
  journal->lacks_anchor = true;
  for (int copy = 0; copy < JOURNAL_COPIES && !ring_is_short(layout); copy++) {
    uint64_t anchor;
    if (read_pages(recovery, recovery->buffer, 1, anchor_offset(layout, copy)) ||
        !anchor_get(layout, recovery->buffer, &anchor))
      continue;
    journal->anchor = max_u64(journal->anchor, anchor);
    journal->lacks_anchor = false;
  }
  if (!journal->lacks_anchor) {
    uint32_t behind = (uint32_t)min_u64(journal->anchor, MOST_COMMIT_PAGES);
    const struct page_header *newest =
        scan(recovery, journal->anchor - behind, behind + ANCHOR_REACH);
    if (newest && newest->sequence >= journal->anchor &&
        newest->sequence < journal->anchor + ANCHOR_REACH - 3 * MOST_COMMIT_PAGES) /* Rule 15 */
      return newest;
  }
  journal->lacks_anchor = true;
  return scan(recovery, 0, layout->ring_pages);
}

/* Whether every page of a page's commit is there, and whether any was mirrored. */
static bool commit_is_whole(const struct recovery *recovery, const struct page_header *member,
                            bool *mirrored) {
  bool whole = true;
  *mirrored = false;
  for (uint16_t index = 0; index < member->pages; index++) {
    const struct sighting *seen = sighting_of(recovery, member->sequence - member->index + index);
    if (seen && seen->header.epoch == member->epoch && seen->header.index == index &&
        seen->header.pages == member->pages)
      *mirrored |= seen->copies >> 1;
    else
      whole = false;
  }
  return whole;
}

/* A crash tears at most one copy of a page, so garbage in both means damage. The exception is a
 * crash that tore copy A while copy B had damaged remains from an earlier lap of the ring. Their
 * old sequence number shows that. */
static bool is_garbage_in_both(const struct recovery *recovery, uint64_t sequence) {
  const struct sighting *seen = place_of(recovery, sequence);
  return seen->garbled == BOTH_COPIES &&
         !(seen->ruin_is_legible && seen->ruined_sequence < sequence);
}

/* Whether commits that had synced lie, damaged, beyond what looks like the last page. Starting
 * without them would silently undo flushed writes. Only synced pages are mirrored, so the remains
 * of one in copy B are proof. Losing a single empty commit is harmless, and does not count. */
static bool lost_its_end(const struct recovery *recovery) {
  uint64_t last = recovery->last.sequence;
  if (is_garbage_in_both(recovery, last + 1) && is_garbage_in_both(recovery, last + 2))
    return true;
  /* Further on, a long ring may still hold what the SSD had before `format`. */
  uint32_t reach = ring_is_short(&recovery->layout) ? recovery->scan_count : ANCHOR_REACH / 2;
  for (uint32_t i = 1; i <= reach; i++) {
    const struct sighting *seen = place_of(recovery, last + i);
    if (!seen->copies && seen->ruined_sequence == last + i && (i > 1 || seen->ruin_has_changes))
      return true;
  }
  return false;
}

/* Copy B lags, so it matters only where copy A is damaged. */
static bool may_hide_a_commit(const struct sighting *seen) {
  return seen->unreadable & 1 || (seen->unreadable && seen->garbled & 1);
}

/* A draft of any later page than the next shows that pages are missing. One that cannot be read
 * may hold flushed writes, unless the cache was stopped, or the first place shows that the next
 * page has had no draft. */
static int find_draft(struct recovery *recovery, struct error *error) {
  const struct layout *layout = &recovery->layout;
  struct page_header next = {.epoch = recovery->last.epoch,
                             .sequence = recovery->last.sequence + 1};
  bool has_none = recovery->last.is_last;
  for (int copy = 0; copy < JOURNAL_COPIES && layout->version > 1; copy++) {
    struct page_header header;
    int result = read_pages(recovery, recovery->buffer, 1, draft_offset(layout, copy));
    if (result && !has_none)
      return scan_unreadable(recovery, result, error);
    if (result || !page_verify(layout, recovery->buffer, &header))
      continue;
    if (is_newer(&next, &header)) {
      has_none = true;
      continue;
    }
    if (is_newer(&header, &next))
      return scan_damaged(recovery, next.sequence, error);
    if (header.draft > recovery->draft_header.draft) {
      recovery->draft_header = header;
      memcpy(recovery->draft, recovery->buffer, PAGE_BYTES);
      recovery->sealed = false; /* Rule 5 */
    }
  }
  return 0;
}

int scan_find_end(struct recovery *recovery, struct error *error) {
  struct store *store = recovery->store;
  const struct page_header *newest = find_newest(recovery);
  if (!newest)
    return recovery->ring[0].unreadable ? scan_unreadable(recovery, -EIO, error)
                                        : scan_damaged(recovery, 0, error);
  store->journal.epoch = newest->epoch + 1; /* Rule 6 */

  uint64_t start = newest->sequence - newest->index;
  if (commit_is_whole(recovery, newest, &recovery->sealed)) {
    recovery->last = sighting_of(recovery, start + newest->pages - 1)->header;
  } else {
    const struct sighting *before = start ? sighting_of(recovery, start - 1) : NULL;
    if (recovery->sealed || !before || before->header.index + 1 != before->header.pages ||
        !commit_is_whole(recovery, &before->header, &recovery->sealed))
      return scan_damaged(recovery, start, error); /* Rule 5 */
    /* A torn commit proves that the one before it had synced, unless it is the first of a new
     * epoch. That one carries the corrections for an unsealed commit, and without them the data
     * must be verified again. */
    recovery->sealed |= before->header.epoch == newest->epoch;
    recovery->last = before->header;
    log_line(&store->common->logger, LOG_NOTE, "the last commit on %s was torn, and is left out",
             store->ssd->name);
  }
  const struct page_header *last = &recovery->last;
  if (lost_its_end(recovery))
    return scan_damaged(recovery, last->sequence + 1, error); /* Rule 5 */
  /* Epoch 0 is a checkpoint. In a conversion it has one copy for a while, and all its pages count.
   */
  if (recovery->layout.version > 1 && !last->epoch && !last->is_last)
    return scan_damaged(recovery, last->sequence + 1, error); /* Rule 16 */
  for (uint32_t i = 1; i <= recovery->layout.commit_pages; i++)
    if (may_hide_a_commit(place_of(recovery, last->sequence + i)))
      return scan_unreadable(recovery, -EIO, error);
  recovery->first = last->sequence - max_u64(last->history, last->index);
  if (recovery->scan_count < recovery->layout.ring_pages) {
    store->journal.unverified = recovery->first;
    store->journal.unverified_end = store->journal.anchor;
  }
  return find_draft(recovery, error);
}

static bool is_page(const struct recovery *recovery, const uint8_t *page, uint64_t sequence,
                    struct page_header *header) {
  return page_verify(&recovery->layout, page, header) && header->sequence == sequence &&
         !header->draft;
}

/* Pages outside the scan are read once, from copy A. Copy B is asked only for those that fail, and
 * they are noted for repair. */
static int read_unscanned(struct recovery *recovery, uint64_t sequence, uint32_t count) {
  const struct layout *layout = &recovery->layout;
  bool failed = read_pages(recovery, recovery->buffer, count, page_offset(layout, 0, sequence));
  for (uint64_t at = sequence; at < sequence + count; at++) {
    uint8_t *page = recovery->buffer + (at - sequence) * PAGE_BYTES;
    struct page_header header;
    int result = failed ? read_pages(recovery, page, 1, page_offset(layout, 0, at)) : 0;
    if (!result && is_page(recovery, page, at, &header))
      continue;
    int second_result = read_pages(recovery, page, 1, page_offset(layout, 1, at));
    if (second_result || !is_page(recovery, page, at, &header))
      return result ? result : second_result ? second_result : -EBADMSG;
    *place_of(recovery, at) = (struct sighting){.header = header, .copies = 2};
  }
  return 0;
}

int scan_read_run(struct recovery *recovery, uint64_t sequence, uint32_t *count) {
  const struct layout *layout = &recovery->layout;
  const struct sighting *first = sighting_of(recovery, sequence);
  uint64_t most = min_u64(min_u64(PAGES_AT_ONCE, recovery->last.sequence + 1 - sequence),
                          layout->ring_pages - sequence % layout->ring_pages);
  for (*count = 1; *count < most; ++*count) {
    const struct sighting *next = sighting_of(recovery, sequence + *count);
    if (first ? !next || next->copies != first->copies : was_scanned(recovery, sequence + *count))
      break;
  }
  if (!first)
    return was_scanned(recovery, sequence) ? -EBADMSG : read_unscanned(recovery, sequence, *count);
  int result = read_pages(recovery, recovery->buffer, *count,
                          page_offset(layout, first->copies & 1 ? 0 : 1, sequence));
  for (uint32_t i = 0; i < *count && !result; i++) {
    struct page_header header;
    if (!is_page(recovery, recovery->buffer + (size_t)i * PAGE_BYTES, sequence + i, &header) ||
        header.epoch != first[i].header.epoch || header.changes != first[i].header.changes)
      result = -EIO; /* it read differently a moment ago */
  }
  return result;
}
