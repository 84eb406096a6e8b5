#include "core/engine/common/latency.h"

#include "core/base/util.h"

static unsigned bucket_of(uint64_t value) {
  unsigned shift = 60 - (unsigned)__builtin_clzll(value | LATENCY_STEPS);
  return shift * LATENCY_STEPS + (unsigned)(value >> shift);
}

static uint64_t middle_of(unsigned bucket) {
  if (bucket < 2 * LATENCY_STEPS)
    return bucket;
  unsigned shift = bucket / LATENCY_STEPS - 1;
  return (uint64_t)(2 * (bucket - shift * LATENCY_STEPS) + 1) << (shift - 1);
}

void histogram_add(struct histogram *histogram, uint64_t nanoseconds) {
  atomic_fetch_add_explicit(&histogram->total, nanoseconds, memory_order_relaxed);
  atomic_fetch_add_explicit(&histogram->buckets[bucket_of(nanoseconds)], 1, memory_order_relaxed);
}

static uint64_t percentile(struct histogram *histogram, uint64_t count, uint64_t per_thousand) {
  uint64_t rank = divide_up(count * per_thousand, 1000), seen = 0;
  for (unsigned bucket = 0; bucket < COUNT_OF(histogram->buckets); bucket++) {
    seen += histogram->buckets[bucket];
    if (seen >= rank)
      return middle_of(bucket);
  }
  return 0;
}

struct latency histogram_summary(struct histogram *histogram) {
  uint64_t count = 0;
  for (unsigned bucket = 0; bucket < COUNT_OF(histogram->buckets); bucket++)
    count += histogram->buckets[bucket];
  return (struct latency){
      .count = count,
      .total = histogram->total,
      .p50 = percentile(histogram, count, 500),
      .p99 = percentile(histogram, count, 990),
      .p999 = percentile(histogram, count, 999),
  };
}
