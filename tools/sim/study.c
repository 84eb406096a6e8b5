#include "tools/sim/study.h"

#include <errno.h>
#include <math.h>
#include <stdlib.h>
#include <string.h>

#include "tools/sim/future.h"
#include "tools/sim/pool.h"

/* Unless --policy names `opt`, it runs only if it needs no more memory than this. */
#define MOST_MEMORY_FOR_DEFAULT_OPT (64 * MIB)

static void add_size(struct sizes *sizes, struct cache_size size, const struct load *load) {
  double blocks =
      size.is_percent ? round(size.value * (double)load->distinct_blocks / 100) : size.value;
  uint32_t capacity = (uint32_t)fmin(fmax(blocks, 1), MAX_CACHE_BLOCKS);
  for (size_t i = 0; i < sizes->count; i++)
    if (sizes->at[i] == capacity)
      return;
  sizes->at[sizes->count++] = capacity;
}

void sizes_add_defaults(struct sizes *sizes, const struct load *load) {
  static const double percents[DEFAULT_SIZE_COUNT] = {2, 5, 10, 25, 50, 75, 100};
  for (size_t i = 0; i < COUNT_OF(percents); i++)
    add_size(sizes, (struct cache_size){true, percents[i]}, load);
}

static int compare_sizes(const void *a, const void *b) {
  uint32_t first = *(const uint32_t *)a, second = *(const uint32_t *)b;
  return (first > second) - (first < second);
}

struct sizes sizes_ascending(struct sizes sizes) {
  qsort(sizes.at, sizes.count, sizeof *sizes.at, compare_sizes);
  return sizes;
}

static void choose_policies(struct study *study) {
  static const char *const defaults[] = {"auto", "lru", "arc", "s3fifo", "glru", "opt"};
  const struct settings *settings = study->scene.settings;
  memcpy(study->policies, settings->policies, sizeof study->policies);
  study->policy_count = settings->policy_count;
  if (study->policy_count > 0)
    return;
  bool opt_is_cheap = future_memory(study->scene.load) <= MOST_MEMORY_FOR_DEFAULT_OPT;
  for (size_t i = 0; i < COUNT_OF(defaults); i++) {
    const struct policy_info *policy = policy_info_named(defaults[i]);
    if (policy && policy != settings->baseline && (opt_is_cheap || !policy->simulator_only))
      study->policies[study->policy_count++] = policy;
  }
  if (settings->baseline)
    study->policies[study->policy_count++] = settings->baseline;
}

const struct run *study_find(const struct study *study, const struct policy_info *policy,
                             uint32_t blocks, enum mode mode) {
  for (const struct run *run = study->runs; run && run < study->runs + study->run_count; run++)
    if (run->policy == policy && run->blocks == blocks && run->mode == mode)
      return run;
  return NULL;
}

bool study_plan(struct study *study, const struct policy_info *policy, uint32_t blocks,
                enum mode mode) {
  if (study_find(study, policy, blocks, mode))
    return true;
  struct run *runs = reallocarray(study->runs, study->run_count + 1, sizeof *runs);
  if (!runs)
    return false;
  study->runs = runs;
  runs[study->run_count++] = (struct run){.policy = policy, .blocks = blocks, .mode = mode};
  return true;
}

int study_simulate_planned(struct study *study, struct error *error) {
  struct scene *scene = &study->scene;
  size_t first = study->simulated_count;
  for (size_t i = first; i < study->run_count; i++) {
    if (!study->runs[i].policy->simulator_only || scene->future)
      continue;
    scene->future = future_compute(scene->load, error);
    if (!scene->future)
      return -ENOMEM;
  }
  study->simulated_count = study->run_count;
  return pool_simulate(study->runs + first, study->run_count - first, scene, error);
}

int study_run(struct study *study, const struct settings *settings, const struct load *load,
              struct error *error) {
  *study = (struct study){.scene = {.settings = settings, .load = load}};
  choose_policies(study);
  for (size_t i = 0; i < settings->size_count; i++)
    add_size(&study->sizes, settings->sizes[i], load);
  if (settings->size_count == 0)
    sizes_add_defaults(&study->sizes, load);
  for (size_t p = 0; p < study->policy_count; p++)
    for (size_t s = 0; s < study->sizes.count; s++)
      for (size_t m = 0; m < settings->mode_count; m++)
        if (!study_plan(study, study->policies[p], study->sizes.at[s], settings->modes[m]))
          return fail(error, ENOMEM, "out of memory");
  study->listed_count = study->run_count;
  return study_simulate_planned(study, error);
}

void study_free(struct study *study) {
  free(study->scene.future);
  free(study->runs);
}

double study_bare_time(const struct study *study) {
  const struct load *load = study->scene.load;
  return study_time(study, &(struct run){.read_misses = load->read_accesses,
                                         .hdd_writes = load->accesses - load->read_accesses});
}

double study_time(const struct study *study, const struct run *run) {
  return run_times(run, &study->scene.settings->costs).total;
}

struct size_text study_size_text(const struct study *study, uint64_t blocks) {
  return size_text(blocks * study->scene.settings->block_size);
}
