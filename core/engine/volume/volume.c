/* Reads, writes and erases on the HDD, and notes what each means for syncs, identity and sleep. */
#include "core/engine/volume/private.h"

size_t volume_memory(void) {
  return sizeof(struct volume);
}

struct volume *volume_create(struct common *common, struct map *map, struct store *store,
                             struct device *hdd) {
  struct volume *volume = aligned_alloc(PAGE_BYTES, sizeof *volume);
  if (!volume)
    return NULL;
  memset(volume, 0, sizeof *volume);
  volume->common = common;
  volume->map = map;
  volume->store = store;
  volume->hdd = hdd;
  condition_init(&volume->order.changed);
  if (hdd)
    volume->view = (struct volume_view){hdd->name, hdd->size, .is_remote = hdd->is_remote};
  return volume;
}

const struct volume_view *volume_view(const struct volume *volume) {
  return &volume->view;
}

struct areas *volume_avoided(struct volume *volume) {
  return &volume->avoided;
}

bool volume_is_asleep(const struct volume *volume, uint64_t now) {
  uint64_t sleep = volume->common->options.hdd_sleep;
  return sleep && now > max_u64(volume->used_at, volume->common->started_at) + sleep;
}

void volume_stop_waiting(struct volume *volume) {
  if (volume->hdd->ops->stop_waiting)
    volume->hdd->ops->stop_waiting(volume->hdd);
}

uint64_t volume_extent(struct volume *volume, uint64_t offset, uint64_t length, bool *is_hole) {
  return volume->hdd->ops->extent(volume->hdd, offset, length, is_hole);
}

void volume_await_clients(struct volume *volume, uint64_t deadline) {
  volume->yielding++;
  condition_wait(&volume->common->progress, &volume->common->mutex, deadline);
  volume->yielding--;
}

static void client_leaves(struct volume *volume) {
  volume->used_at = clock_now();
  if (!--volume->view.clients && volume->yielding)
    condition_broadcast(&volume->common->progress);
}

int volume_read(struct volume *volume, uint8_t *buffer, uint64_t offset, uint64_t length) {
  length = min_u64(length, volume->view.size - offset);
  volume->view.clients++;
  unlock(volume->common);
  int result = device_read(volume->hdd, buffer, (uint32_t)length, offset);
  lock(volume->common);
  client_leaves(volume);
  if (result) {
    volume->common->counters.hdd_errors++;
  } else {
    volume->common->counters.hdd_read_bytes += length;
    areas_remove(&volume->avoided, offset, length);
  }
  return result;
}

/* The range holds known data again. A disk also replaces a bad sector when it is written. */
static void note_overwritten(struct volume *volume, uint64_t offset, uint64_t length) {
  areas_remove(&volume->in_doubt, offset, length);
  areas_remove(&volume->avoided, offset, length);
  samples_note_written(&volume->samples, offset, length);
  store_set_samples(volume->store, &volume->samples, 0);
}

/* Notes that part of the range may be only in the disk's volatile cache. `failed_syncs` is the
 * count from before the change began: if a sync has failed since, the change may be lost
 * already. */
static void note_unsynced(struct volume *volume, uint64_t offset, uint64_t length,
                          uint64_t failed_syncs) {
  areas_add(volume->view.failed_syncs == failed_syncs ? &volume->unsynced[volume->turn]
                                                      : &volume->in_doubt,
            offset, length);
}

/* A failed change needs a sync too, because part of it may be in the disk's volatile cache. */
static int finish_client_change(struct volume *volume, int result, uint64_t failed_syncs) {
  client_leaves(volume);
  if (!result && volume->hdd->is_remote)
    return 0; /* it was sent durable */
  if (!result && volume->view.failed_syncs != failed_syncs)
    result = -EIO;
  volume->changes++;
  if (!result)
    volume->answered = volume->changes;
  return result;
}

int volume_write(struct volume *volume, struct io *batch, size_t count, enum writer writer) {
  uint32_t regions = 0;
  for (size_t i = 0; i < count; i++)
    regions |= samples_touched(&volume->samples, batch[i].offset, batch[i].length);
  int result = identity_begin_write(volume, regions);
  if (result) {
    io_set_results(batch, count, result);
    identity_end_write(volume, regions);
    return result;
  }

  uint64_t failed_syncs = volume->view.failed_syncs;
  volume->view.clients += writer == BY_CLIENT;
  unlock(volume->common);
  bool durable = writer == BY_CLIENT && volume->hdd->is_remote;
  volume->hdd->ops->write(volume->hdd, batch, count, durable);
  lock(volume->common);
  identity_end_write(volume, regions);
  for (const struct io *io = batch; io < batch + count; io++) {
    volume->common->counters.hdd_write_bytes += io->result ? 0 : io->length;
    if (!io->result)
      note_overwritten(volume, io->offset, io->length);
    if (io->result || !durable)
      note_unsynced(volume, io->offset, io->length, failed_syncs);
  }
  result = io_failure(batch, count);
  note_outcome(volume, result);
  return writer == BY_CLIENT ? finish_client_change(volume, result, failed_syncs) : result;
}

int volume_erase(struct volume *volume, uint64_t offset, uint64_t length, enum erasure erasure,
                 unsigned zero_flags) {
  uint32_t regions = samples_touched(&volume->samples, offset, length);
  if (erasure == ERASE_DISCARD)
    identity_note_trim(volume, offset, length);
  int result = identity_begin_write(volume, regions);
  if (!result) {
    uint64_t failed_syncs = volume->view.failed_syncs;
    volume->view.clients++;
    unlock(volume->common);
    result = erasure == ERASE_ZERO ? volume->hdd->ops->zero(volume->hdd, offset, length, zero_flags)
                                   : volume->hdd->ops->discard(volume->hdd, offset, length);
    lock(volume->common);
    if (result != -ENOTSUP)
      note_outcome(volume, result);
    if (!result && erasure == ERASE_ZERO)
      note_overwritten(volume, offset, length);
    if (result ? result != -ENOTSUP : !volume->hdd->is_remote)
      note_unsynced(volume, offset, length, failed_syncs);
    result = finish_client_change(volume, result, failed_syncs);
  }
  identity_end_write(volume, regions);
  return result;
}
