/* How much RAM a cache takes. It follows from the SSD's layout and the options alone. */
#include "core/engine/private.h"
#include "core/ondisk/superblock.h"

#define BATCH_BYTES (4 * MIB)

uint32_t batch_blocks_for(const struct layout *layout) {
  return (uint32_t)clamp_u64(layout_capacity_blocks(layout) / 8, 4 * TILE_BLOCKS,
                             BATCH_BYTES / BLOCK_BYTES);
}

struct policy_config policy_config_for(const struct options *options, const struct layout *layout,
                                       uint64_t hdd_size) {
  struct policy_config config = {
      .favor = options->favor,
      .tunables = options->tunables,
      .capacity = (uint32_t)layout->capacity.entries,
      .space = layout_capacity_blocks(layout),
      .slots = layout->slots,
      .disk_blocks = max_u64(1, hdd_size / BLOCK_BYTES),
      .block_size = BLOCK_BYTES,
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
  return bytes + map_memory(layout) + residency_memory(layout, &config) + store_memory(layout) +
         cleaner_memory(layout->slots) +
         workspace_pool_memory((uint32_t)options->flushers, batch_blocks_for(layout));
}

uint64_t cache_memory(struct device *ssd, uint64_t hdd_size, const struct options *options) {
  struct layout found, layout;
  unsigned damaged;
  if (superblock_load(ssd, &found, &damaged, NULL))
    return 0;
  layout_convert(&layout, &found);
  return memory_needed(&layout, options, hdd_size);
}

int memory_check(const struct layout *layout, const struct options *options, uint64_t hdd_size,
                 struct error *error) {
  uint64_t needed = memory_needed(layout, options, hdd_size), available = memory_available();
  if (needed <= available)
    return 0;
  struct layout smaller;
  for (uint64_t ram = UINT64_C(1) << 36; ram >= MIB; ram /= 2)
    if (ram / RAM_FOR_A_SLOT < layout->slots &&
        layout_plan(&smaller, layout->ssd_size, ram / RAM_FOR_A_SLOT, false) &&
        memory_needed(&smaller, options, hdd_size) <= available)
      return fail(
          error, ENOMEM,
          "this cache needs %s of RAM and %s is available: format it with --map-ram %" PRIu64 "M "
          "(drain it first), which needs %s",
          size_text(needed).text, size_text(available).text, ram / MIB,
          size_text(memory_needed(&smaller, options, hdd_size)).text);
  return fail(error, ENOMEM,
              "this cache needs %s of RAM and %s is available: lower ram= or buffers=, or use a "
              "smaller SSD",
              size_text(needed).text, size_text(available).text);
}
