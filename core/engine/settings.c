/* A running cache's status, and changes to its options. */
#include <stdio.h>
#include <strings.h>

#include "core/engine/private.h"

static void explain_policy(const struct cache *cache, char *text, size_t size) {
  const struct options *options = &cache->common.options;
  policy_explain(residency_policy(cache->residency), text, size);
  bool admission = *options->admission && strcasecmp(options->admission, "default") != 0;
  bool around = options->read_around != SIZE_AUTO;
  bool mode = options->mode == MODE_WRITEAROUND || options->mode == MODE_PASSTHROUGH;
  size_t used = strlen(text);
  if (used && (admission || around || mode))
    snprintf(text + used, size - used, "; overridden in part by%s%s%s",
             admission ? " admission=" : "", around ? " read-around=" : "", mode ? " mode=" : "");
}

void cache_status(struct cache *cache, struct cache_status *status) {
  lock(&cache->common);
  const struct map_totals *totals = map_totals(cache->map);
  *status = (struct cache_status){
      .id = cache->common.layout.id,
      .mode = cache->common.options.mode,
      .counters = cache->common.counters,
      .block_size = BLOCK_BYTES,
      /* Blocks that are cached in part count whole, and a converted cache starts overfull. */
      .capacity_blocks = max_u64(layout_capacity_blocks(&cache->common.layout), totals->blocks),
      .cached_blocks = totals->blocks,
      .dirty_blocks = min_u64(cleaner_dirty_blocks(cache->cleaner), totals->blocks),
      .damaged_blocks = totals->damaged_blocks,
      .map_capacity = cache->common.layout.capacity.entries,
      .map_entries = totals->current.entries,
      .hdd_avoided_bytes = areas_bytes(volume_avoided(cache->volume)),
      .hdd_size = volume_view(cache->volume)->size,
      .memory_bytes = cache->memory_bytes,
  };
#define X(name, help) status->name = cache->common.name;
  CACHE_ALARMS(X)
#undef X
  memcpy(status->policy, cache->common.options.policy, sizeof status->policy);
  memcpy(status->admission, cache->common.options.admission, sizeof status->admission);
  if (residency_policy(cache->residency))
    explain_policy(cache, status->policy_choice, sizeof status->policy_choice);
  unlock(&cache->common);
  for (int operation = 0; operation < OPERATIONS; operation++)
    status->latency[operation] = histogram_summary(&cache->latency[operation]);
}

void cache_options(struct cache *cache, struct options *options) {
  lock(&cache->common);
  *options = cache->common.options;
  unlock(&cache->common);
}

static bool needs_new_policy(const struct options *old, const struct options *new) {
  return strcmp(old->policy, new->policy) || strcmp(old->admission, new->admission) ||
         old->favor != new->favor || !policy_tunables_equal(&old->tunables, &new->tunables) ||
         (old->mode == MODE_WRITEBACK) != (new->mode == MODE_WRITEBACK);
}

int cache_configure(struct cache *cache, const struct options *options, struct error *error) {
  /* Only this function changes the options, so it may read them without the mutex. */
  bool new_policy = cache->common.layout.slots && needs_new_policy(&cache->common.options, options);
  bool new_ram = cache->common.options.ram != options->ram;
  uint64_t hdd_size = volume_view(cache->volume)->size;
  struct policy_config config = policy_config_for(options, &cache->common.layout, hdd_size);
  uint64_t needed =
      (new_policy ? policy_memory(&config) : 0) + (new_ram ? ram_memory(options->ram) : 0);

  struct policy *policy = NULL;
  struct ram_pages *pages = NULL;
  if (needed > memory_available() || (new_ram && !ram_pages_create(&pages, options->ram)) ||
      (new_policy && !(policy = residency_create_policy(cache->residency, &config)))) {
    ram_pages_destroy(pages);
    return fail(error, ENOMEM,
                "the change needs %s of RAM and %s is available, so nothing changed: ask for less",
                size_text(needed).text, size_text(memory_available()).text);
  }

  uint64_t total = memory_needed(&cache->common.layout, options, hdd_size);
  if (new_ram)
    ram_pages_destroy(requests_swap_ram(cache->requests, pages));
  lock(&cache->common);
  cache->memory_bytes = total;
  memcpy(&cache->common.options, options, offsetof(struct options, flushers));
  if (new_policy)
    policy = residency_change_policy(cache->residency, policy);
  condition_broadcast(&cache->common.cleaning_wanted);
  unlock(&cache->common);
  if (policy)
    policy_destroy(policy);
  return 0;
}
