/* Group commit. One commit is under way at a time, so each seals the one before it.
 *
 * A page of the ring is written twice, and a client that flushes after every write would spend a
 * page on each few changes. So while the changes fit one page, a commit is only a draft of that
 * page: it is written once, beside the ring, and repeats the changes of the draft before it. */
#include "core/engine/store/private.h"

static uint8_t *buffered_page(const struct journal *journal, uint32_t index) {
  return journal->pages + (size_t)index * PAGE_BYTES;
}

static int write_batch(struct store *store, struct io *batch, size_t count) {
  unlock(store->common);
  int result = device_write_batch(store->ssd, batch, count);
  lock(store->common);
  if (result)
    return health_write_failed(store, result, false);
  store->common->counters.ssd_write_bytes += batch_bytes(batch, count);
  store->journal.needs_sync = true;
  return 0;
}

static void add_pages(const struct store *store, int copy, uint32_t first, uint32_t count,
                      struct io *batch, size_t *transfers) {
  const struct journal *journal = &store->journal;
  for (uint32_t index = first; index < first + count; index++)
    batch_add(
        batch, transfers, buffered_page(journal, index),
        page_offset(store->layout, copy, journal->next_sequence - journal->unmirrored + index),
        PAGE_BYTES);
}

static int sync_ssd(struct store *store) {
  unlock(store->common);
  int result = device_sync(store->ssd);
  lock(store->common);
  if (result)
    return health_write_failed(store, result, true);
  store->journal.needs_sync = false;
  return store->common->ssd_failed ? -EIO : 0;
}

/* The anchors tell recovery where in a long ring to look for the end. Recovery takes garbage past
 * the end for damage, and a new ring is full of what the SSD held before. So on the first lap the
 * pages within an anchor's reach are blanked. The buffer is free, as all pages are mirrored. */
static int move_anchor(struct store *store) {
  struct journal *journal = &store->journal;
  const struct layout *layout = store->layout;
  uint64_t anchor = journal->next_sequence - 1;
  if (ring_is_short(layout) || (anchor < journal->anchor + ANCHOR_STEP && !journal->lacks_anchor))
    return 0;
  uint32_t room = journal_buffer_pages(layout);
  memset(journal->pages, 0, (size_t)room * PAGE_BYTES);
  struct io batch[JOURNAL_COPIES];
  int result = 0;
  uint64_t end = min_u64(anchor + ANCHOR_REACH, layout->ring_pages);
  for (uint64_t at = max_u64(journal->anchor + ANCHOR_REACH, anchor + 1); at < end && !result;
       at += room) {
    for (int copy = 0; copy < JOURNAL_COPIES; copy++)
      batch[copy] = (struct io){journal->pages, page_offset(layout, copy, at),
                                (uint32_t)min_u64(room, end - at) * PAGE_BYTES, 0};
    result = write_batch(store, batch, JOURNAL_COPIES); /* Rule 15 */
  }
  /* A start trusts the blanks ahead of an anchor, and the mirror behind it. */
  if (!result)
    result = sync_ssd(store); /* Rule 15 */
  anchor_put(layout, journal->pages, anchor);
  for (int copy = 0; copy < JOURNAL_COPIES; copy++)
    batch[copy] = (struct io){journal->pages, anchor_offset(layout, copy), PAGE_BYTES, 0};
  if (result || (result = write_batch(store, batch, JOURNAL_COPIES)))
    return result;
  journal->anchor = anchor;
  journal->lacks_anchor = false;
  return 0;
}

/* Only commits that have synced are copied, so recovery can take a page in copy B as sealed. */
static int mirror(struct store *store) {
  struct journal *journal = &store->journal;
  struct io batch[2]; /* the ring wraps at most once */
  size_t transfers = 0;
  add_pages(store, 1, 0, journal->unmirrored, batch, &transfers);
  int result = transfers ? write_batch(store, batch, transfers) : 0;
  if (result)
    return result;
  journal->unmirrored = 0;
  return move_anchor(store);
}

void journal_put_slice(const struct layout *layout, const struct map *map,
                       const struct page_header *header, uint8_t *page) {
  for (uint32_t index = 0; index < layout->table_entries; index++) {
    struct entry entry = map_logged_entry(map, header->slice * layout->table_entries + index);
    page_put_entry(page, index, &entry);
  }
}

/* Each page carries the next slice of the slots that have been used, lap after lap. To know them
 * all, recovery needs the pages of this lap, and those of the last one whose slices this lap has
 * not reached yet. */
static void take_next_slice(struct store *store, struct page_header *header) {
  struct journal *journal = &store->journal;
  uint64_t covered = ((uint64_t)journal->slice + 1) * store->layout->table_entries;
  if (covered >= map_totals(store->map)->end) {
    journal->history = journal->slice;
    journal->slice = 0;
  } else {
    journal->history = (uint32_t)max_u64(journal->history, ++journal->slice);
  }
  header->slice = journal->slice;
  header->history = journal->history;
}

static void build_page(struct store *store, uint32_t index) {
  struct journal *journal = &store->journal;
  const struct layout *layout = store->layout;
  uint8_t *page = memset(buffered_page(journal, journal->unmirrored + index), 0, PAGE_BYTES);
  uint32_t first = index * page_most_changes(layout);
  struct page_header header = {
      .sequence = journal->next_sequence + index,
      .epoch = journal->epoch,
      .index = (uint16_t)index,
      .pages = (uint16_t)journal->submitted,
      .changes = (uint16_t)min_u64(journal->change_count - first, page_most_changes(layout)),
      .drafted = (uint16_t)(index ? 0 : journal->drafted),
      .draft = journal->is_draft ? journal->drafts + 1 : 0,
      .is_last = journal->is_closing,
  };
  for (uint32_t i = 0; i < header.changes; i++)
    page_put_change(layout, page, i, &journal->changes[first + i]);
  if (!journal->is_draft) {
    take_next_slice(store, &header);
    journal_put_slice(layout, store->map, &header, page);
  }
  page_finish(layout, page, &header, &store->samples);
}

/* Builds a commit from as many changes as fit. */
static void cut(struct store *store, bool may_draft) {
  struct journal *journal = &store->journal;
  const struct map_totals *totals = map_totals(store->map);
  uint32_t *count = &journal->change_count, logged = 1;
  for (*count = journal->drafted; totals->changed && logged; *count += logged)
    logged = map_log_tile(store->map, journal_most_changes(store->layout) - *count,
                          journal->changes + *count);
  journal->backlog = totals->changed;
  journal->submitted = (uint32_t)max_u64(1, divide_up(*count, page_most_changes(store->layout)));
  journal->is_draft =
      may_draft && !journal->is_closing && journal->submitted == 1 && !journal->backlog;
  for (uint32_t index = 0; index < journal->submitted; index++)
    build_page(store, index);
  packing_submit(store, may_draft);
  store->submitted_flux = store->samples.in_flux;
  journal->unsealed = *count || store->samples_changed || journal->drafts || journal->is_draft;
  store->samples_changed = false;
}

static void settle(struct store *store) {
  struct journal *journal = &store->journal;
  for (uint32_t i = journal->drafted; i < journal->change_count; i++)
    map_settle(store->map, journal->changes[i].slot);
  packing_settle(store);
  store->durable_flux = store->submitted_flux & store->samples.in_flux;
  journal->drafted = journal->is_draft ? journal->change_count : 0;
  journal->drafts = journal->is_draft ? journal->drafts + 1 : 0;
  if (!journal->is_draft) {
    journal->next_sequence += journal->submitted;
    journal->unmirrored += journal->submitted;
  }
  journal->submitted = 0;
  store->common->counters.commits++;
  if (map_emptied_segments(store->map)->count && !store->ssd->is_preallocated)
    condition_broadcast(&store->common->space_wanted);
}

/* After ENOSPC the commit stays submitted, and the next attempt writes the same pages. The drafts
 * take turns in two places, so that a torn one leaves the one before it whole. */
static int submit(struct store *store) {
  struct journal *journal = &store->journal;
  struct io batch[PACKED_PAGES + 2];
  size_t transfers = 0;
  packing_add_transfers(store, batch, &transfers);
  if (journal->is_draft)
    batch[transfers++] =
        (struct io){buffered_page(journal, journal->unmirrored),
                    draft_offset(store->layout, journal->drafts % JOURNAL_COPIES), /* Rule 13 */
                    PAGE_BYTES, 0};
  else
    add_pages(store, 0, journal->unmirrored, journal->submitted, batch, &transfers);
  int result = write_batch(store, batch, transfers);
  if (!result)
    result = sync_ssd(store); /* Rule 11 */
  if (!result)
    settle(store);
  return result;
}

static int commit_once(struct store *store, bool may_draft) {
  struct journal *journal = &store->journal;
  if (journal->unmirrored + store->layout->commit_pages > journal_buffer_pages(store->layout)) {
    int result = mirror(store);
    if (result)
      return result;
  }
  cut(store, may_draft);
  return submit(store);
}

static bool has_changes(const struct store *store) {
  return map_totals(store->map)->changed || store->samples_changed || store->packing.count;
}

enum pass { PASS_QUICK, PASS_SEALING, PASS_FORCED };

/* Commits until one cut has taken every change. The caller has set `busy`. */
static int run_pass(struct store *store, enum pass kind) {
  struct journal *journal = &store->journal;
  assert(journal->busy);
  uint64_t pass = ++journal->passes_begun;
  int result = journal->submitted ? submit(store) : 0;
  bool more =
      has_changes(store) || kind == PASS_FORCED || (kind == PASS_SEALING && journal->unsealed);
  for (; more && !result; more = journal->backlog)
    result = commit_once(store, kind == PASS_QUICK);
  journal->backlog = false;
  if (!result)
    journal->passes_done = pass;
  return result;
}

static int leave(struct store *store, int result) {
  store->journal.busy = false;
  condition_broadcast(&store->common->progress);
  return result;
}

int store_commit(struct store *store) {
  struct journal *journal = &store->journal;
  assert_locked(store->common);
  /* Any pass that begins from now on will do, whoever runs it. */
  uint64_t needed = journal->passes_begun + 1;
  while (journal->busy && journal->passes_done < needed)
    await_progress(store->common);
  if (journal->passes_done >= needed || !store->ssd)
    return 0;
  if (store->common->ssd_failed)
    return -EIO;
  journal->busy = true;
  return leave(store, run_pass(store, PASS_QUICK));
}

void journal_resume(struct store *store, const struct page_header *last) {
  store->journal.next_sequence = last->sequence + 1;
  store->journal.slice = last->slice;
  store->journal.history = last->history;
}

/* This is never a draft, which would overwrite one that recovery may need again. */
int journal_open_epoch(struct store *store) {
  store->journal.busy = true;
  return leave(store, run_pass(store, PASS_FORCED));
}

static int seal(struct store *store, bool is_closing) {
  struct journal *journal = &store->journal;
  while (journal->busy)
    await_progress(store->common);
  if (store->common->ssd_failed)
    return -EIO;
  journal->busy = true;
  journal->is_closing = is_closing;
  int result = run_pass(store, is_closing ? PASS_FORCED : PASS_SEALING);
  if (!result)
    result = mirror(store);
  if (!result && journal->needs_sync)
    result = sync_ssd(store);
  return leave(store, result);
}

int store_seal(struct store *store) {
  return seal(store, false);
}

/* The first commits what is left, and the second seals that. */
int store_close(struct store *store) {
  int result = seal(store, false);
  return result ? result : seal(store, true);
}

bool store_is_piling_up(const struct store *store) {
  const struct map_totals *totals = map_totals(store->map);
  return totals->changed >= journal_most_changes(store->layout) / 2 ||
         (totals->retired && totals->free < store->layout->spare_slots / 2) ||
         store->packing.count >= PACKED_PAGES / 2;
}

void store_nudge(struct store *store) {
  if (!store->journal.busy && store_is_piling_up(store))
    condition_broadcast(&store->common->commit_wanted);
}

const struct samples *store_samples(const struct store *store) {
  return &store->samples;
}

/* A hash changes only when its region leaves flux, so comparing `in_flux` notices that too. */
void store_set_samples(struct store *store, const struct samples *samples, uint32_t outdated) {
  assert_locked(store->common);
  store->samples_changed |= outdated || samples->in_flux != store->samples.in_flux;
  store->samples = *samples;
  store->durable_flux &= samples->in_flux & ~outdated;
  store->submitted_flux &= ~outdated;
}

uint32_t store_durable_flux(const struct store *store) {
  return store->durable_flux;
}
