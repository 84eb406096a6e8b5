/* One read or write, from a trace or a generated workload. */
#pragma once

#include <stdbool.h>
#include <stdint.h>

struct io_request {
  uint64_t offset; /* bytes */
  /* Nanoseconds since the first request. It never decreases, and stays 0 in a trace whose times are
   * missing or have no known unit. */
  uint64_t time;
  uint32_t length; /* bytes; never 0 */
  uint32_t disk;   /* numbered from 0, in order of first appearance */
  bool is_write;
  bool is_fua;        /* The write had to be durable before it was answered. */
  bool follows_flush; /* Some disk was flushed between the previous request and this one. */
};
