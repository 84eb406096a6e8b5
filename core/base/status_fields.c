#include "core/base/status_fields.h"

#include <string.h>

#include "core/base/util.h"

#define FIELD(name, help, kind, member) {name, help, kind, offsetof(struct cache_status, member)},
#define GAUGE(name, help) FIELD(#name, help, FIELD_GAUGE, name)
#define COUNTER(name, help) FIELD(#name, help, FIELD_COUNTER, counters.name)
#define ALARM(name, help) FIELD(#name, help, FIELD_ALARM, name)
#define LATENCY(verb, operation)                                                                   \
  FIELD(verb "_latency_count", "Requests timed", FIELD_LATENCY, latency[operation].count)          \
  FIELD(verb "_latency_total_ns", "Their time in all", FIELD_LATENCY, latency[operation].total)    \
  FIELD(verb "_latency_p50_ns", "Their median", FIELD_LATENCY, latency[operation].p50)             \
  FIELD(verb "_latency_p99_ns", "Their 99th percentile", FIELD_LATENCY, latency[operation].p99)    \
  FIELD(verb "_latency_p999_ns", "Their 99.9th percentile", FIELD_LATENCY, latency[operation].p999)

/* clang-format off */
static const struct status_field fields[] = {
  CACHE_GAUGES(GAUGE)
  CACHE_COUNTERS(COUNTER)
  CACHE_ALARMS(ALARM)
  LATENCY("read", OPERATION_READ)
  LATENCY("write", OPERATION_WRITE)
  LATENCY("flush", OPERATION_FLUSH)
};
/* clang-format on */

const struct status_field *status_field_at(size_t index) {
  return index < COUNT_OF(fields) ? &fields[index] : NULL;
}

const struct status_field *status_field_named(const char *name) {
  for (size_t i = 0; i < COUNT_OF(fields); i++)
    if (!strcmp(name, fields[i].name))
      return &fields[i];
  return NULL;
}

uint64_t status_get(const struct cache_status *status, const struct status_field *field) {
  const void *member = (const char *)status + field->offset;
  return field->kind == FIELD_ALARM ? *(const bool *)member : *(const uint64_t *)member;
}

void status_put(struct cache_status *status, const struct status_field *field, uint64_t value) {
  void *member = (char *)status + field->offset;
  if (field->kind == FIELD_ALARM)
    *(bool *)member = value != 0;
  else
    *(uint64_t *)member = value;
}

const char *operation_name(enum operation operation) {
  static const char *const names[OPERATIONS] = {
      [OPERATION_READ] = "read", [OPERATION_WRITE] = "write", [OPERATION_FLUSH] = "flush"};
  return names[operation];
}
