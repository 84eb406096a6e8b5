/* The numbers in a status, by name: for the control socket, JSON, Prometheus and the library. */
#pragma once

#include "core/base/status.h"

enum field_kind { FIELD_GAUGE, FIELD_COUNTER, FIELD_ALARM, FIELD_LATENCY };

struct status_field {
  const char *name, *help;
  enum field_kind kind;
  size_t offset;
};

/* Each returns NULL past the end, or for an unknown name. */
const struct status_field *status_field_at(size_t index);
const struct status_field *status_field_named(const char *name);

/* An alarm is 0 or 1. */
uint64_t status_get(const struct cache_status *status, const struct status_field *field);
void status_put(struct cache_status *status, const struct status_field *field, uint64_t value);

const char *operation_name(enum operation operation);
