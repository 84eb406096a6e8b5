/* What the tests of real devices share. */
#pragma once

#include <limits.h>
#include <setjmp.h>
#include <stdarg.h>
#include <stddef.h>
#include <stdint.h>

#include "core/base/util.h"
#include "core/devices/open.h"

/* cmocka has a macro of this name too. */
#include <cmocka.h>
#undef fail

/* cmocka fixtures: each test runs in a new, empty working directory. */
int enter_scratch(void **state);
int leave_scratch(void **state);

/* Runs a program to its end, and returns its exit status. */
int run_program(const char *const *words);
#define RUN(...) run_program((const char *[]){__VA_ARGS__, NULL})

void make_sparse_file(const char *path, uint64_t size);
void assert_file_holds(const char *path, const void *data, size_t size);
#define assert_contains(text, part) assert_non_null(strstr(text, part))

/* Counts the lines that contain `wanted`. */
struct line_counter {
  const char *wanted;
  _Atomic int count;
};
struct logger counting_logger(struct line_counter *counter);

/* Random batches of reads and writes, zeroes and syncs from several threads whose ranges share
 * sectors. The device must start as zeroes. Returns what it should then hold, for free(). */
char *exercise_device(struct device *device, unsigned rounds);

#define DEEP_BATCH_BYTES (2 * MIB)
/* Writes and reads back a batch deeper than a ring. Asserts nothing, so a child may call it. */
bool deep_batch_works(struct device *device);
