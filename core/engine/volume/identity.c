/* Keeps the HDD recognisable while it is written: a sampled region is recorded as in flux before it
 * changes, and is hashed again once it is quiet. */
#include "core/engine/volume/private.h"

/* An earlier drain of a read-only SSD may have put regions in flux that this one never writes. They
 * must stay in the marker, or the next start would take the HDD for changed. */
static int extend_marker(struct volume *volume, uint32_t in_flux) {
  struct marker_store *markers = volume->common->markers;
  uint32_t earlier = 0;
  if (markers && volume->common->ssd_is_read_only)
    markers->load(markers, volume->common->layout.id, &earlier);
  return markers ? markers->save(markers, volume->common->layout.id, in_flux | earlier) : -ENOENT;
}

/* With the SSD out of service the journal cannot say which regions are in flux, so the marker
 * does. */
static int save_marker(struct volume *volume, uint32_t regions) {
  struct common *common = volume->common;
  while (!volume->marker_saved || regions & ~volume->marker_flux) {
    if (volume->marker_busy) {
      await_progress(common);
      continue;
    }
    uint32_t in_flux = volume->samples.in_flux;
    volume->marker_busy = true;
    unlock(common);
    int result = extend_marker(volume, in_flux);
    lock(common);
    volume->marker_busy = false;
    condition_broadcast(&common->progress);
    if (result && !common->read_only)
      log_line(
          &common->logger, LOG_TROUBLE,
          "cannot note the SSD's failure in the state-dir %s (%s): writes are refused until that "
          "directory is writable",
          common->options.state_dir, strerror(-result));
    common->read_only = result;
    if (result)
      return -EROFS;
    volume->marker_saved = true;
    volume->marker_flux = in_flux;
  }
  return 0;
}

int identity_begin_write(struct volume *volume, uint32_t regions) {
  FOR_EACH_REGION (index, regions) {
    volume->activity[index].writers++;
    volume->activity[index].writes++;
  }
  if (regions & ~volume->samples.in_flux) {
    volume->samples.in_flux |= regions;
    store_set_samples(volume->store, &volume->samples, 0);
  }
  int result = 0;
  if (regions & ~store_durable_flux(volume->store))
    result = store_commit(volume->store); /* Rule 9 */
  if (volume->common->ssd_failed)
    result = save_marker(volume, regions); /* Rule 8 */
  return result;
}

/* The trim waits for a commit even if its regions are in flux already. Otherwise the start after a
 * crash would hash the trimmed bytes, and the start after that might find them changed. */
void identity_note_trim(struct volume *volume, uint64_t offset, uint64_t length) {
  uint32_t regions = samples_note_trimmed(&volume->samples, offset, length);
  store_set_samples(volume->store, &volume->samples, regions);
}

void identity_end_write(struct volume *volume, uint32_t regions) {
  FOR_EACH_REGION (index, regions) {
    volume->activity[index].writers--;
    volume->activity[index].written_at = clock_now();
  }
}

static void rehash(struct volume *volume, uint32_t index, uint64_t writes) {
  struct samples samples = volume->samples;
  uint32_t hash;
  unlock(volume->common);
  int result = region_hash(volume->hdd, &samples, index, volume->buffer, &hash);
  lock(volume->common);
  /* A bad sector takes seconds to fail, so a region that cannot be read is left alone for a while.
   */
  if (result)
    volume->activity[index].written_at = clock_now() + 3600 * SECOND;
  if (result || volume->activity[index].writes != writes || !store_in_service(volume->store))
    return;
  volume->samples.regions[index].hash = hash;
  volume->samples.in_flux &= ~(UINT32_C(1) << index);
  store_set_samples(volume->store, &volume->samples, 0);
}

static bool may_hash(const struct volume *volume) {
  return store_in_service(volume->store) && !volume->common->hdd_failing;
}

/* What a failed sync lost may still read back for a while. Its hash would not match the disk
 * later. */
static bool is_in_doubt(const struct volume *volume, uint32_t index) {
  return volume_doubts(volume, volume->samples.regions[index].offset,
                       region_length(&volume->samples, index));
}

void volume_rehash(struct volume *volume, uint64_t quiet) {
  while (volume->rehashing)
    await_progress(volume->common);
  if (!may_hash(volume))
    return;
  uint64_t now = clock_now(), writes[SAMPLED_REGIONS];
  uint32_t due = 0;
  FOR_EACH_REGION (index, volume->samples.in_flux) {
    writes[index] = volume->activity[index].writes;
    if (!volume->activity[index].writers && !is_in_doubt(volume, index) &&
        volume->activity[index].written_at + quiet <= now)
      due |= UINT32_C(1) << index;
  }
  if (!due)
    return;
  volume->rehashing = true;
  if (!volume_sync(volume)) /* Rule 9 */
    FOR_EACH_REGION (index, due)
      rehash(volume, index, writes[index]);
  volume->rehashing = false;
  condition_broadcast(&volume->common->progress);
}

void volume_adopt_samples(struct volume *volume, const struct samples *samples) {
  volume->samples = *samples;
  store_set_samples(volume->store, samples, UINT32_MAX);
}

void volume_resample(struct volume *volume) {
  if (!volume->activity[FIRST_REGION].writes || !may_hash(volume) || volume->in_doubt.count ||
      volume_sync(volume)) /* Rule 9 */
    return;
  struct samples samples;
  unlock(volume->common);
  int result = samples_take(volume->hdd, volume->buffer, &volume->samples, &samples, NULL);
  lock(volume->common);
  if (!result)
    volume_adopt_samples(volume, &samples);
}
