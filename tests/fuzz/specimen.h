/* A small cache on simulated disks, for the fuzzers of the on-disk format to damage. */
#pragma once

#include "core/ondisk/v1/superblock.h"

/* More changes than this makes would only be refused at the first. */
#define LONGEST_INPUT 96

/* The fuzzer's bytes. Past their end they read as zero. */
struct input {
  const uint8_t *next;
  size_t left;
};

uint64_t input_take(struct input *input, size_t bytes);

struct specimen {
  struct layout layout;
  uint8_t *ssd;
  uint64_t ssd_size; /* may be lowered */
};

/* A fresh copy of a cache with clean and dirty blocks, cut off with its last commit unsealed. */
struct specimen *specimen_restore(void);
/* Inspects and opens it. A refusal must say why, and write nothing if the metadata is invalid. A
 * cache that opens must serve requests, stop, and open again. */
void specimen_exercise(void);

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size);
