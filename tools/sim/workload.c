#include "tools/sim/workload.h"

#include <math.h>
#include <strings.h>

#include "core/base/util.h"

/* SplitMix64. */
static uint64_t draw(uint64_t *state) {
  uint64_t bits = *state += UINT64_C(0x9e3779b97f4a7c15);
  bits = (bits ^ (bits >> 30)) * UINT64_C(0xbf58476d1ce4e5b9);
  bits = (bits ^ (bits >> 27)) * UINT64_C(0x94d049bb133111eb);
  return bits ^ (bits >> 31);
}

static double draw_fraction(uint64_t *state) {
  return (double)(draw(state) >> 11) * 0x1p-53;
}

static uint64_t draw_below(struct workload *workload, uint64_t limit) {
  return draw(&workload->block_state) % limit;
}

static uint64_t span_of(const struct workload *workload) {
  return workload->span ? workload->span : WORKLOAD_DEFAULT_SPAN;
}

static uint64_t next_uniform(struct workload *workload) {
  return draw_below(workload, span_of(workload));
}

static uint64_t next_in_scan(struct workload *workload) {
  return workload->span ? workload->issued % workload->span : workload->issued;
}

static uint64_t next_in_loop(struct workload *workload) {
  return workload->issued % span_of(workload);
}

static uint64_t next_80_20(struct workload *workload) {
  uint64_t span = span_of(workload), hot = divide_up(span, 5);
  if (hot == span || draw_below(workload, 5) < 4)
    return draw_below(workload, hot);
  return hot + draw_below(workload, span - hot);
}

static uint64_t next_near_window(struct workload *workload) {
  const uint64_t requests_per_step = 20;
  uint64_t span = span_of(workload);
  if (draw_below(workload, 10) == 0)
    return draw_below(workload, span);
  return (workload->issued / requests_per_step + draw_below(workload, divide_up(span, 20))) % span;
}

/* The integral of x^-exponent from 1, and its inverse. */
static double power_area(double x, double exponent) {
  double rise = 1 - exponent;
  return rise == 0 ? log(x) : expm1(rise * log(x)) / rise;
}

static double power_area_inverse(double area, double exponent) {
  double rise = 1 - exponent;
  return exp(rise == 0 ? area : log1p(rise * area) / rise);
}

/* Rejection sampling, which needs no table: the curve is convex, so its area over a rank's unit
 * interval is never less than the rank's weight. */
static uint64_t next_zipf(struct workload *workload) {
  const uint64_t prime_above_any_span = UINT64_C(4294967311);
  uint64_t span = span_of(workload);
  double exponent = workload->zipf_exponent;
  double low = power_area(0.5, exponent), high = power_area((double)span + 0.5, exponent);
  for (;;) {
    double area = low + draw_fraction(&workload->block_state) * (high - low);
    double rank = fmin(fmax(round(power_area_inverse(area, exponent)), 1), (double)span);
    if (power_area(rank + 0.5, exponent) - area <= pow(rank, -exponent))
      return ((uint64_t)rank - 1) * (prime_above_any_span % span) % span;
  }
}

static const struct workload_kind kinds[] = {
    {"random", "every block equally likely", 0.3, next_uniform},
    {"sequential", "one ascending scan, which wraps only at a given --span", 0.3, next_in_scan},
    {"locality", "90% of requests in a drifting twentieth of the blocks", 0.3, next_near_window},
    {"write-heavy", "80% of requests to 20% of the blocks", 0.8, next_80_20},
    {"no-locality", "every block equally likely", 0, next_uniform},
    {"80-20", "80% of requests to 20% of the blocks", 0, next_80_20},
    {"looping", "all blocks in order, over and over", 0, next_in_loop},
    {"zipf", "popularity falls as a power of rank", 0.3, next_zipf},
};

const struct workload_kind *workload_kind_at(size_t index) {
  return index < COUNT_OF(kinds) ? &kinds[index] : NULL;
}

const struct workload_kind *workload_kind_named(const char *name) {
  for (size_t i = 0; i < COUNT_OF(kinds); i++)
    if (strcasecmp(kinds[i].name, name) == 0)
      return &kinds[i];
  return NULL;
}

void workload_init(struct workload *workload, const struct workload_kind *kind, uint64_t seed) {
  *workload = (struct workload){
      .requests = WORKLOAD_DEFAULT_REQUESTS,
      .block_size = 4096,
      .write_share = kind->write_share,
      .zipf_exponent = 1,
      .kind = kind,
  };
  /* Two streams, so that the share of writes has no effect on the blocks. */
  workload->block_state = draw(&seed);
  workload->write_state = draw(&seed);
}

bool workload_next(struct workload *workload, struct io_request *request) {
  if (workload->issued == workload->requests)
    return false;
  *request = (struct io_request){
      .offset = workload->kind->next_block(workload) * workload->block_size,
      .length = workload->block_size,
      .is_write = draw_fraction(&workload->write_state) < workload->write_share,
  };
  workload->issued++;
  return true;
}
