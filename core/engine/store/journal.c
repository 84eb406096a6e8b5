/* Group commit. One commit is under way at a time, so each seals the one before it. */
#include "core/engine/store/private.h"

static uint32_t buffer_pages(const struct layout *layout) {
  return UNMIRRORED_COMMITS * layout->commit_pages;
}

static uint32_t most_changes(const struct layout *layout) {
  return layout->commit_pages * PAGE_CHANGES;
}

size_t store_memory(const struct layout *layout) {
  return sizeof(struct store) + (size_t)buffer_pages(layout) * PAGE_BYTES +
         most_changes(layout) * sizeof(slot_no);
}

struct store *store_create(struct common *common, struct map *map, struct device *ssd,
                           const struct layout *layout) {
  struct store *store = malloc(sizeof *store);
  if (!store)
    return NULL;
  *store = (struct store){.common = common, .map = map, .ssd = ssd, .layout = *layout};
  store->journal.pages = aligned_alloc(PAGE_BYTES, (size_t)buffer_pages(layout) * PAGE_BYTES);
  store->journal.slots = malloc(most_changes(layout) * sizeof(slot_no));
  if (!ssd || (store->journal.pages && store->journal.slots))
    return store;
  store_free(store);
  return NULL;
}

void store_free(struct store *store) {
  free(store->journal.pages);
  free(store->journal.slots);
  free(store);
}

static uint8_t *buffered_page(const struct journal *journal, uint32_t index) {
  return journal->pages + (size_t)index * PAGE_BYTES;
}

static int write_pages(struct store *store, int copy, uint32_t first, uint32_t count) {
  struct journal *journal = &store->journal;
  uint64_t sequence = journal->next_sequence - journal->unmirrored + first;
  struct io batch[2]; /* the ring wraps at most once */
  size_t transfers = 0;
  for (uint32_t i = 0; i < count; i++)
    batch_add(batch, &transfers, buffered_page(journal, first + i),
              page_offset(&store->layout, copy, sequence + i), PAGE_BYTES);
  unlock(store->common);
  int result = device_write_batch(store->ssd, batch, transfers);
  lock(store->common);
  if (result)
    return health_write_failed(store, result, false);
  store->common->counters.ssd_write_bytes += (uint64_t)count * PAGE_BYTES;
  journal->needs_sync = true;
  return 0;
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

/* Only commits that have synced are copied, so recovery can take a page in copy B as sealed. */
static int mirror(struct store *store) {
  struct journal *journal = &store->journal;
  int result = journal->unmirrored ? write_pages(store, 1, 0, journal->unmirrored) : 0;
  if (!result)
    journal->unmirrored = 0;
  return result;
}

/* All versions of a block change in one commit. Otherwise a crash between two commits could leave
 * the block with two versions, or with none. */
static bool log_block(struct store *store, block_no block) {
  struct journal *journal = &store->journal;
  struct map *map = store->map;
  uint32_t versions = 0;
  FOR_EACH_VERSION (slot, map, block)
    versions += slot_set_has(map_changed(map), slot);
  if (journal->slot_count + versions > most_changes(&store->layout))
    return false;
  FOR_EACH_VERSION (slot, map, block) {
    if (!slot_set_has(map_changed(map), slot))
      continue;
    struct record record = map_log(map, slot);
    uint32_t index = journal->slot_count++;
    uint8_t *page = buffered_page(journal, journal->unmirrored + index / PAGE_CHANGES);
    if (index % PAGE_CHANGES == 0)
      memset(page, 0, PAGE_BYTES);
    page_put_change(page, index % PAGE_CHANGES, slot, &record);
    journal->slots[index] = slot;
  }
  return true;
}

static void finish_page(struct store *store, uint32_t index) {
  struct journal *journal = &store->journal;
  uint8_t *page = buffered_page(journal, journal->unmirrored + index);
  struct page_header header = {
      .sequence = journal->next_sequence + index,
      .epoch = journal->epoch,
      .index = (uint16_t)index,
      .pages = (uint16_t)journal->submitted,
      .changes = (uint16_t)min_u64(journal->slot_count - index * PAGE_CHANGES, PAGE_CHANGES),
  };
  slot_no first = page_first_slot(&store->layout, header.sequence);
  for (uint32_t i = 0; i < PAGE_TABLE_ENTRIES && first + i < store->layout.slots; i++) {
    struct record record = map_logged_record(store->map, first + i);
    page_put_entry(page, i, &record);
  }
  page_finish(page, &header, &store->samples, store->layout.id);
}

/* Builds a commit from as many changes as fit. */
static void cut(struct store *store) {
  struct journal *journal = &store->journal;
  journal->slot_count = 0;
  FOR_EACH_SLOT (slot, map_changed(store->map))
    if (!log_block(store, entry_block(map_entry(store->map, slot))))
      break;
  if (!journal->slot_count)
    memset(buffered_page(journal, journal->unmirrored), 0, PAGE_BYTES);
  journal->submitted = (uint32_t)max_u64(1, divide_up(journal->slot_count, PAGE_CHANGES));
  for (uint32_t index = 0; index < journal->submitted; index++)
    finish_page(store, index);
  store->submitted_flux = store->samples.in_flux;
  journal->unsealed = journal->slot_count || store->samples_changed;
  journal->backlog = map_counts(store->map).changed;
  store->samples_changed = false;
}

/* After ENOSPC the commit stays submitted, and the next attempt writes the same pages. */
static int submit(struct store *store) {
  struct journal *journal = &store->journal;
  int result = write_pages(store, 0, journal->unmirrored, journal->submitted);
  if (!result)
    result = sync_ssd(store); /* Rule 11 */
  if (result)
    return result;
  for (uint32_t i = 0; i < journal->slot_count; i++)
    map_settle(store->map, journal->slots[i]);
  store->durable_flux = store->submitted_flux & store->samples.in_flux;
  journal->next_sequence += journal->submitted;
  journal->unmirrored += journal->submitted;
  journal->submitted = 0;
  store->common->counters.commits++;
  return 0;
}

static int commit_once(struct store *store) {
  struct journal *journal = &store->journal;
  if (journal->unmirrored + store->layout.commit_pages > buffer_pages(&store->layout)) {
    int result = mirror(store);
    if (result)
      return result;
  }
  cut(store);
  return submit(store);
}

static bool has_changes(const struct store *store) {
  return map_counts(store->map).changed || store->samples_changed;
}

/* Commits until one cut has taken every change. The caller has set `busy`. */
static int run_pass(struct store *store, bool even_if_empty) {
  struct journal *journal = &store->journal;
  assert(journal->busy);
  uint64_t pass = ++journal->passes_begun;
  int result = journal->submitted ? submit(store) : 0;
  for (bool more = even_if_empty || has_changes(store); more && !result; more = journal->backlog)
    result = commit_once(store);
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
  return leave(store, run_pass(store, false));
}

int journal_open_epoch(struct store *store) {
  store->journal.busy = true;
  return leave(store, run_pass(store, true));
}

int store_seal(struct store *store) {
  struct journal *journal = &store->journal;
  while (journal->busy)
    await_progress(store->common);
  if (store->common->ssd_failed)
    return -EIO;
  journal->busy = true;
  int result = run_pass(store, journal->unsealed);
  if (!result)
    result = mirror(store);
  if (!result && journal->needs_sync)
    result = sync_ssd(store);
  return leave(store, result);
}

bool store_is_piling_up(const struct store *store) {
  struct map_counts counts = map_counts(store->map);
  return counts.changed >= most_changes(&store->layout) / 2 ||
         (counts.retired && counts.free < store->layout.spare_slots / 2);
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
