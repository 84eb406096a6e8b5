#include "core/engine/engine.h"

/* An earlier drain of a read-only SSD may have left regions in flux that this one never writes. */
static int extend_marker(struct cache *cache, uint32_t in_flux) {
  struct marker_store *markers = cache->markers;
  uint32_t earlier = 0;
  if (markers && cache->ssd_is_read_only)
    markers->load(markers, cache->layout.id, &earlier);
  return markers ? markers->save(markers, cache->layout.id, in_flux | earlier) : -ENOENT;
}

/* The marker stands in for the journal: it also says which regions are in flux. */
static int save_marker(struct cache *cache, uint32_t regions) {
  struct identity *identity = &cache->identity;
  while (!identity->marker_saved || regions & ~identity->marker_flux) {
    if (identity->marker_busy) {
      await_progress(cache);
      continue;
    }
    uint32_t in_flux = identity->samples.in_flux;
    identity->marker_busy = true;
    unlock(cache);
    int result = extend_marker(cache, in_flux);
    lock(cache);
    identity->marker_busy = false;
    condition_broadcast(&cache->progress);
    if (result && !cache->read_only)
      log_line(
          &cache->logger, LOG_TROUBLE,
          "cannot note the SSD's failure in the state-dir %s (%s): writes are refused until that "
          "directory is writable",
          cache->options.state_dir, strerror(-result));
    cache->read_only = result;
    if (result)
      return -EROFS;
    identity->marker_saved = true;
    identity->marker_flux = in_flux;
  }
  return 0;
}

int identity_begin_write(struct cache *cache, uint32_t regions) {
  struct identity *identity = &cache->identity;
  FOR_EACH_REGION (index, regions) {
    identity->activity[index].writers++;
    identity->activity[index].writes++;
  }
  if (regions & ~identity->samples.in_flux) {
    identity->samples.in_flux |= regions;
    identity->changed = true;
  }
  int result = 0;
  if (regions & ~identity->stable_flux)
    result = journal_commit(cache); /* Rule 9 */
  if (cache->ssd_failed)
    result = save_marker(cache, regions); /* Rule 8 */
  return result;
}

/* The trim waits for a commit even if its regions are in flux already. Otherwise the start after a
 * crash would hash the trimmed bytes, and the start after that might find them changed. */
void identity_note_trim(struct cache *cache, uint64_t offset, uint64_t length) {
  struct identity *identity = &cache->identity;
  uint32_t regions = samples_note_trimmed(&identity->samples, offset, length);
  identity->stable_flux &= ~regions;
  cache->journal.submitted_flux &= ~regions;
  identity->changed |= regions;
}

void identity_end_write(struct cache *cache, uint32_t regions) {
  FOR_EACH_REGION (index, regions) {
    cache->identity.activity[index].writers--;
    cache->identity.activity[index].written_at = clock_now();
  }
}

static void rehash(struct cache *cache, uint32_t index, uint64_t writes) {
  struct identity *identity = &cache->identity;
  struct samples samples = identity->samples;
  uint32_t hash;
  unlock(cache);
  int result = region_hash(cache->hdd, &samples, index, identity->buffer, &hash);
  lock(cache);
  if (result) /* not again for a while: a bad sector takes seconds to fail */
    identity->activity[index].written_at = clock_now() + 3600 * SECOND;
  if (result || identity->activity[index].writes != writes || !ssd_in_service(cache))
    return;
  identity->samples.regions[index].hash = hash;
  identity->samples.in_flux &= ~(UINT32_C(1) << index);
  identity->stable_flux &= identity->samples.in_flux;
  identity->changed = true;
}

static bool may_hash(const struct cache *cache) {
  return ssd_in_service(cache) && !cache->hdd_failing;
}

/* What a failed sync lost may still read back, at least until it is written again. */
static bool is_in_doubt(const struct cache *cache, uint32_t index) {
  const struct samples *samples = &cache->identity.samples;
  return areas_touch(&cache->hdd_state.in_doubt, samples->regions[index].offset,
                     region_length(samples, index));
}

void identity_refresh(struct cache *cache, uint64_t quiet) {
  struct identity *identity = &cache->identity;
  while (identity->refreshing)
    await_progress(cache);
  if (!may_hash(cache))
    return;
  uint64_t now = clock_now(), writes[SAMPLED_REGIONS];
  uint32_t due = 0;
  FOR_EACH_REGION (index, identity->samples.in_flux) {
    writes[index] = identity->activity[index].writes;
    if (!identity->activity[index].writers && !is_in_doubt(cache, index) &&
        identity->activity[index].written_at + quiet <= now)
      due |= UINT32_C(1) << index;
  }
  if (!due)
    return;
  identity->refreshing = true;
  if (!hdd_sync(cache, cache->hdd_state.failed_syncs)) /* Rule 9 */
    FOR_EACH_REGION (index, due)
      rehash(cache, index, writes[index]);
  identity->refreshing = false;
  condition_broadcast(&cache->progress);
}

void identity_adopt(struct cache *cache, const struct samples *samples) {
  cache->identity.samples = *samples;
  cache->identity.stable_flux = 0;
  cache->identity.changed = true;
}

void identity_resample(struct cache *cache) {
  if (!cache->identity.activity[FIRST_REGION].writes || !may_hash(cache) ||
      cache->hdd_state.in_doubt.count ||
      hdd_sync(cache, cache->hdd_state.failed_syncs)) /* Rule 9 */
    return;
  struct samples samples;
  unlock(cache);
  int result =
      samples_take(cache->hdd, cache->identity.buffer, &cache->identity.samples, &samples, NULL);
  lock(cache);
  if (!result)
    identity_adopt(cache, &samples);
}
