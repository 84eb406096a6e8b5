/* Sets the room up, and cuts reads and writes into chunks that fit a workspace. */
#include "core/engine/request/private.h"

/* A small cache has short chunks, but a miss may still be read around. */
static uint32_t workspace_blocks(const struct layout *layout) {
  return (uint32_t)max_u64(layout->chunk_bytes, TILE_BYTES) / BLOCK_BYTES;
}

static uint64_t read_buffer_bytes(const struct layout *layout) {
  uint64_t space = layout->slots ? layout_capacity_blocks(layout) : UINT64_MAX;
  return (uint64_t)read_buffer_blocks(space, BLOCK_BYTES) * BLOCK_BYTES;
}

size_t requests_memory(const struct layout *layout, const struct options *options) {
  return sizeof(struct requests) + ram_memory(options->ram) +
         ram_memory(read_buffer_bytes(layout)) +
         workspace_pool_memory((uint32_t)options->buffers, workspace_blocks(layout));
}

struct requests *requests_create(struct common *common, struct map *map, struct store *store,
                                 struct volume *volume, struct residency *residency,
                                 struct cleaner *cleaner) {
  const struct layout *layout = &common->layout;
  struct requests *requests = malloc(sizeof *requests);
  if (!requests)
    return NULL;
  *requests =
      (struct requests){common, map, store, volume, residency, cleaner, .hdd = volume_view(volume)};
  requests->whole_blocks = min_u64(requests->hdd->size / BLOCK_BYTES, MOST_TILES * TILE_BLOCKS);
  if (ram_init(&requests->read_buffer, read_buffer_bytes(layout)) &&
      ram_init(&requests->ram, common->options.ram) &&
      workspace_pool_init(&requests->pool, (uint32_t)common->options.buffers,
                          workspace_blocks(layout)))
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

/* A request that is too long is cut where an entry would end anyway. */
static struct chunk first_chunk(const struct layout *layout, uint64_t length, uint64_t offset) {
  if (offset % BLOCK_BYTES + length > layout->chunk_bytes)
    length = layout->chunk_bytes - offset % layout->longest_entry;
  return (struct chunk){.offset = offset, .length = length};
}

int request_transfer(struct requests *requests, enum access access, uint8_t *buffer,
                     uint64_t length, uint64_t offset) {
  int result = 0;
  for (uint64_t done = 0; done < length && !result;) {
    struct chunk chunk = first_chunk(&requests->common->layout, length - done, offset + done);
    uint8_t *part = buffer ? buffer + done : NULL;
    result = access == ACCESS_READ ? read_chunk(requests, part, chunk)
                                   : write_chunk(requests, part, chunk);
    done += chunk.length;
  }
  return result;
}
