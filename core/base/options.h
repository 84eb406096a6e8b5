/* The settings of a cache. One table, in options.c, serves the plugin's parameters,
 * `hybridctl set`, the library and the help texts. */
#pragma once

#include <limits.h>
#include <stdio.h>

#include "core/base/error.h"
#include "policies/policy.h"

enum mode { MODE_WRITEBACK, MODE_WRITETHROUGH, MODE_WRITEAROUND, MODE_PASSTHROUGH };

#define SIZE_AUTO UINT64_MAX

/* This holds no pointers, so it can be copied by assignment. */
struct options {
  /* These can change while the cache serves. */
  enum mode mode;
  char policy[POLICY_NAME_SIZE];
  char admission[POLICY_NAME_SIZE];
  enum favor favor;
  struct policy_tunables tunables;
  uint64_t ram;         /* bytes of the RAM tier */
  uint64_t dirty_high;  /* percent of capacity at which cleaning starts */
  uint64_t dirty_low;   /* percent at which it stops */
  uint64_t idle_delay;  /* nanoseconds without a request before the rest is cleaned; 0: never */
  uint64_t hdd_sleep;   /* nanoseconds without a miss before the HDD counts as asleep; 0: never */
  uint64_t sequential;  /* bytes after which a stream bypasses the SSD; 0: never; or SIZE_AUTO */
  uint64_t read_around; /* bytes read around a miss; 0: none; or SIZE_AUTO */

  /* These are fixed at the start. `flushers` must come first: cache_configure copies only the
   * fields above it. */
  uint64_t flushers; /* threads that write dirty blocks back */
  uint64_t buffers;  /* requests served at once */
  char ssd[PATH_MAX], hdd[PATH_MAX], control[PATH_MAX];
  char state_dir[PATH_MAX]; /* "": the default for this user */
  bool io_uring, direct, lock_memory;
  uint64_t hdd_timeout; /* nanoseconds that a request waits for a remote HDD to come back */
};

void options_init(struct options *options);
/* Parses one parameter. On failure `options` is unchanged. */
int options_set(struct options *options, const char *key, const char *value, struct error *error);
/* Checks the parameters against each other. */
int options_check(const struct options *options, struct error *error);
/* As options_set, for "KEY=VALUE". With `live`, refuses a parameter that is fixed at the start. */
int options_assign(struct options *options, const char *assignment, bool live, struct error *error);

const char *mode_name(enum mode mode);

/* ---- The table, for help texts ---- */

struct option_info {
  const char *name, *default_value, *help;
  bool live; /* can change while the cache serves */
};

/* NULL past the end. */
const struct option_info *option_at(size_t index);
/* The parameter's present value, in a form that options_set reads back. */
void option_value(const struct option_info *info, const struct options *options, char *text,
                  size_t size);
/* Lists the parameters with their defaults and ranges. */
void options_print_help(FILE *out, bool live_only);
