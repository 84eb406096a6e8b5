/* The first writes after recovery: repairs, the conversion from format 1, and a new epoch. */
#include "core/engine/store/recovery.h"
#include "core/ondisk/superblock.h"

static int write_superblocks(struct store *store, unsigned copies) {
  unlock(store->common);
  int result = superblock_store(store->ssd, store->layout, copies);
  lock(store->common);
  return result;
}

/* Zeroes the garbage in the unused part of the ring. It is harmless now. But if the other copy were
 * later torn at the same place, the next start would see garbage in both, conclude that the journal
 * had lost its end, and refuse the cache. In a long ring the anchors' reach is enough. */
static int blank_unused_ruins(struct recovery *recovery) {
  const struct layout *layout = &recovery->layout;
  uint64_t next = recovery->last.sequence + 1, end = recovery->first + layout->ring_pages;
  memset(recovery->buffer, 0, PAGE_BYTES);
  bool wrote = false;
  int result = 0;
  for (uint64_t at = next; at < (ring_is_short(layout) ? end : min_u64(end, next + ANCHOR_REACH));
       at++)
    for (int copy = 0; copy < JOURNAL_COPIES && !result; copy++)
      if (place_of(recovery, at)->garbled >> copy & 1) {
        result = scan_transfer(recovery->store, true, recovery->buffer, 1,
                               page_offset(layout, copy, at));
        wrote = true;
      }
  return wrote && !result ? scan_sync(recovery->store) : result;
}

/* Gives the copies whose bits are set the pages that they lack. */
static int repair_copies(struct recovery *recovery, unsigned copies) {
  int result = 0;
  uint32_t count;
  for (uint64_t at = recovery->first; at <= recovery->last.sequence && !result; at += count) {
    const struct sighting *seen = sighting_of(recovery, at);
    count = 1;
    if (!seen || !(copies & ~seen->copies))
      continue;
    result = scan_read_run(recovery, at, &count);
    if (!result)
      result = scan_transfer(recovery->store, true, recovery->buffer, count,
                             page_offset(&recovery->layout, seen->copies & 1 ? 1 : 0, at));
  }
  return result;
}

static int write_checkpoint(struct store *store, int copy) {
  struct page_header last;
  unlock(store->common);
  int result =
      checkpoint_write(store->ssd, store->layout, copy, store->map, &store->samples, &last);
  lock(store->common);
  journal_resume(store, &last);
  store->journal.anchor = last.sequence;
  store->journal.lacks_anchor = false;
  return result;
}

/* The new journal takes the places of the old one, a copy at a time. Until a superblock says format
 * 2, copy A alone is the whole old cache. From then on, copy B alone is the whole new one. The
 * superblocks are written one after the other, so that one is always good. */
static int convert(struct recovery *recovery) {
  struct store *store = recovery->store;
  /* The checkpoint is sealed from the start, so it must have recovery's corrections in it. */
  while (map_totals(store->map)->changed) { /* Rule 16 */
    uint32_t count = map_log_tile(store->map, MOST_CHANGES_IN_A_TILE, store->journal.changes);
    for (uint32_t i = 0; i < count; i++)
      map_settle(store->map, store->journal.changes[i].slot);
  }
  int result = repair_copies(recovery, 1); /* Rule 16 */
  if (!result)
    result = scan_sync(store);
  if (!result)
    result = write_checkpoint(store, 1);
  if (!result)
    result = write_superblocks(store, 1);
  if (!result)
    result = write_superblocks(store, 2);
  if (!result)
    result = write_checkpoint(store, 0);
  if (!result)
    log_line(&store->common->logger, LOG_NOTE,
             "converted the cache on %s to format %d, which earlier releases cannot open",
             store->ssd->name, FORMAT_VERSION);
  return result ? result : journal_open_epoch(store);
}

static int resume(struct recovery *recovery) {
  struct store *store = recovery->store;
  journal_resume(store, &recovery->last);
  if (store->journal.lacks_anchor)
    store->journal.anchor = recovery->last.sequence;
  /* The new epoch comes before the repairs. A repair may copy the old last commit to copy B, which
   * seals it, and a crash at that moment would leave its torn blocks trusted and uncorrected. */
  int result = recover_rewrite_tail(recovery);
  if (!result)
    result = journal_open_epoch(store); /* Rule 6 */
  return result ? result : repair_copies(recovery, BOTH_COPIES);
}

int store_finish_recovery(struct store *store, struct recovery *recovery,
                          unsigned damaged_superblocks) {
  bool is_old = recovery->layout.version == 1;
  /* After an interrupted conversion, the superblock that was not believed may be of the other
   * version. It goes first, or a later start could believe it when its journal is gone. */
  unlock(store->common);
  int result = damaged_superblocks ? superblock_mend(store->ssd, store->layout, damaged_superblocks)
                                   : 0; /* Rule 16 */
  lock(store->common);
  if (!result)
    result = blank_unused_ruins(recovery);
  if (!result)
    result = is_old ? convert(recovery) : resume(recovery);
  space_survey(store);
  return result;
}
