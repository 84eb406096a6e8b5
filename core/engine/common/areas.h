/* A set of byte ranges, in fixed memory and with no lock of its own.
 *
 * When it is full, it keeps more than it was given, never less. So it suits places that
 * must be treated with care, where too much care costs only speed.
 */
#pragma once

#include <stdbool.h>
#include <stdint.h>

#define MOST_AREAS 512

/* All zero is the empty set. */
struct areas {
  uint32_t count;
  struct area {
    uint64_t start, end;
  } at[MOST_AREAS]; /* in ascending order, and apart */
};

void areas_add(struct areas *areas, uint64_t offset, uint64_t length);
void areas_remove(struct areas *areas, uint64_t offset, uint64_t length);
/* Adds all of `from`, and empties that. */
void areas_move(struct areas *areas, struct areas *from);
bool areas_touch(const struct areas *areas, uint64_t offset, uint64_t length);
uint64_t areas_bytes(const struct areas *areas);
