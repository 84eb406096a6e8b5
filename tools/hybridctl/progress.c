#include "tools/hybridctl/progress.h"

#include <inttypes.h>
#include <unistd.h>

#include "core/base/options_text.h"
#include "core/base/platform.h"
#include "core/base/util.h"
#include "tools/hybridctl/command.h"

#define TERMINAL_INTERVAL (250 * MILLISECOND)
#define LOG_INTERVAL (10 * SECOND)

static struct phrase time_left(double seconds) {
  uint64_t whole = (uint64_t)(seconds < 1e9 ? seconds : 1e9) + 1;
  struct phrase left;
  if (whole < 100)
    snprintf(left.text, sizeof left.text, "%" PRIu64 " s", whole);
  else if (whole < 3600)
    snprintf(left.text, sizeof left.text, "%" PRIu64 " min %" PRIu64 " s", whole / 60, whole % 60);
  else
    snprintf(left.text, sizeof left.text, "%" PRIu64 " h %" PRIu64 " min", whole / 3600,
             whole / 60 % 60);
  return left;
}

static void show(struct progress *progress, uint64_t done, uint64_t total, uint64_t now) {
  double rate = (double)done * SECOND / (double)(now - progress->started);
  progress_end(progress);
  fprintf(stderr, "%s: %s of %s (%.0f%%)", progress->activity, size_text(done).text,
          size_text(total).text, 100.0 * (double)done / (double)total);
  if (done)
    fprintf(stderr, ", %s/s, %s left", size_text((uint64_t)rate).text,
            time_left((double)(total - done) / rate).text);
  if (!progress->on_terminal)
    fputc('\n', stderr);
  progress->line_open = progress->on_terminal;
}

static bool advance(void *context, uint64_t done, uint64_t total) {
  struct progress *progress = context;
  uint64_t now = clock_now();
  if (now >= progress->next_report && done < total) {
    progress->next_report = now + (progress->on_terminal ? TERMINAL_INTERVAL : LOG_INTERVAL);
    show(progress, done, total, now);
  }
  return !interrupted();
}

static void print_range(void *context, uint64_t offset, uint64_t length) {
  struct progress *progress = context;
  progress_end(progress);
  progress->range_bytes += length;
  printf("%s: offset %" PRIu64 " length %" PRIu64 "\n", progress->range_label, offset, length);
}

void progress_begin(struct progress *progress, const char *activity, const char *range_label) {
  uint64_t now = clock_now();
  bool on_terminal = isatty(STDERR_FILENO);
  *progress = (struct progress){.observer = {advance, print_range, progress},
                                .activity = activity,
                                .range_label = range_label,
                                .on_terminal = on_terminal,
                                .started = now,
                                .next_report = now + (on_terminal ? TERMINAL_INTERVAL : SECOND)};
}

void progress_end(struct progress *progress) {
  if (progress->line_open)
    fputs("\r\033[K", stderr);
  progress->line_open = false;
}
