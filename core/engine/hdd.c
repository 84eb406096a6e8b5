#include "core/engine/engine.h"

static void client_arrives(struct cache *cache) {
  cache->hdd_state.clients++;
}

static void client_leaves(struct cache *cache) {
  cache->hdd_state.used_at = clock_now();
  if (!--cache->hdd_state.clients && cache->sweep.claims)
    condition_broadcast(&cache->progress);
}

int hdd_read(struct cache *cache, uint8_t *buffer, uint64_t offset, uint64_t length) {
  length = min_u64(length, cache->hdd_size - offset);
  client_arrives(cache);
  unlock(cache);
  int result = device_read(cache->hdd, buffer, (uint32_t)length, offset);
  lock(cache);
  client_leaves(cache);
  if (result) {
    cache->counters.hdd_errors++;
  } else {
    cache->counters.hdd_read_bytes += length;
    areas_remove(&cache->hdd_state.avoided, offset, length);
  }
  return result;
}

bool hdd_doubts_block(const struct cache *cache, block_no block) {
  return areas_touch(&cache->hdd_state.in_doubt, block * cache->block_size, cache->block_size);
}

/* The range holds known data again. A disk also replaces a bad sector when it is written. */
static void note_overwritten(struct cache *cache, uint64_t offset, uint64_t length) {
  areas_remove(&cache->hdd_state.in_doubt, offset, length);
  areas_remove(&cache->hdd_state.avoided, offset, length);
  samples_note_written(&cache->identity.samples, offset, length);
}

/* Part of the range may be only in the disk's volatile cache. `failed_syncs` is from before the
 * change began. */
static void note_unsynced(struct cache *cache, uint64_t offset, uint64_t length,
                          uint64_t failed_syncs) {
  struct hdd_state *state = &cache->hdd_state;
  areas_add(state->failed_syncs == failed_syncs ? &state->unsynced[cache->map.holding]
                                                : &state->in_doubt,
            offset, length);
}

static void note_outcome(struct cache *cache, int result) {
  cache->counters.hdd_errors += result != 0;
  if (result && !cache->hdd_failing)
    log_line(&cache->logger, LOG_TROUBLE,
             "the HDD %s fails writes (%s); dirty data stays on the SSD and is retried",
             cache->hdd->name, strerror(-result));
  /* With blocks to write back, only a flusher's success shows that the trouble is over. */
  cache->hdd_failing = result || (cache->hdd_failing && cache->sweep.retry_delay);
}

/* A failed change counts too: part of it may be in the disk's volatile cache. */
static int finish_client_change(struct cache *cache, int result, uint64_t failed_syncs) {
  struct hdd_state *state = &cache->hdd_state;
  client_leaves(cache);
  if (!result && cache->hdd->is_remote)
    return 0; /* it was sent durable */
  if (!result && state->failed_syncs != failed_syncs)
    result = -EIO;
  state->changes++;
  if (!result)
    state->answered = state->changes;
  return result;
}

int hdd_write(struct cache *cache, struct io *batch, size_t count, enum writer writer) {
  uint32_t regions = 0;
  for (size_t i = 0; i < count; i++)
    regions |= samples_touched(&cache->identity.samples, batch[i].offset, batch[i].length);
  int result = identity_begin_write(cache, regions);
  if (result) {
    for (size_t i = 0; i < count; i++)
      batch[i].result = result;
    identity_end_write(cache, regions);
    return result;
  }

  uint64_t failed_syncs = cache->hdd_state.failed_syncs;
  if (writer == BY_CLIENT)
    client_arrives(cache);
  unlock(cache);
  bool durable = writer == BY_CLIENT && cache->hdd->is_remote;
  cache->hdd->ops->write(cache->hdd, batch, count, durable);
  lock(cache);
  identity_end_write(cache, regions);
  for (const struct io *io = batch; io < batch + count; io++) {
    cache->counters.hdd_write_bytes += io->result ? 0 : io->length;
    if (!io->result)
      note_overwritten(cache, io->offset, io->length);
    if (io->result || !durable)
      note_unsynced(cache, io->offset, io->length, failed_syncs);
  }
  result = io_failure(batch, count);
  note_outcome(cache, result);
  return writer == BY_CLIENT ? finish_client_change(cache, result, failed_syncs) : result;
}

int hdd_erase(struct cache *cache, uint64_t offset, uint64_t length, enum erasure erasure,
              unsigned zero_flags) {
  uint32_t regions = samples_touched(&cache->identity.samples, offset, length);
  if (erasure == ERASE_DISCARD)
    identity_note_trim(cache, offset, length);
  int result = identity_begin_write(cache, regions);
  if (!result) {
    uint64_t failed_syncs = cache->hdd_state.failed_syncs;
    client_arrives(cache);
    unlock(cache);
    result = erasure == ERASE_ZERO ? cache->hdd->ops->zero(cache->hdd, offset, length, zero_flags)
                                   : cache->hdd->ops->discard(cache->hdd, offset, length);
    lock(cache);
    if (result != -ENOTSUP)
      note_outcome(cache, result);
    if (!result && erasure == ERASE_ZERO)
      note_overwritten(cache, offset, length);
    if (result ? result != -ENOTSUP : !cache->hdd->is_remote)
      note_unsynced(cache, offset, length, failed_syncs);
    result = finish_client_change(cache, result, failed_syncs);
  }
  identity_end_write(cache, regions);
  return result;
}

/* Lets held blocks into the journal, or keeps them out for good if the HDD may not match them. */
static void release_held(struct cache *cache, unsigned set) {
  struct map *map = &cache->map;
  FOR_EACH_SLOT (slot, &map->held[set]) {
    if (hdd_doubts_block(cache, slot_block(&map->slots[slot])))
      map_withdraw(map, slot);
    map_release_held(map, set, slot);
  }
}

static int sync_now(struct cache *cache) {
  struct hdd_state *state = &cache->hdd_state;
  uint64_t covered = state->changes;
  unsigned covered_set = cache->map.holding;
  cache->map.holding = !covered_set;
  state->syncing = true;
  unlock(cache);
  int result = device_sync(cache->hdd);
  lock(cache);
  state->syncing = false;
  condition_broadcast(&cache->progress);

  if (result) {
    note_outcome(cache, result);
    state->failed_syncs++;
    areas_move(&state->in_doubt, &state->unsynced[0]);
    areas_move(&state->in_doubt, &state->unsynced[1]);
    ram_forget(&cache->read_buffer, cache->hdd_size, 0); /* Rule 4 */
    if (state->answered > state->synced && !cache->writes_lost) {
      cache->writes_lost = true; /* Rule 4 */
      log_line(&cache->logger, LOG_TROUBLE,
               "a sync of the HDD %s failed, so unflushed writes may be lost: every flush fails "
               "until a restart. Check the disk and the filesystem on it",
               cache->hdd->name);
    }
  } else {
    state->synced = covered;
    state->unsynced[covered_set].count = 0;
  }
  release_held(cache, covered_set);
  if (result || state->synced == state->changes)
    release_held(cache, !covered_set);
  return result;
}

int hdd_flush(struct cache *cache) {
  struct hdd_state *state = &cache->hdd_state;
  for (uint64_t target = state->answered; state->synced < target && !cache->writes_lost;) {
    if (state->syncing)
      await_progress(cache);
    else
      sync_now(cache);
  }
  return cache->writes_lost ? -EIO : 0;
}

int hdd_sync(struct cache *cache, uint64_t failed_syncs) {
  /* One at a time: the system reports a failure only to the first sync that meets it. */
  while (cache->hdd_state.syncing)
    await_progress(cache);
  int result = sync_now(cache);
  if (!result && cache->hdd_state.failed_syncs != failed_syncs) /* Rule 4 */
    result = -EIO;
  return result;
}
