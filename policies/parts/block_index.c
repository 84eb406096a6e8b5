#include "policies/parts/block_index.h"

#include <assert.h>

void block_index_setup(struct block_index *index, uint32_t capacity, struct arena *arena) {
  index->capacity = capacity;
  ARENA_ARRAY(arena, index->blocks, capacity);
  ARENA_ARRAY(arena, index->buckets, capacity);
  ARENA_ARRAY(arena, index->chains, capacity);
}

static uint32_t *bucket_of(const struct block_index *index, block_no block) {
  /* With only one multiplication, blocks at some regular distances would share a few buckets. */
  uint64_t hash = block * UINT64_C(0x9e3779b97f4a7c15);
  hash = (hash ^ hash >> 32) * UINT64_C(0xd6e8feb86659fd93);
  return &index->buckets[(hash >> 32) * index->capacity >> 32];
}

uint32_t block_index_find(const struct block_index *index, block_no block) {
  for (uint32_t next = *bucket_of(index, block); next; next = index->chains[next - 1])
    if (index->blocks[next - 1] == block)
      return next - 1;
  return NO_ENTRY;
}

uint32_t block_index_add(struct block_index *index, block_no block) {
  assert(index->count < index->capacity);
  uint32_t entry = index->count++;
  if (index->free_list) {
    entry = index->free_list - 1;
    index->free_list = index->chains[entry];
  }
  uint32_t *bucket = bucket_of(index, block);
  index->blocks[entry] = block;
  index->chains[entry] = *bucket;
  *bucket = entry + 1;
  return entry;
}

void block_index_remove(struct block_index *index, uint32_t entry) {
  uint32_t *next = bucket_of(index, index->blocks[entry]);
  while (*next != entry + 1)
    next = &index->chains[*next - 1];
  *next = index->chains[entry];
  index->chains[entry] = index->free_list;
  index->free_list = entry + 1;
  index->count--;
}
