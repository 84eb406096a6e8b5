/* All the runs of one command, and their results. */
#pragma once

#include "tools/sim/run.h"

#define DEFAULT_SIZE_COUNT 7

/* Cache sizes in blocks, without duplicates. */
struct sizes {
  uint32_t at[MAX_SIZES + DEFAULT_SIZE_COUNT];
  size_t count;
};

struct study {
  struct scene scene;
  const struct policy_info *policies[MAX_POLICIES];
  size_t policy_count;
  struct sizes sizes;

  struct run *runs; /* the listed ones come first, by policy, then size, then mode */
  size_t run_count, listed_count, simulated_count;
};

/* Simulates what the settings ask for. Call study_free whatever the result. */
int study_run(struct study *study, const struct settings *settings, const struct load *load,
              struct error *error);
void study_free(struct study *study);

/* NULL if there is no such run. */
const struct run *study_find(const struct study *study, const struct policy_info *policy,
                             uint32_t blocks, enum mode mode);
/* Plans one more run unless it exists, which may move `runs`. False if memory is short. */
bool study_plan(struct study *study, const struct policy_info *policy, uint32_t blocks,
                enum mode mode);
int study_simulate_planned(struct study *study, struct error *error);

void sizes_add_defaults(struct sizes *sizes, const struct load *load);
struct sizes sizes_ascending(struct sizes sizes);

/* Milliseconds that the load takes without a cache. */
double study_bare_time(const struct study *study);
double study_time(const struct study *study, const struct run *run);
struct size_text study_size_text(const struct study *study, uint64_t blocks);
