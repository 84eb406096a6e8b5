/* Recognises an HDD that carries no header, by its UUID and by hashes of sampled regions. */
#pragma once

#include "core/engine/page.h"

/* A long region reaches the superblock of every common filesystem: btrfs has its own at 64 KiB. */
#define LONG_REGION_BYTES (68 * KIB)
#define FIRST_REGION 0 /* the start of the disk, with its UUID and its partition table */

#define FOR_EACH_REGION(index, regions)                                                            \
  for (uint32_t rest = (regions), index; rest && ((index) = (uint32_t)__builtin_ctz(rest), true);  \
       rest &= rest - 1)

/* Each `buffer` is aligned and holds a long region. */
int region_hash(struct device *hdd, const struct samples *samples, uint32_t index, uint8_t *buffer,
                uint32_t *hash);
/* Chooses regions and hashes them. One that cannot be read is left in flux. What `earlier` knows to
 * be trimmed stays so. */
int samples_take(struct device *hdd, uint8_t *buffer, const struct samples *earlier,
                 struct samples *samples, struct error *error);
uint32_t region_length(const struct samples *samples, uint32_t index);

/* A disk may change trimmed bytes at any later time, so they say nothing about it until they are
 * written again. Trimming returns the regions of which more is trimmed than before. */
uint32_t samples_note_trimmed(struct samples *samples, uint64_t offset, uint64_t length);
void samples_note_written(struct samples *samples, uint64_t offset, uint64_t length);
/* The regions that a byte range touches, one bit each. */
uint32_t samples_touched(const struct samples *samples, uint64_t offset, uint64_t length);

/* Eight hexadecimal digits, for people to tell disks apart by. */
struct identity_text {
  char text[9];
};
struct identity_text samples_identity(const struct samples *samples);

/* A changed disk is the cache's own, but was written without it. */
enum likeness { HDD_SAME, HDD_CHANGED, HDD_ANOTHER, HDD_SMALLER };

/* Compares the HDD, whose samples are `found`, with those that the cache holds. */
enum likeness samples_compare(struct device *hdd, uint8_t *buffer, const struct samples *expected,
                              const struct samples *found);
