/* Verifies the pages of copy B that the start had no need to read. Damage there would otherwise be
 * found only when copy A failed too. */
#include "core/engine/store/recovery.h"

static bool transfer_pages(struct store *store, bool write, uint8_t *buffer, uint32_t pages,
                           int copy, uint64_t sequence) {
  return !scan_transfer(store, write, buffer, pages, page_offset(store->layout, copy, sequence));
}

static bool is_whole(const struct store *store, const uint8_t *page, uint64_t sequence) {
  struct page_header header;
  return page_verify(store->layout, page, &header) && header.sequence == sequence;
}

/* If the repair fails, or is lost in a crash, the next start's patrol finds the page again. */
static void mend(struct store *store, uint8_t *page, uint64_t sequence, bool may_repair) {
  store->common->counters.metadata_repairs++;
  if (may_repair && transfer_pages(store, false, page, 1, 0, sequence) &&
      is_whole(store, page, sequence))
    store->journal.needs_sync |= transfer_pages(store, true, page, 1, 1, sequence);
}

/* It keeps commits out, so that the ring stands still, and uses the part of their buffer that is
 * free. */
bool store_patrol(struct store *store, bool may_repair) {
  struct journal *journal = &store->journal;
  while (journal->busy && journal->unverified < journal->unverified_end)
    await_progress(store->common);
  uint64_t needed_pages = (uint64_t)journal->history + store->layout->commit_pages;
  uint64_t first = max_u64(journal->unverified,
                           journal->next_sequence - min_u64(journal->next_sequence, needed_pages));
  uint32_t used = journal->unmirrored + journal->submitted;
  if (first >= journal->unverified_end || (may_repair && store->common->ssd_failed))
    return false;
  uint32_t count = (uint32_t)min_u64(
      min_u64(journal_buffer_pages(store->layout) - used, journal->unverified_end - first),
      store->layout->ring_pages - first % store->layout->ring_pages);
  uint8_t *buffer = journal->pages + (size_t)used * PAGE_BYTES;
  journal->busy = true;
  bool is_read = count && transfer_pages(store, false, buffer, count, 1, first);
  for (uint64_t at = first; at < first + count; at++) {
    uint8_t *page = buffer + (at - first) * PAGE_BYTES;
    if (!(is_read || transfer_pages(store, false, page, 1, 1, at)) || !is_whole(store, page, at))
      mend(store, page, at, may_repair);
  }
  journal->unverified = first + count;
  journal->busy = false;
  condition_broadcast(&store->common->progress);
  return count;
}
