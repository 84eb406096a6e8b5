/* Small caches on simulated disks, for the fuzzers of the on-disk format to damage. */
#pragma once

#include "core/ondisk/page.h"
#include "core/ondisk/superblock.h"

#define SPECIMEN_HDD_SIZE (512 * KIB + SECTOR_BYTES)
#define MOST_SUMS 32

/* The fuzzer's bytes. Past their end they read as zero. */
struct input {
  const uint8_t *next;
  size_t left;
};

uint64_t input_take(struct input *input, size_t bytes);
/* How many changes to make. Mostly few: with many, one of them nearly always has the cache refused.
 */
unsigned input_take_count(struct input *input);

/* Each has clean and dirty data, and was cut off with its last commit unsealed. */
struct specimen {
  struct layout layout;
  uint8_t *ssd;
  uint64_t ssd_size;                    /* may be lowered */
  uint64_t last_sequence;               /* of the ring's newest page */
  uint8_t first_superblock[PAGE_BYTES]; /* from before any conversion */
  uint64_t sums[MOST_SUMS];             /* where rows of block sums lie on the SSD */
  uint32_t sums_count;
};

/* A fresh copy of the specimen that the input's next byte chooses. */
struct specimen *specimen_restore(struct input *input);
/* Inspects and opens it. A refusal must say why, and write nothing if the metadata is invalid. A
 * cache that opens must never give one sector's data for another's. It must serve requests, stop,
 * and open again. */
void specimen_exercise(void);

/* Fills whole sectors with `version`, and starts each with its offset on the HDD. */
void specimen_stamp(uint8_t *data, uint64_t length, uint64_t offset, int version);

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size);
