/* A cache's status, for people and for programs. */
#pragma once

#include "core/base/options_text.h"
#include "core/base/status.h"

struct report {
  struct cache_status status;
  bool running;     /* a stopped cache has no mode, policy or traffic */
  const char *name; /* of the instance, or NULL */
  /* What follows "hybridctl drain" to name this cache; "" if its HDD is not known. */
  struct error target;
};

void report_text(FILE *out, const struct report *report);
void report_json(FILE *out, const struct report *report);
void report_prometheus(FILE *out, const struct report *report);

/* The parts of report_text that `top` shows too. */
void report_settings(FILE *out, const struct report *report);
void report_warnings(FILE *out, const struct report *report);
/* "12.5%", or "-" of nothing. */
struct phrase share_text(uint64_t part, uint64_t whole);
struct phrase latency_text(uint64_t nanoseconds);
