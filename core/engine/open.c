/* From two devices to a cache that is ready to serve. Nothing is written until all is validated. */
#include "core/engine/private.h"
#include "core/ondisk/superblock.h"

/* What validation learns that the first writes need. */
struct opening {
  const struct cache_setup *setup;
  struct layout found; /* it may be of format 1 */
  struct recovery *recovery;
  unsigned damaged_superblocks;
  enum fate fate;
  struct recognition hdd;
};

void cache_free(struct cache *cache) {
  if (!cache)
    return;
  if (cache->requests)
    requests_free(cache->requests);
  if (cache->cleaner)
    cleaner_free(cache->cleaner);
  if (cache->residency)
    residency_free(cache->residency);
  free(cache->volume);
  if (cache->store)
    store_free(cache->store);
  if (cache->map)
    map_free(cache->map);
  workspace_pool_free(&cache->common.batch_pool);
  free(cache);
}

static struct cache *create(const struct cache_setup *setup) {
  struct cache *cache = calloc(1, sizeof *cache);
  if (!cache)
    return NULL;
  cache->common.markers = setup->markers;
  cache->common.ssd_is_read_only = setup->ssd_is_read_only;
  cache->common.logger = setup->logger;
  cache->common.options = *setup->options;
  cache->common.layout =
      (struct layout){.longest_entry = BLOCK_BYTES, .chunk_bytes = LARGEST_CHUNK};
  mutex_init(&cache->common.mutex);
  condition_init(&cache->common.progress);
  condition_init(&cache->common.commit_wanted);
  condition_init(&cache->common.cleaning_wanted);
  condition_init(&cache->common.space_wanted);
  condition_init(&cache->common.stop_wanted);
  ranges_init(&cache->common.ranges);
  return cache;
}

static int out_of_memory(const struct cache *cache, struct error *error) {
  return fail(error, ENOMEM,
              "cannot get the %s of RAM that this cache needs: raise the memory limit, or lower "
              "ram= or buffers=",
              size_text(cache->memory_bytes).text);
}

/* From the bottom up, since each room is given those below it. */
static bool create_rooms(struct cache *cache, const struct cache_setup *setup) {
  struct common *common = &cache->common;
  return (cache->map = map_create(common)) &&
         (cache->store = store_create(common, cache->map, setup->ssd)) &&
         (cache->volume = volume_create(common, cache->map, cache->store, setup->hdd)) &&
         (cache->residency = residency_create(common, cache->map, cache->store, cache->volume)) &&
         (cache->cleaner =
              cleaner_create(common, cache->map, cache->store, cache->volume, cache->residency)) &&
         (cache->requests = requests_create(common, cache->map, cache->store, cache->volume,
                                            cache->residency, cache->cleaner));
}

static int allocate(struct cache *cache, const struct cache_setup *setup, struct error *error) {
  struct common *common = &cache->common;
  const struct layout *layout = &common->layout;
  uint64_t hdd_size = setup->hdd ? setup->hdd->size : 0;
  cache->memory_bytes = memory_needed(layout, &common->options, hdd_size);
  int result = memory_check(layout, &common->options, hdd_size, error);
  if (result)
    return result;
  bool allocated =
      create_rooms(cache, setup) &&
      (!setup->ssd || workspace_pool_init(&common->batch_pool, (uint32_t)common->options.flushers,
                                          batch_blocks_for(layout)));
  return allocated ? 0 : out_of_memory(cache, error);
}

/* A killed server may have left writes in the devices' volatile caches. Recovery would read and
 * trust them, and a power cut could then take them away. So they are synced first. */
static int sync_devices(const struct cache_setup *setup, struct error *error) {
  struct device *devices[] = {setup->ssd, setup->hdd};
  for (size_t i = 0; i < COUNT_OF(devices); i++) {
    int result = device_sync(devices[i]); /* Rule 6 */
    if (result && !(devices[i] == setup->ssd && setup->ssd_is_read_only))
      return fail(error, -result, "cannot sync %s: %s; check the device", devices[i]->name,
                  strerror(-result));
  }
  return 0;
}

static void drop_blocks(struct cache *cache, enum state state) {
  for (slot_no slot = 0; slot < map_totals(cache->map)->end; slot++)
    if (map_state(cache->map, slot) == state)
      residency_drop(cache->residency, slot);
}

static void distrust_clean_blocks(struct cache *cache, const struct opening *opening) {
  if ((!opening->hdd.has_marker && !opening->hdd.changed) || opening->fate == FATE_DRAINED)
    return;
  log_line(&cache->common.logger, LOG_TROUBLE,
           "%s was written without the cache%s, so %" PRIu64 " clean blocks are dropped",
           volume_view(cache->volume)->name,
           opening->hdd.has_marker ? " while the SSD was out of service" : "",
           map_totals(cache->map)->blocks - map_totals(cache->map)->dirty_blocks);
  drop_blocks(cache, STATE_CLEAN); /* Rule 8 */
}

/* The old samples and the marker are what shows that the clean blocks cannot be trusted. They are
 * replaced only once the journal has dropped those blocks, or a crash in between would bring them
 * back as trusted. */
static int write_first_records(struct cache *cache, const struct opening *opening) {
  int result = store_finish_recovery(cache->store, opening->recovery, opening->damaged_superblocks);
  if (result)
    return result;
  distrust_clean_blocks(cache, opening);
  result = store_commit(cache->store);
  if (result)
    return result;
  volume_adopt_samples(cache->volume, &opening->hdd.found);
  result = store_seal(cache->store);
  unlock(&cache->common);
  /* A failure to remove the marker is ignored. It only makes the next start drop the clean blocks
   * again. */
  if (!result && opening->hdd.has_marker)
    cache->common.markers->remove(cache->common.markers, cache->common.layout.id);
  lock(&cache->common);
  return result;
}

static int repair(struct cache *cache, const struct opening *opening, struct error *error) {
  int result = write_first_records(cache, opening);
  if (result)
    return fail(error, -result, "cannot write to %s: %s; check the device and its free space",
                store_name(cache->store), strerror(-result));
  /* If the fate stayed recorded, the next start would empty the cache again, with its new dirty
   * blocks. */
  unlock(&cache->common);
  result = opening->fate == FATE_DRAINED ? store_forget_fate(cache->store, error) : 0; /* Rule 12 */
  lock(&cache->common);
  if (result)
    return result;
  if (cache->common.counters.metadata_repairs)
    log_line(&cache->common.logger, LOG_TROUBLE,
             "repaired %u damaged superblock or journal pages on %s from their second copy",
             (unsigned)cache->common.counters.metadata_repairs, store_name(cache->store));
  return 0;
}

/* The policy is created first, so that nothing is written if memory is short. */
static int make_ready(struct cache *cache, const struct opening *opening, struct error *error) {
  struct policy_config config = policy_config_for(&cache->common.options, &cache->common.layout,
                                                  volume_view(cache->volume)->size);
  struct policy *policy = residency_create_policy(cache->residency, &config);
  if (!policy)
    return out_of_memory(cache, error);
  int result = repair(cache, opening, error);
  if (result)
    policy_destroy(policy);
  else
    residency_change_policy(cache->residency, policy);
  return result;
}

static int recover(struct cache *cache, struct opening *opening, struct error *error) {
  const struct cache_setup *setup = opening->setup;
  int result = store_load_fate(cache->store, &opening->fate, error);
  if (!result && !setup->inspect)
    result = sync_devices(setup, error);
  if (result)
    return result;
  cache->common.counters.metadata_repairs = opening->damaged_superblocks != 0;
  lock(&cache->common);
  result = store_recover(cache->store, &opening->found, &opening->recovery, error);
  /* The HDD has all of a drained cache's data, and may have been used alone since. */
  if (!result && opening->fate == FATE_DRAINED) {
    drop_blocks(cache, STATE_DIRTY); /* Rule 12 */
    drop_blocks(cache, STATE_CLEAN);
  }
  unlock(&cache->common);
  if (!result)
    result = volume_recognise(cache->volume, setup->vouched_identity, setup->accept_changed_hdd,
                              &opening->hdd, error);
  if (result)
    return result;

  lock(&cache->common);
  cache->common.ssd_failed = cache->common.ssd_is_read_only;
  if (setup->inspect || cache->common.ssd_is_read_only)
    distrust_clean_blocks(cache, opening);
  else
    result = make_ready(cache, opening, error);
  unlock(&cache->common);
  return result;
}

int cache_open(struct cache **opened, const struct cache_setup *setup, struct error *error) {
  struct cache *cache = *opened = create(setup);
  if (!cache)
    return fail(error, ENOMEM, "out of memory: free some RAM");
  struct opening opening = {.setup = setup};
  int result =
      setup->ssd ? superblock_load(setup->ssd, &opening.found, &opening.damaged_superblocks, error)
                 : 0;
  if (!result && setup->ssd)
    layout_convert(&cache->common.layout, &opening.found);
  if (!result)
    result = allocate(cache, setup, error);
  if (!result && setup->ssd)
    result = recover(cache, &opening, error);
  recovery_free(opening.recovery);
  if (result) {
    cache_free(cache);
    *opened = NULL;
  }
  return result;
}
