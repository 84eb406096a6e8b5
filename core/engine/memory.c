/* How much RAM a cache takes. It follows from the SSD's layout and the options alone. */
#include "core/engine/cache.h"
#include "core/engine/private.h"

#define BATCH_BYTES (4 * MIB)

uint32_t batch_blocks_for(const struct layout *layout) {
  return (uint32_t)clamp_u64(layout->capacity / 8, 1, BATCH_BYTES / layout->block_size);
}

struct policy_config policy_config_for(const struct options *options, const struct layout *layout,
                                       uint64_t hdd_size) {
  struct policy_config config = {
      .favor = options->favor,
      .tunables = options->tunables,
      .capacity = layout->capacity,
      .slots = layout->slots,
      .disk_blocks = max_u64(1, hdd_size / layout->block_size),
      .block_size = layout->block_size,
      .write_back = options->mode == MODE_WRITEBACK,
  };
  memcpy(config.name, options->policy, sizeof config.name);
  memcpy(config.admission, options->admission, sizeof config.admission);
  return config;
}

uint64_t memory_needed(const struct layout *layout, const struct options *options,
                       uint64_t hdd_size) {
  uint64_t bytes = sizeof(struct cache) + requests_memory(layout, options) + volume_memory();
  if (!layout->slots)
    return bytes;
  struct policy_config config = policy_config_for(options, layout, hdd_size);
  return bytes + map_memory(layout->slots) + residency_memory(&config) + store_memory(layout) +
         cleaner_memory(layout->slots) +
         workspace_pool_memory((uint32_t)options->flushers, batch_blocks_for(layout),
                               layout->block_size);
}

uint64_t cache_memory(uint64_t ssd_size, uint32_t block_size, uint64_t hdd_size,
                      const struct options *options) {
  struct layout layout;
  if (!layout_plan(&layout, ssd_size, block_size, false))
    return 0;
  return memory_needed(&layout, options, hdd_size);
}

int memory_check(const struct layout *layout, const struct options *options, uint64_t hdd_size,
                 struct error *error) {
  uint64_t needed = memory_needed(layout, options, hdd_size), available = memory_available();
  if (needed <= available)
    return 0;
  struct layout larger;
  for (uint32_t size = 2 * layout->block_size; layout->slots && size <= MAX_BLOCK_SIZE; size *= 2)
    if (layout_plan(&larger, layout->ssd_size, size, false) &&
        memory_needed(&larger, options, hdd_size) <= available)
      return fail(error, ENOMEM,
                  "this cache needs %s of RAM and %s is available: format it with --block-size %uK "
                  "(drain it first), which needs %s",
                  size_text(needed).text, size_text(available).text, size / 1024,
                  size_text(memory_needed(&larger, options, hdd_size)).text);
  return fail(error, ENOMEM,
              "this cache needs %s of RAM and %s is available: lower ram= or buffers=, or use a "
              "smaller SSD",
              size_text(needed).text, size_text(available).text);
}
