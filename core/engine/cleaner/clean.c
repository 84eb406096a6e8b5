/* Writes one batch of dirty data back. It takes no range lock, so hits on that data go on. */
#include "core/engine/cleaner/private.h"

#define LOADED_AT_ONCE (256 * KIB) /* a hit never queues behind more than this on the SSD */
#define WRITES_AT_ONCE 32
#define LONGEST_YIELD (100 * MILLISECOND)

/* The tiles that one flusher is writing back. No one else may change them on the HDD. */
struct claim {
  const struct part *parts; /* in ascending order */
  uint32_t count;
  struct claim *next;
};

static bool claim_overlaps(const struct claim *claim, struct span span) {
  uint32_t low = 0, high = claim->count;
  while (low < high) {
    uint32_t middle = (low + high) / 2;
    if (claim->parts[middle].tile < span.first / TILE_BLOCKS)
      low = middle + 1;
    else
      high = middle;
  }
  return low < claim->count && claim->parts[low].tile * TILE_BLOCKS < span.end;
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

bool clean_has_claimed(const struct cleaner *cleaner, tile_no tile) {
  return is_claimed(cleaner, span_of_sectors(tile, ALL_SECTORS));
}

/* The mark tells these entries, and what later writes leave of them, from newer ones. Nobody can
 * set it again while the tile is claimed. */
static int mark_and_commit(struct cleaner *cleaner, const struct part *parts, uint32_t count) {
  struct exposure exposure = {0};
  for (const struct part *part = parts; part < parts + count; part++) {
    struct overlaps found;
    map_find(cleaner->map, part->tile, part->wanted, &found);
    for (uint32_t i = 0; i < found.count; i++) {
      map_mark(cleaner->map, found.slots[i], MARK_CLEANING, true);
      map_expose(cleaner->map, found.slots[i], &exposure);
    }
  }
  int result = exposure.is_uncommitted ? store_commit(cleaner->store) : 0; /* Rule 2 */
  /* A failed SSD cannot commit, but the dirty data that it still gives is worth rescuing. The
   * volume's marker then protects what the commit would have. */
  return cleaner->common->ssd_failed ? 0 : result;
}

static void load(struct cleaner *cleaner, struct workspace *workspace, uint32_t count) {
  struct part *first = workspace->parts, *end = first + count;
  for (struct part *next = first; first < end; first = next) {
    while (next < end && (size_t)(next->data - first->data) < LOADED_AT_ONCE)
      next++;
    store_load(cleaner->store, workspace, first, (uint32_t)(next - first), LOAD_CLEANING);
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
  struct part *parts, *end;
  int failure;
};

static void write_group(struct cleaner *cleaner, struct group *group) {
  yield_to_clients(cleaner);
  int result = volume_write(cleaner->volume, group->batch, group->count, BY_FLUSHER);
  for (const struct io *io = group->batch; io < group->batch + group->count; io++)
    for (struct part *part = group->parts; io->result && part < group->end; part++)
      part->loaded &= ~sectors_in_tile(part->tile, io->offset / SECTOR_BYTES,
                                       (io->offset + io->length) / SECTOR_BYTES);
  group->failure = result ? result : group->failure;
  group->count = 0;
}

/* Leaves in `loaded` only what got there. After a failure each tile gets a write of its own, so
 * that a bad sector keeps few good ones dirty. */
static int write_out(struct cleaner *cleaner, struct workspace *workspace, uint32_t count) {
  struct group group = {.parts = workspace->parts, .end = workspace->parts + count};
  for (struct part *part = group.parts; part < group.end; part++) {
    if (cleaner->common->stopping)
      part->loaded = 0;
    FOR_EACH_RUN (run, part->loaded) {
      struct io io = {part_data(part, sectors_first(run)), sectors_offset(part->tile, run),
                      sectors_count(run) * SECTOR_BYTES, 0};
      struct io *last = group.count ? &group.batch[group.count - 1] : NULL;
      if (last && last->offset + last->length == io.offset && !cleaner->retry_delay) {
        last->length += io.length;
        continue;
      }
      if (group.count == WRITES_AT_ONCE)
        write_group(cleaner, &group);
      group.batch[group.count++] = io;
    }
  }
  if (group.count)
    write_group(cleaner, &group);
  return group.failure;
}

/* An entry that is damaged in part shrinks to that part, once the HDD has the rest. With no slot
 * for that it counts as damaged whole, or it would be written back for ever. */
static void isolate_damage(struct cleaner *cleaner, slot_no slot, sector_mask written) {
  struct map *map = cleaner->map;
  struct entry entry = map_entry(map, slot);
  bool is_exact = entry_sectors_after_cut(&entry, written) == (entry_sectors(&entry) & ~written);
  if (!is_exact || (map_cut_needs_slot(map, slot, written) && !store_free_slots(cleaner->store)))
    map_mark(map, slot, MARK_DAMAGED, true);
  else
    residency_cut(cleaner->residency, slot, written);
}

/* May wait. Returns the blocks that are no longer dirty. */
static uint32_t settle_part(struct cleaner *cleaner, const struct part *part, sector_mask written) {
  if (part->lost && written)
    store_await_slots(cleaner->store, (uint32_t)min_u64(sectors_count_blocks(part->lost),
                                                        cleaner->common->layout.spare_slots / 2));
  struct overlaps found;
  map_find(cleaner->map, part->tile, ALL_SECTORS, &found);
  sector_mask cleaned = 0;
  for (const slot_no *slot = found.slots; slot < found.slots + found.count; slot++) {
    if (!(map_marks(cleaner->map, *slot) & MARK_CLEANING)) /* Rule 4 */
      continue;
    map_mark(cleaner->map, *slot, MARK_CLEANING, false);
    sector_mask sectors = map_sectors(cleaner->map, *slot);
    if (map_state(cleaner->map, *slot) != STATE_DIRTY || sectors & ~(written | part->lost))
      continue;
    cleaned |= sectors & written;
    if (!(sectors & part->lost))
      residency_mark_clean(cleaner->residency, *slot);
    else if (sectors & written)
      isolate_damage(cleaner, *slot, written);
    else
      map_mark(cleaner->map, *slot, MARK_DAMAGED, true);
  }
  return sectors_count_blocks(cleaned);
}

static void end_claim(struct cleaner *cleaner, const struct claim *claim) {
  struct claim **link = &cleaner->claims;
  while (*link != claim)
    link = &(*link)->next;
  *link = claim->next;
  condition_broadcast(&cleaner->common->progress);
}

int clean_parts(struct cleaner *cleaner, struct workspace *workspace, uint32_t count,
                uint32_t *cleaned) {
  struct part *parts = workspace->parts;
  struct claim claim = {parts, count, cleaner->claims};
  cleaner->claims = &claim;

  bool durable = false;
  int result = mark_and_commit(cleaner, parts, count);
  if (!result) {
    load(cleaner, workspace, count);
    uint64_t failed_syncs = volume_view(cleaner->volume)->failed_syncs;
    result = write_out(cleaner, workspace, count);
    int sync_result = volume_sync_since(cleaner->volume, failed_syncs); /* Rule 3 */
    durable = !sync_result;
    result = result ? result : sync_result;
  }

  *cleaned = 0;
  for (const struct part *part = parts; part < parts + count; part++) {
    uint32_t blocks = settle_part(cleaner, part, durable ? part->loaded : 0);
    *cleaned += blocks;
    cleaner->unrecorded += blocks;
  }
  cleaner->common->counters.cleaned_blocks += *cleaned;
  end_claim(cleaner, &claim);
  if (!*cleaned)
    return result;

  /* Until this commit, a crash would bring the blocks back dirty. */
  int commit_result = store_commit(cleaner->store);
  cleaner->unrecorded -= *cleaned;
  return result || cleaner->common->ssd_failed ? result : commit_result;
}
