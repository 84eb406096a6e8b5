/* Syncs the HDD, and keeps track of what a failed sync leaves in doubt. */
#include "core/engine/volume/private.h"

void note_outcome(struct volume *volume, int result) {
  struct common *common = volume->common;
  common->counters.hdd_errors += result != 0;
  if (result && !common->hdd_failing)
    log_line(&common->logger, LOG_TROUBLE,
             "the HDD %s fails writes (%s); dirty data stays on the SSD and is retried",
             volume->hdd->name, strerror(-result));
  /* With blocks to write back, only a flusher's success shows that the trouble is over. */
  common->hdd_failing = result || (common->hdd_failing && volume->retrying);
}

static int sync_now(struct volume *volume) {
  struct common *common = volume->common;
  uint64_t covered = volume->changes;
  unsigned turn = volume->turn;
  volume->turn = !turn;
  assert(!volume->syncing);
  volume->syncing = true;
  unlock(common);
  int result = device_sync(volume->hdd);
  lock(common);
  volume->syncing = false;
  condition_broadcast(&common->progress);

  if (result) {
    note_outcome(volume, result);
    volume->view.failed_syncs++;
    areas_move(&volume->in_doubt, &volume->unsynced[0]);
    areas_move(&volume->in_doubt, &volume->unsynced[1]);
    if (volume->answered > volume->synced && !common->writes_lost) {
      common->writes_lost = true; /* Rule 4 */
      log_line(&common->logger, LOG_TROUBLE,
               "a sync of the HDD %s failed, so unflushed writes may be lost: every flush fails "
               "until a restart. Check the disk and the filesystem on it",
               volume->hdd->name);
    }
  } else {
    volume->synced = covered;
    volume->unsynced[turn].count = 0;
  }
  /* The entries deferred during this sync need not wait for another if no client changed the HDD
   * meanwhile. Nor after a failure, when all that was unsynced is in doubt. */
  map_release(volume->map, turn, &volume->in_doubt);
  if (result || volume->synced == volume->changes)
    map_release(volume->map, !turn, &volume->in_doubt);
  return result;
}

void volume_flush(struct volume *volume) {
  for (uint64_t target = volume->answered;
       volume->synced < target && !volume->common->writes_lost;) {
    if (volume->syncing)
      await_progress(volume->common);
    else
      sync_now(volume);
  }
}

int volume_sync_since(struct volume *volume, uint64_t failed_syncs) {
  /* Syncs run one at a time. The system reports a failure only to the first sync that meets it, so
   * a second one beside it could succeed although data was lost. */
  while (volume->syncing)
    await_progress(volume->common);
  int result = sync_now(volume);
  if (!result && volume->view.failed_syncs != failed_syncs) /* Rule 4 */
    result = -EIO;
  return result;
}

int volume_sync(struct volume *volume) {
  return volume_sync_since(volume, volume->view.failed_syncs);
}

bool volume_is_unsynced(const struct volume *volume, unsigned *turn) {
  *turn = volume->turn;
  return volume->changes != volume->synced;
}

bool volume_doubts(const struct volume *volume, uint64_t offset, uint64_t length) {
  return areas_touch(&volume->in_doubt, offset, length);
}

void volume_set_retrying(struct volume *volume, bool retrying) {
  volume->retrying = retrying;
  volume->common->hdd_failing &= retrying;
}
