/* The simulator's command line. */
#pragma once

#include "core/base/options.h"
#include "tools/sim/workload.h"
#include "tools/trace/trace.h"

#define MAX_POLICIES 64
#define MAX_SIZES 256
#define MAX_MODES 4
#define MAX_CACHE_BLOCKS (UINT32_C(1) << 31)

/* Milliseconds for one block. */
struct costs {
  double ssd_read, ssd_write, hdd_read, hdd_write;
};

#define DEFAULT_COSTS ((struct costs){0.1, 0.2, 8, 10})

struct cache_size {
  bool is_percent; /* of the blocks that the load touches; otherwise a count of blocks */
  double value;
};

enum output { OUTPUT_TABLE, OUTPUT_JSON, OUTPUT_CSV };

struct settings {
  const char *path; /* NULL for a generated workload */
  struct trace_options trace;
  struct workload workload;
  uint32_t block_size;

  /* An empty list asks for the default. */
  const struct policy_info *policies[MAX_POLICIES];
  struct cache_size sizes[MAX_SIZES];
  enum mode modes[MAX_MODES];
  size_t policy_count, size_count, mode_count;
  struct options plugin; /* for its admission, favor and tunables */
  struct costs costs;

  enum output output;
  const struct policy_info *baseline; /* NULL without --relative-to */
  const char *report;
  bool wants_help;
};

int settings_parse(struct settings *settings, int argc, char **argv, struct error *error);
void settings_print_help(FILE *out);
