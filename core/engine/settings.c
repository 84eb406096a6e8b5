/* A running cache's status, and changes to its options. */
#include <stdio.h>
#include <strings.h>

#include "core/engine/engine.h"

static void explain_policy(const struct cache *cache, char *text, size_t size) {
  const struct options *options = &cache->options;
  policy_explain(cache->residency.policy, text, size);
  bool admission = *options->admission && strcasecmp(options->admission, "default") != 0;
  bool around = options->read_around != SIZE_AUTO;
  bool mode = options->mode == MODE_WRITEAROUND || options->mode == MODE_PASSTHROUGH;
  size_t used = strlen(text);
  if (used && (admission || around || mode))
    snprintf(text + used, size - used, "; overridden in part by%s%s%s",
             admission ? " admission=" : "", around ? " read-around=" : "", mode ? " mode=" : "");
}

void cache_status(struct cache *cache, struct cache_status *status) {
  lock(cache);
  *status = (struct cache_status){
      .id = cache->layout.id,
      .mode = cache->options.mode,
      .counters = cache->counters,
      .block_size = cache->block_size,
      .capacity_blocks = cache->layout.capacity,
      .cached_blocks = cache->map.current,
      .dirty_blocks = min_u64(cache->map.dirty.count + cache->sweep.settling, cache->map.current),
      .damaged_blocks = cache->map.damaged,
      .hdd_avoided_bytes = areas_bytes(&cache->hdd_state.avoided),
      .hdd_size = cache->hdd_size,
      .memory_bytes = cache->memory_bytes,
  };
#define X(name, help) status->name = cache->name;
  CACHE_ALARMS(X)
#undef X
  memcpy(status->policy, cache->options.policy, sizeof status->policy);
  memcpy(status->admission, cache->options.admission, sizeof status->admission);
  if (cache->residency.policy)
    explain_policy(cache, status->policy_choice, sizeof status->policy_choice);
  unlock(cache);
  for (int operation = 0; operation < OPERATIONS; operation++)
    status->latency[operation] = histogram_summary(&cache->latency[operation]);
}

void cache_options(struct cache *cache, struct options *options) {
  lock(cache);
  *options = cache->options;
  unlock(cache);
}

static bool needs_new_policy(const struct options *old, const struct options *new) {
  return strcmp(old->policy, new->policy) || strcmp(old->admission, new->admission) ||
         old->favor != new->favor || !policy_tunables_equal(&old->tunables, &new->tunables) ||
         (old->mode == MODE_WRITEBACK) != (new->mode == MODE_WRITEBACK);
}

int cache_configure(struct cache *cache, const struct options *options, struct error *error) {
  /* Only this function changes the options, so it may read them without the mutex. */
  bool new_policy = cache->ssd && needs_new_policy(&cache->options, options);
  bool new_ram = cache->options.ram != options->ram;
  struct policy_config config = policy_config_for(options, &cache->layout, cache->hdd_size);
  uint64_t needed =
      (new_policy ? policy_memory(&config) : 0) + (new_ram ? ram_memory(options->ram) : 0);

  struct policy *policy = NULL;
  struct ram_pages *pages = NULL;
  if (needed > memory_available() || (new_ram && !ram_pages_create(&pages, options->ram)) ||
      (new_policy && !(policy = residency_create_policy(cache, options)))) {
    ram_pages_destroy(pages);
    return fail(error, ENOMEM,
                "the change needs %s of RAM and %s is available, so nothing changed: ask for less",
                size_text(needed).text, size_text(memory_available()).text);
  }

  uint64_t total = memory_needed(&cache->layout, options, cache->hdd_size);
  if (new_ram)
    ram_pages_destroy(ram_swap(&cache->ram, pages));
  lock(cache);
  cache->memory_bytes = total;
  memcpy(&cache->options, options, offsetof(struct options, flushers));
  if (new_policy)
    policy = residency_change_policy(cache, policy);
  condition_broadcast(&cache->cleaning_wanted);
  unlock(cache);
  if (policy)
    policy_destroy(policy);
  return 0;
}
