/* Generated workloads: one block a request, the same requests for the same seed. */
#pragma once

#include <stddef.h>

#include "tools/trace/request.h"

struct workload;

struct workload_kind {
  const char *name, *summary;
  double write_share;
  uint64_t (*next_block)(struct workload *workload);
};

/* Change the first group of fields between workload_init and the first workload_next. */
struct workload {
  uint64_t requests;
  uint64_t span; /* blocks to choose from; 0: the kind's default */
  uint32_t block_size;
  double write_share;
  double zipf_exponent;

  const struct workload_kind *kind;
  uint64_t issued;
  uint64_t block_state, write_state;
};

#define WORKLOAD_DEFAULT_REQUESTS 1000000
#define WORKLOAD_DEFAULT_SPAN 100000
#define WORKLOAD_MAX_SPAN UINT32_MAX

/* Each returns NULL past the end, or for an unknown name. */
const struct workload_kind *workload_kind_at(size_t index);
const struct workload_kind *workload_kind_named(const char *name);

void workload_init(struct workload *workload, const struct workload_kind *kind, uint64_t seed);
/* False at the end. */
bool workload_next(struct workload *workload, struct io_request *request);
