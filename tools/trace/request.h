/* One read or write, from a trace or a generated workload. */
#pragma once

#include <stdbool.h>
#include <stdint.h>

struct io_request {
  uint64_t offset; /* bytes */
  uint32_t length; /* bytes; never 0 */
  uint32_t disk;   /* numbered from 0, in order of first appearance */
  bool is_write;
};
