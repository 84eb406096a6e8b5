/* A policy's memory. The same setup code runs to measure and to allocate, so the two agree. */
#pragma once

#include <stdbool.h>
#include <stddef.h>

struct arena {
  bool measuring; /* count the arrays, but do not allocate them */
  bool failed;    /* stays set, so setup code need not check each allocation */
  size_t bytes;
  struct arena_chunk *chunks;
};

/* Zeroed. NULL when measuring or out of memory, so setup code must not touch its arrays. */
void *arena_array(struct arena *arena, size_t count, size_t size);
/* Zeroed, and allocated even when measuring. NULL when out of memory. */
void *arena_object(struct arena *arena, size_t size);
void arena_free(struct arena arena);

#define ARENA_ARRAY(arena, pointer, count)                                                         \
  ((pointer) = arena_array(arena, count, sizeof *(pointer)))
