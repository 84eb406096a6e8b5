#include "tools/sim/progress.h"

#include <stdarg.h>
#include <stdio.h>
#include <unistd.h>

#include "core/base/platform.h"

#define INTERVAL (250 * MILLISECOND)
/* This is typical of the policies on one core. Each may be a few times faster or slower. */
#define ACCESSES_PER_MINUTE 1.2e9

struct progress progress_start(void) {
  return (struct progress){.due = isatty(STDERR_FILENO) ? clock_now() + INTERVAL : NEVER};
}

void progress_show(struct progress *progress, const char *format, ...) {
  if (clock_now() < progress->due)
    return;
  char line[128];
  va_list arguments;
  va_start(arguments, format);
  vsnprintf(line, sizeof line, format, arguments);
  va_end(arguments);
  fprintf(stderr, "\r%s\033[K", line);
  *progress = (struct progress){clock_now() + INTERVAL, true};
}

void progress_erase(struct progress *progress) {
  if (progress->is_drawn)
    fputs("\r\033[K", stderr);
  progress->is_drawn = false;
}

bool progress_warn(struct progress *progress, double accesses, const char *work,
                   const char *remedy) {
  double minutes = accesses / ACCESSES_PER_MINUTE;
  if (minutes < 2)
    return false;
  progress_erase(progress);
  bool takes_hours = minutes >= 120;
  fprintf(stderr, "hybridctl sim: %s roughly %.0f %s or more; %s\n", work,
          takes_hours ? minutes / 60 : minutes, takes_hours ? "hours" : "minutes", remedy);
  return true;
}
