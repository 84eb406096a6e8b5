/* How much RAM a cache takes. It follows from the SSD's layout and the options alone. */
#include "core/cache_memory.h"
#include "core/engine/engine.h"

#define CHUNK_BYTES MIB
#define BATCH_BYTES (4 * MIB)

/* Two chunks fit the spare slots, so a write can always get its slots after one commit. */
uint32_t chunk_blocks_for(const struct layout *layout) {
  uint64_t blocks = CHUNK_BYTES / layout->block_size;
  return (uint32_t)(layout->slots ? min_u64(blocks, layout->spare_slots / 2) : blocks);
}

uint32_t batch_blocks_for(const struct layout *layout) {
  return (uint32_t)clamp_u64(layout->capacity / 8, 1, BATCH_BYTES / layout->block_size);
}

uint64_t read_buffer_bytes(const struct layout *layout) {
  uint32_t capacity = layout->slots ? layout->capacity : UINT32_MAX;
  return (uint64_t)read_buffer_blocks(capacity, layout->block_size) * layout->block_size;
}

uint64_t memory_needed(const struct layout *layout, const struct options *options,
                       uint64_t hdd_size) {
  uint64_t bytes = sizeof(struct cache) + ram_memory(options->ram) +
                   ram_memory(read_buffer_bytes(layout)) +
                   workspace_pool_memory((uint32_t)options->buffers, chunk_blocks_for(layout),
                                         layout->block_size);
  if (!layout->slots)
    return bytes;
  struct policy_config config = policy_config_for(options, layout, hdd_size);
  return bytes + map_memory(layout->slots) + residency_memory(&config) + journal_memory(layout) +
         sweep_queue_size(layout) * sizeof(block_no) + LONG_REGION_BYTES +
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
