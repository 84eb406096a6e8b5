/* Shows a long operation on standard error, and the ranges that it reports on standard output. */
#pragma once

#include "core/engine/cache.h"

struct progress {
  struct observer observer; /* ends the operation after an interrupt */
  const char *activity, *range_label;
  bool on_terminal, line_open;
  uint64_t started, next_report;
  uint64_t range_bytes;
};

/* `progress` must not move afterwards. */
void progress_begin(struct progress *progress, const char *activity, const char *range_label);
/* Makes way for other output. */
void progress_end(struct progress *progress);
