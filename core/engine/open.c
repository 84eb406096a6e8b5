/* From two devices to a cache that is ready to serve. Nothing is written until all is validated. */
#include <stdlib.h>

#include "core/engine/engine.h"

#define SECTOR_BYTES 512
#define MOST_UNITS 16

/* What validation learns that the first writes need. */
struct opening {
  const struct cache_setup *setup;
  struct recovery *recovery;
  unsigned damaged_superblocks;
  enum fate fate;
  struct recognition hdd;
};

void cache_free(struct cache *cache) {
  if (!cache)
    return;
  residency_free(&cache->residency);
  map_free(&cache->map);
  journal_free(&cache->journal);
  workspace_pool_free(&cache->request_pool);
  workspace_pool_free(&cache->cleaning_pool);
  ram_pages_destroy(cache->ram.pages);
  ram_pages_destroy(cache->read_buffer.pages);
  free(cache->sweep.queue);
  free(cache->identity.buffer);
  free(cache);
}

static struct cache *create(const struct cache_setup *setup) {
  struct cache *cache = calloc(1, sizeof *cache);
  if (!cache)
    return NULL;
  cache->ssd = setup->ssd;
  cache->hdd = setup->hdd;
  cache->markers = setup->markers;
  cache->ssd_is_read_only = setup->ssd_is_read_only;
  cache->logger = setup->logger;
  cache->options = *setup->options;
  cache->layout.block_size = MIN_BLOCK_SIZE;
  cache->hdd_size = setup->hdd ? setup->hdd->size : 0;
  mutex_init(&cache->mutex);
  mutex_init(&cache->ram.mutex);
  mutex_init(&cache->read_buffer.mutex);
  condition_init(&cache->progress);
  condition_init(&cache->commit_wanted);
  condition_init(&cache->cleaning_wanted);
  condition_init(&cache->stop_wanted);
  ranges_init(&cache->ranges);
  return cache;
}

static bool allocate_for_ssd(struct cache *cache) {
  const struct layout *layout = &cache->layout;
  cache->sweep.size = sweep_queue_size(layout);
  cache->sweep.queue = malloc(cache->sweep.size * sizeof(block_no));
  cache->identity.buffer = aligned_alloc(PAGE_BYTES, LONG_REGION_BYTES);
  return cache->sweep.queue && cache->identity.buffer && journal_init(&cache->journal, layout) &&
         workspace_pool_init(&cache->cleaning_pool, (uint32_t)cache->options.flushers,
                             batch_blocks_for(layout), layout->block_size);
}

static int out_of_memory(const struct cache *cache, struct error *error) {
  return fail(error, ENOMEM,
              "cannot get the %s of RAM that this cache needs: raise the memory limit, lower ram= "
              "or buffers=, or format with a larger --block-size",
              size_text(cache->memory_bytes).text);
}

static int allocate(struct cache *cache, struct error *error) {
  const struct layout *layout = &cache->layout;
  cache->block_size = layout->block_size;
  cache->unit_size = (uint32_t)max_u64(SECTOR_BYTES, layout->block_size / MOST_UNITS);
  cache->all_units = (unit_mask)((1u << cache->block_size / cache->unit_size) - 1);
  cache->chunk_blocks = chunk_blocks_for(layout);
  cache->whole_blocks = min_u64(cache->hdd_size / cache->block_size, MAX_DISK_BLOCKS);
  cache->memory_bytes = memory_needed(layout, &cache->options, cache->hdd_size);
  int result = memory_check(layout, &cache->options, cache->hdd_size, error);
  if (result)
    return result;
  struct ram_pages *pages = NULL, *buffer = NULL;
  bool allocated = ram_pages_create(&buffer, read_buffer_bytes(layout)) &&
                   ram_pages_create(&pages, cache->options.ram) &&
                   map_init(&cache->map, layout->slots) && residency_init(cache) &&
                   workspace_pool_init(&cache->request_pool, (uint32_t)cache->options.buffers,
                                       cache->chunk_blocks, cache->block_size) &&
                   (!cache->ssd || allocate_for_ssd(cache));
  cache->ram.pages = pages;
  cache->read_buffer.pages = buffer;
  return allocated ? 0 : out_of_memory(cache, error);
}

/* What a killed server left in the devices' volatile caches must not vanish after it is read. */
static int sync_devices(struct cache *cache, struct error *error) {
  struct device *devices[] = {cache->ssd, cache->hdd};
  for (size_t i = 0; i < COUNT_OF(devices); i++) {
    int result = device_sync(devices[i]); /* Rule 6 */
    if (result && !(devices[i] == cache->ssd && cache->ssd_is_read_only))
      return fail(error, -result, "cannot sync %s: %s; check the device", devices[i]->name,
                  strerror(-result));
  }
  return 0;
}

static int check_blocks_fit(const struct cache *cache, struct error *error) {
  block_no blocks = cache->identity.samples.hdd_size / cache->block_size;
  for (const struct slot *slot = cache->map.slots; slot < cache->map.slots + cache->layout.slots;
       slot++)
    if (slot->state != STATE_EMPTY && slot_block(slot) >= blocks)
      return fail(error, EBADMSG,
                  "the journal on %s is damaged: it names blocks past the HDD's end; give its data "
                  "up with `hybridctl detach --abandon-dirty`",
                  cache->ssd->name);
  return 0;
}

static void drop_clean_blocks(struct cache *cache, uint32_t blocks_to_keep) {
  for (slot_no slot = 0; slot < cache->layout.slots && cache->map.current > blocks_to_keep; slot++)
    if (cache->map.slots[slot].state == STATE_CLEAN)
      residency_drop(cache, slot);
}

static void distrust_clean_blocks(struct cache *cache, const struct opening *opening) {
  if ((!opening->hdd.has_marker && !opening->hdd.changed) || opening->fate == FATE_DRAINED)
    return;
  log_line(&cache->logger, LOG_TROUBLE,
           "%s was written without the cache%s, so %u clean blocks are dropped", cache->hdd->name,
           opening->hdd.has_marker ? " while the SSD was out of service" : "",
           cache->map.current - cache->map.dirty.count);
  drop_clean_blocks(cache, 0); /* Rule 8 */
}

/* The evidence against the clean blocks goes only after they have gone. */
static int write_first_records(struct cache *cache, const struct opening *opening) {
  int result = recovery_finish(cache, opening->recovery);
  if (result)
    return result;
  distrust_clean_blocks(cache, opening);
  result = journal_commit(cache);
  if (result)
    return result;
  identity_adopt(cache, &opening->hdd.found);
  result = journal_seal(cache);
  unlock(cache);
  if (!result && opening->damaged_superblocks)
    result = superblock_store(cache->ssd, &cache->layout, opening->damaged_superblocks);
  /* A marker that stays only costs the clean blocks again. */
  if (!result && opening->hdd.has_marker)
    cache->markers->remove(cache->markers, cache->layout.id);
  lock(cache);
  return result;
}

/* The HDD has all of a drained cache's data, and may have been used alone since. */
static void drop_all_blocks(struct cache *cache) {
  lock(cache);
  for (slot_no slot = 0; slot < cache->layout.slots; slot++)
    if (cache->map.slots[slot].state != STATE_EMPTY)
      residency_drop(cache, slot); /* Rule 12 */
  unlock(cache);
}

/* A note that stayed would empty the cache at the next start too, with its new dirty blocks. */
static int forget_fate(struct cache *cache, struct error *error) {
  unlock(cache);
  int result = fate_forget(cache); /* Rule 12 */
  lock(cache);
  if (result)
    return fail(error, -result,
                "cannot remove this cache's marker from the state-dir %s: %s; make that directory "
                "writable",
                cache->options.state_dir, strerror(-result));
  return 0;
}

/* A crash between two commits of one pass can leave arrivals recorded and their victims too. */
static int shrink_to_capacity(struct cache *cache, struct error *error) {
  int result = 0;
  if (cache->map.dirty.count > cache->layout.capacity) {
    unlock(cache);
    result = cache_drain(cache, NULL, error);
    lock(cache);
  }
  drop_clean_blocks(cache, cache->layout.capacity);
  return cache->map.current > cache->layout.capacity ? result : 0;
}

static int make_ready(struct cache *cache, const struct opening *opening, struct error *error) {
  struct policy *policy = residency_create_policy(cache, &cache->options);
  if (!policy)
    return out_of_memory(cache, error);
  cache->residency.policy = policy;
  int result = write_first_records(cache, opening);
  if (result)
    return fail(error, -result, "cannot write to %s: %s; check the device and its free space",
                cache->ssd->name, strerror(-result));
  if (opening->fate == FATE_DRAINED && (result = forget_fate(cache, error)))
    return result;
  if (cache->counters.metadata_repairs)
    log_line(&cache->logger, LOG_TROUBLE,
             "repaired %u damaged superblock or journal pages on %s from their second copy",
             (unsigned)cache->counters.metadata_repairs, cache->ssd->name);
  result = shrink_to_capacity(cache, error);
  if (!result)
    residency_change_policy(cache, policy);
  return result;
}

static int recover(struct cache *cache, struct opening *opening, struct error *error) {
  bool inspect = opening->setup->inspect;
  int result = fate_load(cache, &opening->fate, error);
  if (!result && !inspect)
    result = sync_devices(cache, error);
  if (result)
    return result;
  cache->counters.metadata_repairs = opening->damaged_superblocks != 0;
  lock(cache);
  result = recovery_read(cache, &opening->recovery, error);
  unlock(cache);
  if (!result)
    result = check_blocks_fit(cache, error);
  if (!result && opening->fate == FATE_DRAINED)
    drop_all_blocks(cache);
  if (!result && cache->hdd)
    result = recognise_hdd(cache, opening->setup, &opening->hdd, error);
  if (result)
    return result;
  if (!cache->hdd)
    cache->hdd_size = cache->identity.samples.hdd_size;

  lock(cache);
  cache->ssd_failed = cache->ssd_is_read_only;
  if (inspect || cache->ssd_is_read_only)
    distrust_clean_blocks(cache, opening);
  else
    result = make_ready(cache, opening, error);
  unlock(cache);
  return result;
}

int cache_open(struct cache **opened, const struct cache_setup *setup, struct error *error) {
  struct cache *cache = *opened = create(setup);
  if (!cache)
    return fail(error, ENOMEM, "out of memory: free some RAM");
  struct opening opening = {.setup = setup};
  int result =
      cache->ssd ? superblock_load(cache->ssd, &cache->layout, &opening.damaged_superblocks, error)
                 : 0;
  if (!result)
    result = allocate(cache, error);
  if (!result && cache->ssd)
    result = recover(cache, &opening, error);
  recovery_free(opening.recovery);
  if (result) {
    cache_free(cache);
    *opened = NULL;
  }
  return result;
}
