/* A growing hash table from numbers to numbers. A zeroed struct is an empty map. */
#pragma once

#include <stddef.h>
#include <stdint.h>

struct number_map {
  struct number_entry *entries;
  size_t count;
  unsigned bits;
};

/* The key's value, which starts at 0; NULL if memory is short. The pointer lasts until the next
 * call. Keys are below UINT64_MAX. */
uint64_t *number_map_at(struct number_map *map, uint64_t key);
void number_map_free(struct number_map *map);
