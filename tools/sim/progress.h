/* Tells the user on standard error how a long job is going. */
#pragma once

#include <stdbool.h>
#include <stdint.h>

struct progress {
  uint64_t due; /* when to draw next; NEVER without a terminal */
  bool is_drawn;
};

struct progress progress_start(void);
/* Redraws one line, at most a few times a second, and only on a terminal. */
void progress_show(struct progress *progress, const char *format, ...)
    __attribute__((format(printf, 2, 3)));
void progress_erase(struct progress *progress);

/* If one core would need minutes or more to simulate so many accesses, says so, in a pipe too, and
 * returns true. `work` starts the sentence, and `remedy` ends it. */
bool progress_warn(struct progress *progress, double accesses, const char *work,
                   const char *remedy);
