/* Writes one batch of dirty blocks back. It takes no range lock, so hits on those blocks go on. */
#include "core/engine/cleaner/private.h"

#define LOADED_AT_ONCE (256 * KIB) /* a hit never queues behind more than this on the SSD */
#define RETRIED_AT_ONCE (64 * KIB) /* so that a bad sector keeps few good ones dirty */
#define WRITES_AT_ONCE 32
#define LONGEST_YIELD (100 * MILLISECOND)

/* The blocks that one flusher is writing back. No one else may change them on the HDD. */
struct claim {
  const struct piece *pieces; /* in ascending order */
  uint32_t count;
  struct claim *next;
};

static bool claim_overlaps(const struct claim *claim, struct span span) {
  uint32_t low = 0, high = claim->count;
  while (low < high) {
    uint32_t middle = (low + high) / 2;
    if (claim->pieces[middle].block < span.first)
      low = middle + 1;
    else
      high = middle;
  }
  return low < claim->count && claim->pieces[low].block < span.end;
}

static bool is_claimed(const struct cleaner *cleaner, struct span span) {
  for (const struct claim *claim = cleaner->claims; claim; claim = claim->next)
    if (claim_overlaps(claim, span))
      return true;
  return false;
}

void cleaner_await_claims(struct cleaner *cleaner, struct span span) {
  assert_locked(cleaner->common);
  while (is_claimed(cleaner, span))
    await_progress(cleaner->common);
}

bool clean_may_take(const struct cleaner *cleaner, slot_no slot) {
  struct entry entry = map_entry(cleaner->map, slot);
  block_no block = entry_block(entry);
  return !entry.damaged && !entry.withdrawn && !is_claimed(cleaner, span_of_block(block)) &&
         !ranges_write_hdd(&cleaner->common->ranges, block); /* Rule 10 */
}

/* Whether the piece's version is still the block's current one. A write retires the entry, which
 * clears `cleaning`. Nobody can set that again for this block while it is claimed. */
static bool is_current(const struct cleaner *cleaner, const struct piece *piece) {
  struct entry entry = map_entry(cleaner->map, piece->slot);
  return entry.cleaning && entry_block(entry) == piece->block;
}

static int commit_versions(struct cleaner *cleaner, const struct piece *pieces, uint32_t count) {
  bool committed = true;
  for (const struct piece *piece = pieces; piece < pieces + count; piece++)
    committed &= !piece->dirty || map_entry(cleaner->map, piece->slot).stable == STATE_DIRTY;
  int result = committed ? 0 : store_commit(cleaner->store); /* Rule 2 */
  /* A failed SSD cannot commit, but the dirty data that it still gives is worth rescuing. The
   * volume's marker then protects what the commit would have. */
  return cleaner->common->ssd_failed ? 0 : result;
}

/* Sets `use_hdd` on the pieces that are fit to be written. */
static void load(struct cleaner *cleaner, struct workspace *workspace, uint32_t count) {
  uint32_t at_once = (uint32_t)(LOADED_AT_ONCE / cleaner->common->block_size);
  for (uint32_t first = 0; first < count; first += at_once) {
    struct piece *pieces = workspace->pieces + first;
    uint32_t part = (uint32_t)min_u64(at_once, count - first);
    for (struct piece *piece = pieces; piece < pieces + part; piece++)
      piece->load = is_current(cleaner, piece);
    store_load(cleaner->store, workspace, pieces, part);
    for (struct piece *piece = pieces; piece < pieces + part; piece++)
      if (is_current(cleaner, piece) && !(piece->dirty && store_is_lost(cleaner->store, piece)))
        piece->use_hdd = piece->intact;
  }
}

static void yield_to_clients(struct cleaner *cleaner) {
  uint64_t deadline = clock_now() + LONGEST_YIELD;
  while (volume_view(cleaner->volume)->clients && !cleaner->waiting && !cleaner->common->stopping &&
         clock_now() < deadline)
    volume_await_clients(cleaner->volume, deadline);
}

struct group {
  struct io batch[WRITES_AT_ONCE];
  size_t count;
  int failure;
};

static void write_group(struct cleaner *cleaner, struct workspace *workspace, struct group *group) {
  yield_to_clients(cleaner);
  int result = volume_write(cleaner->volume, group->batch, group->count, BY_FLUSHER);
  for (const struct io *io = group->batch; io < group->batch + group->count; io++) {
    size_t start = (size_t)((uint8_t *)io->buffer - workspace->data);
    for (size_t i = start / cleaner->common->block_size;
         io->result && i < divide_up(start + io->length, cleaner->common->block_size); i++)
      workspace->pieces[i].use_hdd = false;
  }
  group->failure = result ? result : group->failure;
  group->count = 0;
}

/* Clears `use_hdd` on the pieces that did not get there. */
static int write_out(struct cleaner *cleaner, struct workspace *workspace, uint32_t count) {
  struct group group = {.count = 0};
  for (struct piece *piece = workspace->pieces; piece < workspace->pieces + count; piece++) {
    piece->use_hdd &= !cleaner->common->stopping;
    unit_mask units = piece->use_hdd ? piece->valid : 0;
    for (uint32_t start, length; units_take_run(cleaner->common, &units, &start, &length);) {
      uint64_t offset = piece->block * cleaner->common->block_size + start;
      struct io *last = group.count ? &group.batch[group.count - 1] : NULL;
      bool splits = cleaner->retry_delay && offset % RETRIED_AT_ONCE == 0;
      if (last && last->offset + last->length == offset && !splits) {
        last->length += length;
        continue;
      }
      if (group.count == WRITES_AT_ONCE)
        write_group(cleaner, workspace, &group);
      group.batch[group.count++] =
          (struct io){piece_data(cleaner->common, workspace, piece) + start, offset, length, 0};
    }
  }
  if (group.count)
    write_group(cleaner, workspace, &group);
  return group.failure;
}

static void end_claim(struct cleaner *cleaner, const struct claim *claim) {
  struct claim **link = &cleaner->claims;
  while (*link != claim)
    link = &(*link)->next;
  *link = claim->next;
  condition_broadcast(&cleaner->common->progress);
}

int clean_pieces(struct cleaner *cleaner, struct workspace *workspace, uint32_t count,
                 uint32_t *cleaned) {
  struct piece *pieces = workspace->pieces;
  struct claim claim = {pieces, count, cleaner->claims};
  cleaner->claims = &claim;
  for (struct piece *piece = pieces; piece < pieces + count; piece++)
    map_mark_cleaning(cleaner->map, piece->slot, true);

  bool durable = false;
  int result = commit_versions(cleaner, pieces, count);
  if (!result) {
    load(cleaner, workspace, count);
    uint64_t failed_syncs = volume_view(cleaner->volume)->failed_syncs;
    result = write_out(cleaner, workspace, count);
    int sync_result = volume_sync_since(cleaner->volume, failed_syncs); /* Rule 3 */
    durable = !sync_result;
    result = result ? result : sync_result;
  }

  *cleaned = 0;
  for (struct piece *piece = pieces; piece < pieces + count; piece++) {
    if (!is_current(cleaner, piece)) /* Rule 4 */
      continue;
    map_mark_cleaning(cleaner->map, piece->slot, false);
    if (durable && piece->use_hdd && piece->dirty) {
      residency_mark_clean(cleaner->residency, piece->slot);
      ++*cleaned;
    }
  }
  cleaner->common->counters.cleaned_blocks += *cleaned;
  end_claim(cleaner, &claim);
  if (!*cleaned)
    return result;

  /* Until this commit, a crash would bring the blocks back dirty. */
  cleaner->unrecorded += *cleaned;
  int commit_result = store_commit(cleaner->store);
  cleaner->unrecorded -= *cleaned;
  return result || cleaner->common->ssd_failed ? result : commit_result;
}

static int try_span(struct cleaner *cleaner, struct workspace *workspace, struct span span) {
  uint32_t count, cleaned;
  for (;; await_progress(cleaner->common)) {
    count = 0;
    for (block_no block = span.first; block < span.end; block++) {
      workspace->pieces[count] = map_piece(cleaner->map, block, map_find(cleaner->map, block));
      count += workspace->pieces[count].dirty;
    }
    if (!count)
      return 0;
    if (!is_claimed(cleaner, span))
      break;
  }
  int result = clean_pieces(cleaner, workspace, count, &cleaned);
  return !result && cleaned < count ? -EIO : result;
}

int cleaner_clean_span(struct cleaner *cleaner, struct workspace *workspace, struct span span) {
  int result = try_span(cleaner, workspace, span);
  for (int attempt = 1;
       result && volume_view(cleaner->volume)->is_remote && attempt < REMOTE_ATTEMPTS; attempt++)
    result = try_span(cleaner, workspace, span);
  return result;
}
