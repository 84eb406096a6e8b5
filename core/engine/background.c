/* The threads: a committer that never waits for the HDD, a keeper that may, a collector, and the
 * flushers. */
#include "core/engine/private.h"

#define COMMIT_PERIOD (500 * MILLISECOND)
#define KEEPER_PERIOD (500 * MILLISECOND)
#define SAMPLE_QUIET (2 * SECOND)
#define MIGRATIONS_AT_ONCE 256

/* Thrashing is judged anew after as many misses, or as many hits, as the cache has blocks. */
static void judge_thrashing(struct cache *cache) {
  const struct counters *now = &cache->common.counters, *then = &cache->thrash_mark;
  uint64_t hits = now->read_hits + now->write_hits - then->read_hits - then->write_hits;
  uint64_t misses = now->read_misses + now->write_misses - then->read_misses - then->write_misses;
  misses -= min_u64(misses, now->bypassed_blocks - then->bypassed_blocks);
  if (max_u64(misses, hits) < layout_capacity_blocks(&cache->common.layout))
    return;
  cache->common.thrashing = now->evicted_blocks > then->evicted_blocks && hits < misses / 8;
  cache->thrash_mark = *now;
}

static void run_committer(void *argument) {
  struct cache *cache = argument;
  lock(&cache->common);
  uint64_t due = clock_now() + COMMIT_PERIOD;
  while (!cache->common.stopping) {
    condition_wait(&cache->common.commit_wanted, &cache->common.mutex, due);
    if (clock_now() >= due) {
      due = clock_now() + COMMIT_PERIOD;
      store_seal(cache->store); /* Rule 5 */
      store_patrol(cache->store, true);
      judge_thrashing(cache);
    } else if (store_is_piling_up(cache->store)) {
      store_commit(cache->store);
    }
  }
  unlock(&cache->common);
}

static bool bring_in(struct cache *cache, block_no block) {
  if (map_has_block(cache->map, block))
    return false;
  unlock(&cache->common);
  request_transfer(cache->requests, ACCESS_READ, NULL, BLOCK_BYTES, block * BLOCK_BYTES);
  lock(&cache->common);
  return map_has_block(cache->map, block);
}

static void migrate(struct cache *cache) {
  struct migration move;
  for (int i = 0;
       i < MIGRATIONS_AT_ONCE && !cache->common.stopping && !volume_view(cache->volume)->clients &&
       cleaner_serving_mode(cache->cleaner) != MODE_PASSTHROUGH &&
       policy_next_migration(residency_policy(cache->residency), &move);
       i++) {
    bool moved =
        move.to_ssd ? bring_in(cache, move.block) : residency_expel(cache->residency, move.block);
    cache->common.counters.migrated_blocks += moved;
    cleaner_nudge(cache->cleaner);
  }
}

static void run_keeper(void *argument) {
  struct cache *cache = argument;
  lock(&cache->common);
  while (!cache->common.stopping) {
    condition_wait(&cache->common.stop_wanted, &cache->common.mutex, clock_now() + KEEPER_PERIOD);
    if (map_totals(cache->map)->deferred)
      volume_sync(cache->volume);
    volume_rehash(cache->volume, SAMPLE_QUIET);
    migrate(cache);
  }
  unlock(&cache->common);
}

static void run_collector(void *argument) {
  struct cache *cache = argument;
  lock(&cache->common);
  while (!cache->common.stopping) {
    uint64_t next = store_discard(cache->store);
    if (residency_tidy(cache->residency))
      cleaner_nudge(cache->cleaner);
    else if (!cache->common.stopping)
      condition_wait(&cache->common.space_wanted, &cache->common.mutex, next);
  }
  unlock(&cache->common);
}

static void run_flusher(void *argument) {
  struct cache *cache = argument;
  lock(&cache->common);
  while (!cache->common.stopping) {
    uint64_t next = cleaner_step(cache->cleaner);
    if (!cache->common.stopping && next > clock_now())
      condition_wait(&cache->common.cleaning_wanted, &cache->common.mutex, next);
  }
  unlock(&cache->common);
}

static bool start(struct cache *cache, const char *name, void (*run)(void *)) {
  struct thread *thread = thread_start(name, run, cache);
  if (thread)
    cache->threads[cache->thread_count++] = thread;
  return thread;
}

int cache_start(struct cache *cache, struct error *error) {
  if (!cache->common.layout.slots)
    return 0;
  lock(&cache->common);
  cache->common.running = true;
  cache->common.requested_at = cache->common.started_at = clock_now();
  uint64_t flushers = min_u64(cache->common.options.flushers, MAX_FLUSHERS);
  unlock(&cache->common);
  bool started = start(cache, "hybrid-commit", run_committer) &&
                 start(cache, "hybrid-keep", run_keeper) &&
                 start(cache, "hybrid-collect", run_collector);
  for (uint64_t i = 0; i < flushers && started; i++)
    started = start(cache, "hybrid-flush", run_flusher);
  if (started)
    return 0;
  background_stop(cache);
  return fail(error, EAGAIN, "cannot start the background threads: raise the limit on tasks");
}

void background_stop(struct cache *cache) {
  lock(&cache->common);
  cache->common.stopping = true;
  cache->common.running = false;
  condition_broadcast(&cache->common.commit_wanted);
  condition_broadcast(&cache->common.cleaning_wanted);
  condition_broadcast(&cache->common.space_wanted);
  condition_broadcast(&cache->common.stop_wanted);
  condition_broadcast(&cache->common.progress);
  unlock(&cache->common);
  while (cache->thread_count)
    thread_join(cache->threads[--cache->thread_count]);
}
