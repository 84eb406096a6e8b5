/* A small simulated cache that follows one plan on a sample of the disk, and adds up its cost. */
#pragma once

#include "policies/auto/placement.h"
#include "policies/parts/block_index.h"

#define RECENT_ZONES 8

/* The part of a request that lies in one sampled zone. */
struct visit {
  block_no first;
  uint32_t count;
  uint64_t zone;
  enum access access;
  bool short_run, write_back;
  double seeks; /* what it costs to reach, if the HDD has to serve it */
};

struct trial {
  struct placement placement;
  struct rule_env env;
  struct block_index index;
  bool *dirty;
  /* The zones last read from the HDD, each plus 1 so that 0 means unused. Another miss in one of
   * them costs no seek, because reading around the first miss brought it into RAM. */
  uint64_t read_zones[RECENT_ZONES];
  uint32_t next_read_zone;
  double hdd_ms, ssd_mib;
};

void trial_setup(struct trial *trial, const struct policy_config *real, uint32_t capacity,
                 struct plan plan, struct arena *arena);
void trial_visit(struct trial *trial, const struct visit *visit);
