#include "core/engine/common/workspace.h"

#include <stdlib.h>

/* Even a small workspace must have room for a tile that is cut into single sectors. */
static uint32_t most_for(uint32_t blocks) {
  return (uint32_t)max_u64(blocks + 2, TILE_SECTORS);
}

size_t workspace_pool_memory(uint32_t count, uint32_t blocks) {
  size_t each =
      sizeof(struct part) + sizeof(struct piece) + sizeof(struct load) + 2 * sizeof(struct io);
  return count * (sizeof(struct workspace) + ((size_t)blocks + LANDING_PAGES) * PAGE_BYTES +
                  most_for(blocks) * each);
}

bool workspace_pool_init(struct workspace_pool *pool, uint32_t count, uint32_t blocks) {
  *pool = (struct workspace_pool){.all = calloc(count, sizeof(struct workspace))};
  condition_init(&pool->returned);
  if (!pool->all)
    return false;
  pool->count = count;
  uint32_t most = most_for(blocks);
  for (struct workspace *workspace = pool->all; workspace < pool->all + count; workspace++) {
    *workspace = (struct workspace){
        .blocks = blocks,
        .most = most,
        .data = aligned_alloc(PAGE_BYTES, ((size_t)blocks + LANDING_PAGES) * PAGE_BYTES),
        .parts = malloc(most * sizeof(struct part)),
        .pieces = malloc(most * sizeof(struct piece)),
        .loads = malloc(most * sizeof(struct load)),
        .batch = malloc(2 * (size_t)most * sizeof(struct io)),
    };
    if (!workspace->data || !workspace->parts || !workspace->pieces || !workspace->loads ||
        !workspace->batch)
      return false;
    workspace->landing = workspace->data + (size_t)blocks * PAGE_BYTES;
    workspace_give(pool, workspace);
  }
  return true;
}

void workspace_pool_free(struct workspace_pool *pool) {
  for (uint32_t i = 0; i < pool->count; i++) {
    free(pool->all[i].data);
    free(pool->all[i].parts);
    free(pool->all[i].pieces);
    free(pool->all[i].loads);
    free(pool->all[i].batch);
  }
  free(pool->all);
}

struct workspace *workspace_take(struct workspace_pool *pool, struct mutex *mutex) {
  while (!pool->idle) {
    pool->waiting++;
    condition_wait(&pool->returned, mutex, NEVER);
    pool->waiting--;
  }
  struct workspace *workspace = pool->idle;
  pool->idle = workspace->next;
  return workspace;
}

void workspace_give(struct workspace_pool *pool, struct workspace *workspace) {
  workspace->next = pool->idle;
  pool->idle = workspace;
  if (pool->waiting)
    condition_broadcast(&pool->returned);
}

uint32_t workspace_seat(struct workspace *workspace, struct part *part, uint32_t used) {
  part->start = sectors_first(sectors_whole_blocks(part->wanted));
  part->data = workspace->data + (size_t)used * BLOCK_BYTES;
  return used + sectors_span_blocks(part->wanted);
}
