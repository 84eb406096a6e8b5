/* How a long operation tells its caller how far it is, and what it has found. */
#pragma once

#include <stdbool.h>
#include <stdint.h>

/* A pointer to an observer may be NULL, and so may either function. */
struct observer {
  /* Called now and then. Returning false ends the operation with -EINTR. */
  bool (*progress)(void *context, uint64_t done_bytes, uint64_t total_bytes);
  /* A range of the HDD that the operation reports on; neighbours are merged. */
  void (*range)(void *context, uint64_t offset, uint64_t length);
  void *context;
};
