/* The crash simulation's command line. docs/internals/crash-testing.md describes it. */
#include <errno.h>
#include <getopt.h>
#include <inttypes.h>
#include <malloc.h>
#include <stdio.h>
#include <stdlib.h>
#include <time.h>

#include "tests/crash/world.h"

static const char usage[] =
    "usage: simulate --seed N [--cuts N] [--seconds N] [--sweep] [--trace]\n"
    "       simulate --seed N --brief [--cut-at N] [--fail-at N] [--trace]\n"
    "Runs seeds from N upwards until the cuts are made or the time is up; with neither, one seed.\n"
    "--sweep runs each seed briefly, once with a cut at each step and once with each I/O "
    "failing.\n";

static const char *program;

static void run(struct plan plan) {
  char arguments[128];
  int used = snprintf(arguments, sizeof arguments, "--seed %" PRIu64, plan.seed);
  if (plan.brief)
    snprintf(arguments + used, sizeof arguments - used,
             " --brief --cut-at %" PRIu64 " --fail-at %" PRIu64, plan.cut_at, plan.fail_at);
  report_replay_with(program, arguments);
  simulate(&plan);
}

static void sweep(uint64_t seed) {
  struct tally before = tally;
  run((struct plan){.seed = seed, .brief = true});
  uint64_t steps = tally.steps - before.steps, transfers = tally.transfers - before.transfers;
  for (uint64_t step = 1; step <= steps; step++)
    run((struct plan){.seed = seed, .brief = true, .cut_at = step});
  for (uint64_t transfer = 1; transfer <= transfers; transfer++)
    run((struct plan){.seed = seed, .brief = true, .fail_at = transfer});
}

static void print_tally(void) {
  const char *separator = "{";
#define X(name)                                                                                    \
  printf("%s\"" #name "\": %" PRIu64, separator, tally.name);                                      \
  separator = ", ";
  TALLIES(X)
#undef X
  puts("}");
}

static _Noreturn void refuse(void) {
  fputs(usage, stderr);
  exit(2);
}

static uint64_t number(const char *text) {
  char *end;
  errno = 0;
  uint64_t value = strtoull(text, &end, 10);
  if (errno || *end || *text < '0' || *text > '9')
    refuse();
  return value;
}

int main(int argc, char **argv) {
  static const struct option flags[] = {
      {"seed", required_argument, NULL, 's'},
      {"cuts", required_argument, NULL, 'n'},
      {"seconds", required_argument, NULL, 'd'},
      {"cut-at", required_argument, NULL, 'c'},
      {"fail-at", required_argument, NULL, 'f'},
      {"brief", no_argument, NULL, 'b'},
      {"sweep", no_argument, NULL, 'w'},
      {"trace", no_argument, NULL, 't'},
      {0},
  };
  struct plan plan = {0};
  uint64_t cuts = 0, seconds = 0;
  bool sweeps = false;
  program = argv[0];
  for (int flag; (flag = getopt_long(argc, argv, "", flags, NULL)) != -1;) {
    switch (flag) {
    case 's':
      plan.seed = number(optarg);
      break;
    case 'n':
      cuts = number(optarg);
      break;
    case 'd':
      seconds = number(optarg);
      break;
    case 'c':
      plan.cut_at = number(optarg);
      break;
    case 'f':
      plan.fail_at = number(optarg);
      break;
    case 'b':
      plan.brief = true;
      break;
    case 'w':
      sweeps = true;
      break;
    case 't':
      tracing = true;
      break;
    default:
      refuse();
    }
  }
  if (optind < argc || argc == 1 || (!plan.brief && (plan.cut_at || plan.fail_at)))
    refuse();

  /* Each life frees its cache and makes another: spare it the page faults. */
  mallopt(M_MMAP_THRESHOLD, 32 * MIB);
  mallopt(M_TRIM_THRESHOLD, 512 * MIB);
  time_t began = time(NULL);
  do {
    if (sweeps)
      sweep(plan.seed);
    else
      run(plan);
    plan.seed++;
  } while ((cuts || seconds) && (!cuts || tally.cuts < cuts) &&
           (!seconds || (uint64_t)(time(NULL) - began) < seconds));
  print_tally();
  return 0;
}
