#include "tools/trace/number_map.h"

#include <stdbool.h>
#include <stdlib.h>

struct number_entry {
  uint64_t tag; /* the key plus one; 0 marks a free entry */
  uint64_t value;
};

static size_t capacity_of(const struct number_map *map) {
  return map->entries ? (size_t)1 << map->bits : 0;
}

static struct number_entry *probe(const struct number_map *map, uint64_t tag) {
  uint64_t mixed = tag * UINT64_C(0x9e3779b97f4a7c15);
  mixed = (mixed ^ (mixed >> 32)) * UINT64_C(0xbf58476d1ce4e5b9);
  size_t mask = capacity_of(map) - 1, index = (size_t)(mixed >> (64 - map->bits));
  while (map->entries[index].tag && map->entries[index].tag != tag)
    index = (index + 1) & mask;
  return &map->entries[index];
}

static bool grow(struct number_map *map) {
  struct number_map grown = {.count = map->count, .bits = map->entries ? map->bits + 1 : 6};
  grown.entries = calloc((size_t)1 << grown.bits, sizeof *grown.entries);
  if (!grown.entries)
    return false;
  for (size_t i = 0; i < capacity_of(map); i++)
    if (map->entries[i].tag)
      *probe(&grown, map->entries[i].tag) = map->entries[i];
  free(map->entries);
  *map = grown;
  return true;
}

uint64_t *number_map_at(struct number_map *map, uint64_t key) {
  if (map->count >= capacity_of(map) / 4 * 3 && !grow(map))
    return NULL;
  struct number_entry *entry = probe(map, key + 1);
  if (!entry->tag) {
    entry->tag = key + 1;
    map->count++;
  }
  return &entry->value;
}

void number_map_free(struct number_map *map) {
  free(map->entries);
  *map = (struct number_map){0};
}
