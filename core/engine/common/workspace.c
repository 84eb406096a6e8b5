#include "core/engine/common/workspace.h"

#include <stdlib.h>

size_t workspace_pool_memory(uint32_t count, uint32_t blocks, uint32_t block_size) {
  size_t per_block = block_size + sizeof(struct piece) + sizeof(struct io);
  return count * (sizeof(struct workspace) + block_size + blocks * per_block);
}

bool workspace_pool_init(struct workspace_pool *pool, uint32_t count, uint32_t blocks,
                         uint32_t block_size) {
  *pool = (struct workspace_pool){.all = calloc(count, sizeof(struct workspace))};
  condition_init(&pool->returned);
  if (!pool->all)
    return false;
  pool->count = count;
  for (uint32_t i = 0; i < count; i++) {
    struct workspace *workspace = &pool->all[i];
    *workspace = (struct workspace){
        .blocks = blocks,
        .scratch = aligned_alloc(PAGE_BYTES, ((size_t)blocks + 1) * block_size),
        .pieces = malloc(blocks * sizeof(struct piece)),
        .batch = malloc(blocks * sizeof(struct io)),
    };
    if (!workspace->scratch || !workspace->pieces || !workspace->batch)
      return false;
    workspace->data = workspace->scratch + block_size;
    workspace_give(pool, workspace);
  }
  return true;
}

void workspace_pool_free(struct workspace_pool *pool) {
  for (uint32_t i = 0; i < pool->count; i++) {
    free(pool->all[i].scratch);
    free(pool->all[i].pieces);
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
