/* Tells an observer about progress and ranges. Its functions are called without the mutex. */
#include "core/engine/common/common.h"

bool report_progress(struct common *common, const struct observer *observer, uint64_t done,
                     uint64_t total) {
  unlock(common);
  bool go_on = !observer || !observer->progress ||
               observer->progress(observer->context, done * BLOCK_BYTES, total * BLOCK_BYTES);
  lock(common);
  return go_on;
}

void report_pending(struct common *common, const struct observer *observer,
                    const struct area *pending) {
  if (pending->start == pending->end || !observer || !observer->range)
    return;
  unlock(common);
  observer->range(observer->context, pending->start, pending->end - pending->start);
  lock(common);
}

void report_sectors(struct common *common, const struct observer *observer, struct area *pending,
                    tile_no tile, sector_mask sectors) {
  FOR_EACH_RUN (run, sectors) {
    if (sectors_offset(tile, run) != pending->end) {
      report_pending(common, observer, pending);
      pending->start = sectors_offset(tile, run);
    }
    pending->end = sectors_offset(tile, run) + (uint64_t)sectors_count(run) * SECTOR_BYTES;
  }
}
