/* Messages for people. Functions return 0 or a negative errno; those that a person may have to act
 * on also fill a `struct error` with one line naming the cause and the remedy. */
#pragma once

#include <stdint.h>

struct error {
  char text[1024];
};

/* Fills `error`, which may be NULL, and returns -code. */
int fail(struct error *error, int code, const char *format, ...)
    __attribute__((format(printf, 3, 4)));

enum log_level { LOG_NOTE, LOG_TROUBLE };

struct logger {
  /* If this is NULL, nothing is logged. */
  void (*write)(void *context, enum log_level level, const char *line);
  void *context;
};

void log_line(const struct logger *logger, enum log_level level, const char *format, ...)
    __attribute__((format(printf, 3, 4)));

/* "1.5 GiB". Use as size_text(n).text within one expression. */
struct size_text {
  char text[24];
};
struct size_text size_text(uint64_t bytes);
