/* Sets the room up, and cuts reads and writes into chunks that fit a workspace. */
#include "core/engine/request/private.h"

#define CHUNK_BYTES MIB

/* Two chunks fit the spare slots, so a write can always get its slots after one commit. */
static uint32_t chunk_blocks_for(const struct layout *layout) {
  uint64_t blocks = CHUNK_BYTES / layout->block_size;
  return (uint32_t)(layout->slots ? min_u64(blocks, layout->spare_slots / 2) : blocks);
}

static uint64_t read_buffer_bytes(const struct layout *layout) {
  uint32_t capacity = layout->slots ? layout->capacity : UINT32_MAX;
  return (uint64_t)read_buffer_blocks(capacity, layout->block_size) * layout->block_size;
}

size_t requests_memory(const struct layout *layout, const struct options *options) {
  return sizeof(struct requests) + ram_memory(options->ram) +
         ram_memory(read_buffer_bytes(layout)) +
         workspace_pool_memory((uint32_t)options->buffers, chunk_blocks_for(layout),
                               layout->block_size);
}

struct requests *requests_create(struct common *common, struct map *map, struct store *store,
                                 struct volume *volume, struct residency *residency,
                                 struct cleaner *cleaner, const struct layout *layout) {
  struct requests *requests = malloc(sizeof *requests);
  if (!requests)
    return NULL;
  *requests =
      (struct requests){common, map, store, volume, residency, cleaner, .hdd = volume_view(volume)};
  requests->whole_blocks = min_u64(requests->hdd->size / common->block_size, MAX_DISK_BLOCKS);
  requests->chunk_blocks = chunk_blocks_for(layout);
  if (ram_init(&requests->read_buffer, read_buffer_bytes(layout)) &&
      ram_init(&requests->ram, common->options.ram) &&
      workspace_pool_init(&requests->pool, (uint32_t)common->options.buffers,
                          requests->chunk_blocks, common->block_size))
    return requests;
  requests_free(requests);
  return NULL;
}

void requests_free(struct requests *requests) {
  workspace_pool_free(&requests->pool);
  ram_pages_destroy(requests->ram.pages);
  ram_pages_destroy(requests->read_buffer.pages);
  free(requests);
}

struct ram_pages *requests_swap_ram(struct requests *requests, struct ram_pages *pages) {
  return ram_swap(&requests->ram, pages);
}

int request_transfer(struct requests *requests, enum access access, uint8_t *buffer,
                     uint64_t length, uint64_t offset) {
  uint64_t block_size = requests->common->block_size;
  int result = 0;
  for (uint64_t done = 0; done < length && !result;) {
    uint64_t most = requests->chunk_blocks * block_size - ((offset + done) & (block_size - 1));
    struct chunk chunk = {.offset = offset + done, .length = min_u64(length - done, most)};
    uint8_t *part = buffer ? buffer + done : NULL;
    result = access == ACCESS_READ ? read_chunk(requests, part, chunk)
                                   : write_chunk(requests, part, chunk);
    done += chunk.length;
  }
  return result;
}
