#include <errno.h>
#include <inttypes.h>
#include <poll.h>
#include <stdlib.h>
#include <string.h>
#include <sys/ioctl.h>
#include <termios.h>
#include <unistd.h>

#include "core/base/platform.h"
#include "core/base/util.h"
#include "tools/hybridctl/client.h"
#include "tools/hybridctl/report.h"

#define LEAST_INTERVAL (50 * MILLISECOND)
#define MOST_INTERVAL (3600 * SECOND)
#define FIRST_INTERVAL (250 * MILLISECOND) /* so that a terminal shows something at once */
#define BAR_WIDTH 30

struct sample {
  struct report report;
  uint64_t time;
};

struct screen {
  bool is_terminal, reads_keys;
  struct termios saved;
};

/* ---- One frame ---- */

static void print_bar(FILE *out, const char *label, uint64_t blocks,
                      const struct cache_status *status) {
  uint64_t capacity = status->capacity_blocks;
  uint64_t filled = capacity ? divide_up(blocks * BAR_WIDTH, capacity) : 0;
  fprintf(out, "%-10s[", label);
  for (uint64_t i = 0; i < BAR_WIDTH; i++)
    fputc(i < filled ? '#' : '.', out);
  fprintf(out, "] %6s  %s of %s\n", share_text(blocks, capacity).text,
          size_text(blocks * status->block_size).text,
          size_text(capacity * status->block_size).text);
}

static struct size_text rate_text(uint64_t bytes, double seconds) {
  return size_text((uint64_t)((double)bytes / seconds));
}

static void print_requests(FILE *out, const char *label, const struct latency *before,
                           const struct latency *now, double seconds) {
  uint64_t count = now->count - before->count;
  fprintf(out, "%-10s%10.0f %10s", label, (double)count / seconds,
          latency_text(count ? (now->total - before->total) / count : 0).text);
}

static void print_hits(FILE *out, struct size_text rate, uint64_t hits, uint64_t misses,
                       uint64_t all_hits, uint64_t all_misses) {
  fprintf(out, " %11s/s %9s %12s\n", rate.text, share_text(hits, hits + misses).text,
          share_text(all_hits, all_hits + all_misses).text);
}

static void print_frame(FILE *out, const struct sample *earlier, const struct sample *later) {
  const struct cache_status *before = &earlier->report.status, *now = &later->report.status;
  const struct counters *all = &now->counters;
  double seconds = (double)(later->time - earlier->time) / SECOND;
  struct counters recent;
#define X(name, help) recent.name = all->name - min_u64(before->counters.name, all->name);
  CACHE_COUNTERS(X)
#undef X

  report_settings(out, &later->report);
  report_warnings(out, &later->report);
  print_bar(out, "Cached", now->cached_blocks, now);
  print_bar(out, "Dirty", now->dirty_blocks, now);
  fprintf(out, "\n%-10s%10s %10s %13s %9s %12s\n", "Clients", "requests/s", "mean time", "data",
          "hit rate", "since start");
  print_requests(out, "  read", &before->latency[OPERATION_READ], &now->latency[OPERATION_READ],
                 seconds);
  print_hits(out, rate_text(recent.read_bytes, seconds), recent.read_hits, recent.read_misses,
             all->read_hits, all->read_misses);
  print_requests(out, "  write", &before->latency[OPERATION_WRITE], &now->latency[OPERATION_WRITE],
                 seconds);
  print_hits(out, rate_text(recent.write_bytes, seconds), recent.write_hits, recent.write_misses,
             all->write_hits, all->write_misses);
  print_requests(out, "  flush", &before->latency[OPERATION_FLUSH], &now->latency[OPERATION_FLUSH],
                 seconds);
  fprintf(out, "\n\n%-8s%12s %13s %10s\n", "Disks", "read", "written", "errors");
  fprintf(out, "  SSD %12s/s %11s/s %10" PRIu64 "\n",
          rate_text(recent.ssd_read_bytes, seconds).text,
          rate_text(recent.ssd_write_bytes, seconds).text, all->ssd_errors + all->checksum_errors);
  fprintf(out, "  HDD %12s/s %11s/s %10" PRIu64 "\n",
          rate_text(recent.hdd_read_bytes, seconds).text,
          rate_text(recent.hdd_write_bytes, seconds).text, all->hdd_errors);
  fprintf(out, "\nBlocks/s  %.0f admitted, %.0f evicted, %.0f cleaned, %.0f bypassed\n",
          (double)recent.admitted_blocks / seconds, (double)recent.evicted_blocks / seconds,
          (double)recent.cleaned_blocks / seconds, (double)recent.bypassed_blocks / seconds);
}

/* ---- The terminal ---- */

static void screen_open(struct screen *screen, bool full_screen) {
  const char *kind = getenv("TERM");
  screen->is_terminal = full_screen && isatty(STDOUT_FILENO) && kind && strcmp(kind, "dumb") != 0;
  screen->reads_keys = screen->is_terminal && tcgetattr(STDIN_FILENO, &screen->saved) == 0;
  if (screen->reads_keys) {
    struct termios raw = screen->saved;
    raw.c_lflag &= ~(tcflag_t)(ICANON | ECHO);
    /* These two would leave the terminal as it is now. */
    raw.c_cc[VSUSP] = raw.c_cc[VQUIT] = _POSIX_VDISABLE;
    tcsetattr(STDIN_FILENO, TCSANOW, &raw);
  }
  if (screen->is_terminal)
    fputs("\033[?1049h\033[?25l", stdout); /* the alternate screen, without a cursor */
}

static void screen_close(const struct screen *screen) {
  if (screen->is_terminal)
    fputs("\033[?25h\033[?1049l", stdout);
  fflush(stdout);
  if (screen->reads_keys)
    tcsetattr(STDIN_FILENO, TCSANOW, &screen->saved);
}

static void draw_clipped(char *frame) {
  struct winsize size;
  if (ioctl(STDOUT_FILENO, TIOCGWINSZ, &size) != 0 || !size.ws_row || !size.ws_col)
    size = (struct winsize){.ws_row = 24, .ws_col = 80};
  for (int row = 1; row <= size.ws_row; row++)
    printf("\033[%dH\033[K%.*s", row, size.ws_col, frame ? strsep(&frame, "\n") : "");
}

static void show(const struct screen *screen, const struct sample *earlier,
                 const struct sample *later) {
  char frame[8192] = "";
  FILE *out = fmemopen(frame, sizeof frame - 1, "w");
  if (!out)
    return;
  print_frame(out, earlier, later);
  fputs(screen->reads_keys ? "\nPress q to quit." : "\n", out);
  fclose(out);
  if (screen->is_terminal)
    draw_clipped(frame);
  else
    fputs(frame, stdout);
  fflush(stdout);
}

/* False if the user wants to leave. */
static bool wait_until(const struct screen *screen, uint64_t deadline) {
  for (uint64_t now; (now = clock_now()) < deadline && !interrupted();) {
    struct pollfd keys = {screen->reads_keys ? STDIN_FILENO : -1, POLLIN, 0};
    char key;
    if (poll(&keys, 1, (int)min_u64(divide_up(deadline - now, MILLISECOND), 200)) > 0 &&
        (read(STDIN_FILENO, &key, 1) != 1 || key == 'q' || key == 'Q'))
      return false;
  }
  return !interrupted();
}

/* ---- The command ---- */

static int take_sample(const struct server *server, struct sample *sample, struct error *error) {
  int result = server_status(server, &sample->report.status, error);
  sample->time = clock_now();
  return result;
}

static int watch(const struct server *server, struct sample *sample, uint64_t interval,
                 uint64_t frames, struct error *error) {
  struct screen screen;
  screen_open(&screen, frames == UINT64_MAX);
  uint64_t pause = screen.is_terminal ? min_u64(interval, FIRST_INTERVAL) : interval;
  int result = 0;
  for (; frames && !result && !ferror(stdout) && wait_until(&screen, sample->time + pause);
       frames--, pause = interval) {
    struct sample earlier = *sample;
    result = take_sample(server, sample, error);
    for (int i = 0; i < OPERATIONS; i++) /* counts fall only when the server has restarted */
      if (sample->report.status.latency[i].count < earlier.report.status.latency[i].count)
        earlier.report.status = (struct cache_status){0};
    if (!result)
      show(&screen, &earlier, sample);
  }
  screen_close(&screen);
  return result;
}

static int run_top(const struct arguments *arguments) {
  const char *every = arguments->flag[FLAG_INTERVAL], *count = arguments->flag[FLAG_COUNT];
  uint64_t interval = SECOND, frames = UINT64_MAX;
  if (every &&
      (!parse_duration(every, &interval) || interval < LEAST_INTERVAL || interval > MOST_INTERVAL))
    return complain(EXIT_USAGE, "--interval %s is not valid: use a time from 50ms to 1h",
                    excerpt(every).text);
  if (count && (!parse_count(count, &frames) || !frames))
    return complain(EXIT_USAGE, "--count %s is not valid: use a whole number from 1 up",
                    excerpt(count).text);
  struct server server;
  int status = server_find(arguments, &server);
  if (status)
    return status;
  catch_interrupts();
  struct error error;
  struct sample sample = {
      .report = {.running = true, .name = arguments->name, .target = server_words(&server)}};
  int result = take_sample(&server, &sample, &error);
  if (!result)
    result = watch(&server, &sample, interval, frames, &error);
  return conclude(result == -EINTR ? 0 : result, &error);
}

const struct command top_command = {
    .name = "top",
    .summary = "watch a running cache",
    .help = "Usage: hybridctl top NAME|--control SOCKET [--interval TIME] [--count N]\n\n"
            "Shows the requests, hit rates and disk traffic of each interval, until q or\n"
            "Ctrl-C. With --count, or into a pipe, it prints one frame after another.\n\n"
            "  --control SOCKET  the path given to the server as control=\n"
            "  --interval TIME   from 50ms to 1h (default: 1s)\n"
            "  --count N         end after N frames\n\n"
            "Example:\n"
            "  hybridctl top --control control.sock --interval 2s\n\n"
            "Exit status: 0 ended, 1 the server cannot be reached, 2 bad usage.\n",
    .flags = TAKES(FLAG_CONTROL) | TAKES(FLAG_INTERVAL) | TAKES(FLAG_COUNT),
    .run = run_top,
};
