/* The `auto` policy. A plan is a replacement order with a rule for admitting reads and one for
 * admitting writes. Every plan runs in a trial, which is a small simulated cache, and the real
 * cache follows the plan that costs least. The cost is HDD time, plus a price for each byte written
 * to the SSD. */
#include <stdio.h>

#include "policies/auto/around.h"
#include "policies/auto/costs.h"
#include "policies/auto/trial.h"

#define TRIAL_BLOCKS 2048 /* at most, whatever the cache's size */
#define LEAST_SAMPLING 8
#define ZONE_BYTES (128 * 1024)
#define SHORT_RUN_BYTES (32 * 1024)
#define TRACKED_RUNS 8
#define STREAM_SEEKS 0.25 /* what a zone of a stream costs: little, since it is read ahead */

#define PERIOD 256         /* sampled accesses: about an eighth of a trial's size */
#define MEMORY (63.0 / 64) /* the share of each cost that carries into the next period */
/* To keep the choice from flapping, another plan must be cheaper by this factor for this many
 * periods in a row. A plan that also halves the wear needs only to be cheaper at all, so that a
 * thrashing cache soon admits less. */
#define MARGIN 0.97
#define PERIODS_TO_SWITCH 3
/* A switch to LRU soon evicts blocks that S3-FIFO has kept for long, and switching back does not
 * restore them. So LRU's cost counts this much higher. */
#define LRU_HANDICAP 1.1

/* Milliseconds of HDD time that one MiB written to the SSD is worth. */
static const double wear_prices[] = {
    [FAVOR_SPEED] = 2, [FAVOR_BALANCE] = 20, [FAVOR_ENDURANCE] = 500};

static const enum gate read_gates[] = {GATE_RETURNING, GATE_ALL, GATE_SHORT_AND_RETURNING};
static const enum gate write_gates[] = {GATE_ALL, GATE_SHORT_OR_RETURNING,
                                        GATE_SHORT_AND_RETURNING};
enum { READ_GATES = 3, WRITE_GATES = 3, PLANS = REPLACEMENTS * READ_GATES * WRITE_GATES };

/* Blocks that consecutive requests covered. */
struct run {
  block_no end;
  uint64_t length;
};

struct automatic {
  struct placement placement; /* first, since the two_queues hooks cast the state to it */
  struct around around;
  struct trial trials[PLANS];
  uint32_t sampling; /* the trials see one zone in this many */
  uint32_t zone_blocks, short_blocks, visited;
  unsigned chosen, periods_behind;

  struct run runs[2][TRACKED_RUNS];
  uint32_t next_run[2];
  block_no last_end;
  bool short_run;
  block_no missed_first, missed_end; /* by the present read request */
};

static struct plan plan_at(unsigned index) {
  return (struct plan){
      .replacement = index % REPLACEMENTS,
      .gates = {[ACCESS_READ] = read_gates[index / REPLACEMENTS % READ_GATES],
                [ACCESS_WRITE] = write_gates[index / REPLACEMENTS / READ_GATES]},
  };
}

static uint32_t blocks_in(uint32_t bytes, uint32_t block_size) {
  return bytes > block_size ? bytes / block_size : 1;
}

static void auto_setup(void *state, const struct rule_env *env, struct arena *arena) {
  struct automatic *self = state;
  struct policy_config config = env->config;
  config.block_size = config.block_size ? config.block_size : 4096;
  placement_setup(&self->placement, env, arena);
  around_setup(&self->around, &config, arena);
  self->zone_blocks = blocks_in(ZONE_BYTES, config.block_size);
  self->short_blocks = blocks_in(SHORT_RUN_BYTES, config.block_size);

  uint64_t space = policy_space(&config);
  self->sampling = (uint32_t)(space / TRIAL_BLOCKS + 1);
  if (self->sampling < LEAST_SAMPLING && space >= TRIAL_BLOCKS)
    self->sampling = LEAST_SAMPLING;
  uint32_t capacity = space > self->sampling ? (uint32_t)(space / self->sampling) : 1;
  for (unsigned index = 0; index < PLANS; index++)
    trial_setup(&self->trials[index], &config, capacity, plan_at(index), arena);
  /* Until the trials have seen enough, favor=endurance starts with the plan that admits least. */
  self->chosen = config.favor == FAVOR_ENDURANCE ? PLANS - REPLACEMENTS : 0;
  self->placement.plan = plan_at(self->chosen);
}

static const struct policy_config *config_of(const struct automatic *self) {
  return &self->placement.queues.env->config;
}

static double wear_cost(const struct automatic *self, const struct trial *trial) {
  return wear_prices[config_of(self)->favor] * trial->ssd_mib;
}

static double cost_of(const struct automatic *self, unsigned index) {
  double cost = self->trials[index].hdd_ms + wear_cost(self, &self->trials[index]);
  return plan_at(index).replacement == REPLACE_LRU ? LRU_HANDICAP * cost : cost;
}

static void end_period(struct automatic *self) {
  unsigned best = 0;
  for (unsigned index = 0; index < PLANS; index++) {
    self->trials[index].hdd_ms *= MEMORY;
    self->trials[index].ssd_mib *= MEMORY;
    best = cost_of(self, index) < cost_of(self, best) ? index : best;
  }
  bool spares = 2 * self->trials[best].ssd_mib < self->trials[self->chosen].ssd_mib;
  bool behind = cost_of(self, best) < (spares ? 1 : MARGIN) * cost_of(self, self->chosen);
  self->periods_behind = behind ? self->periods_behind + 1 : 0;
  if (self->periods_behind < PERIODS_TO_SWITCH)
    return;
  self->chosen = best;
  self->placement.plan = plan_at(best);
  self->periods_behind = 0;
}

/* Adds the request to the run that it continues, or starts a new run. Returns how many blocks the
 * run had before. */
static uint64_t extend_run(struct automatic *self, block_no first, uint32_t count,
                           enum access access) {
  struct run *run = self->runs[access], *end = run + TRACKED_RUNS;
  while (run < end && run->end != first)
    run++;
  if (run == end) {
    run = &self->runs[access][self->next_run[access]++ % TRACKED_RUNS];
    run->length = 0;
  }
  *run = (struct run){first + count, run->length + count};
  return run->length - count;
}

static void visit_trials(struct automatic *self, const struct visit *visit) {
  for (unsigned index = 0; index < PLANS; index++)
    trial_visit(&self->trials[index], visit);
  self->visited += visit->count;
  if (self->visited >= PERIOD) {
    self->visited = 0;
    end_period(self);
  }
}

static void auto_request(void *state, block_no first, uint32_t count, enum access access) {
  struct automatic *self = state;
  if (self->missed_first != self->missed_end)
    around_note_miss(&self->around, self->missed_first, self->missed_end);
  self->missed_first = self->missed_end = 0;

  uint64_t behind = extend_run(self, first, count, access);
  self->short_run = behind + count <= self->short_blocks;
  double seeks = first == self->last_end ? 0 : 1;
  if (access == ACCESS_READ && behind >= self->zone_blocks)
    seeks = STREAM_SEEKS;
  self->last_end = first + count;

  for (block_no block = first, end; block < self->last_end; block = end) {
    uint64_t zone = block / self->zone_blocks;
    end = (zone + 1) * self->zone_blocks;
    end = end < self->last_end ? end : self->last_end;
    if ((scramble(zone) >> 32) * self->sampling >> 32 == 0)
      visit_trials(self,
                   &(struct visit){block, (uint32_t)(end - block), zone, access, self->short_run,
                                   config_of(self)->write_back, block == first ? seeks : 0});
  }
}

static void auto_hit(void *state, slot_no slot, enum access access) {
  (void)access;
  placement_hit(state, slot);
}

static bool auto_admit(void *state, block_no block, enum access access) {
  struct automatic *self = state;
  if (access == ACCESS_READ) {
    /* The device may interleave the blocks of two requests. */
    bool follows = self->missed_end && block >= self->missed_end && block < self->last_end &&
                   block - self->missed_end < self->zone_blocks;
    self->missed_first = follows ? self->missed_first : block;
    self->missed_end = block + 1;
  }
  return placement_admit(&self->placement, block, access, self->short_run);
}

static slot_no auto_evict(void *state, block_no incoming) {
  (void)incoming;
  return placement_evict(state);
}

static void auto_adopt(void *state, slot_no slot) {
  placement_insert(state, slot);
}

/* What is on the small queue with no hit would soon be evicted anyway. */
static bool auto_is_worth_a_copy(const void *state, slot_no slot) {
  struct queue_tag tag = ((const struct automatic *)state)->placement.queues.tags[slot];
  return tag.queue == MAIN || tag.uses;
}

static uint32_t auto_read_around(const void *state) {
  return around_blocks(&((const struct automatic *)state)->around);
}

static void auto_explain(const void *state, char *text, size_t size) {
  static const char *const replacements[] = {"s3fifo", "lru"};
  static const char *const gates[] = {"all", "short or returning", "returning", "short returning"};
  const struct automatic *self = state;
  const struct plan *plan = &self->placement.plan;
  const struct trial *chosen = &self->trials[self->chosen];
  double dearest = 0, cost = cost_of(self, self->chosen);
  for (unsigned index = 0; index < PLANS; index++)
    dearest = cost_of(self, index) > dearest ? cost_of(self, index) : dearest;

  char why[128] = "the starting plan, as the trials have seen no cost yet";
  if (cost > 0)
    snprintf(why, sizeof why,
             "in trials it costs %.0f%% less than the dearest of %d plans, %.0f%% of it for wear",
             100 * (1 - cost / dearest), PLANS,
             100 * (1 - chosen->hdd_ms / (chosen->hdd_ms + wear_cost(self, chosen))));
  uint32_t around = auto_read_around(self);
  snprintf(text, size, "%s; admits %s reads and %s writes%s; reads %u KiB around a miss: %s",
           replacements[plan->replacement], gates[plan->gates[ACCESS_READ]],
           gates[plan->gates[ACCESS_WRITE]], self->placement.filling ? " once it is full" : "",
           around > 1 ? around * (self->around.block_size / 1024) : 0, why);
}

const struct rule auto_rule = {
    .size = sizeof(struct automatic),
    .setup = auto_setup,
    .request = auto_request,
    .hit = auto_hit,
    .admit = auto_admit,
    .evict = auto_evict,
    .adopt = auto_adopt,
    .remove = two_queues_remove,
    .move = two_queues_move,
    .is_worth_a_copy = auto_is_worth_a_copy,
    .read_around = auto_read_around,
    .explain = auto_explain,
};
