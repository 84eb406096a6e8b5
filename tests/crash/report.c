#include "tests/crash/report.h"

#include <signal.h>
#include <stdarg.h>
#include <stdio.h>
#include <string.h>
#include <sys/time.h>
#include <unistd.h>

#include "tools/replay/virtual/virtual.h"

/* No seed takes this long, unless it loops without taking a lock or doing I/O. */
#define CPU_SECONDS_PER_SEED 120

__attribute__((weak)) void __sanitizer_set_death_callback(void (*callback)(void));

bool tracing;
static char replay[512];

static void print_replay(void) {
  if (write(STDERR_FILENO, replay, strlen(replay)) < 0)
    _exit(1);
}

static void on_fatal_signal(int number) {
  print_replay();
  signal(number, SIG_DFL);
  raise(number);
}

void report_replay_with(const char *program, const char *arguments) {
  if (!replay[0]) {
    signal(SIGABRT, on_fatal_signal);
    signal(SIGVTALRM, on_fatal_signal);
    if (__sanitizer_set_death_callback)
      __sanitizer_set_death_callback(print_replay);
    else
      signal(SIGSEGV, on_fatal_signal);
  }
  setitimer(ITIMER_VIRTUAL, &(struct itimerval){.it_value.tv_sec = CPU_SECONDS_PER_SEED}, NULL);
  snprintf(replay, sizeof replay, "Replay with: %s %s --trace\n", program, arguments);
}

void violation(const char *format, ...) {
  fflush(stdout);
  va_list arguments;
  va_start(arguments, format);
  fputs("Violation: ", stderr);
  vfprintf(stderr, format, arguments);
  fputc('\n', stderr);
  va_end(arguments);
  print_replay();
  _exit(1);
}

void trace_line(const char *format, ...) {
  va_list arguments;
  va_start(arguments, format);
  printf("%11.6f %-14s ", (double)clock_now() / SECOND, virtual_name());
  vprintf(format, arguments);
  putchar('\n');
  fflush(stdout);
  va_end(arguments);
}
