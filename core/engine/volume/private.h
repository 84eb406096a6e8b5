/* What the volume's files share. Each calls only later ones: order, volume, recognise, identity,
 * sync, samples. */
#pragma once

#include <stdalign.h>

#include "core/engine/volume/volume.h"

struct volume {
  alignas(PAGE_BYTES) uint8_t buffer[LONG_REGION_BYTES]; /* for hashing a region */
  struct common *common;
  struct map *map;
  struct store *store;
  struct device *hdd;
  struct volume_view view;

  /* Clients' changes are numbered as they complete. These are the last one, the last that
   * succeeded, and the last that a sync covered. */
  uint64_t changes, answered, synced;
  /* What was changed since the last sync. New changes go to the set that `turn` names, while a sync
   * that is under way covers the other. */
  struct areas unsynced[2];
  unsigned turn;
  /* What a failed sync covered. Until it is written again, a read there may return data that no
   * later sync makes durable. */
  struct areas in_doubt;
  struct areas avoided;
  bool syncing, retrying;
  uint32_t yielding; /* flushers that wait for the clients to leave */
  uint64_t used_at;  /* by a request */

  struct order {
    uint64_t end;    /* of the stream's writes that have been sent */
    uint64_t latest; /* the offset of the one that arrived last */
    struct queued_write *queue;
    uint32_t batches; /* in flight */
    uint32_t patience;
    struct condition changed;
  } order;

  struct samples samples;
  struct {
    uint32_t writers;
    uint64_t writes, written_at;
  } activity[SAMPLED_REGIONS];
  bool rehashing, marker_saved, marker_busy;
  uint32_t marker_flux; /* the regions that the saved marker calls in flux */
};

/* ---- identity.c ---- */

/* May wait. Whatever it returns, identity_end_write must follow. */
int identity_begin_write(struct volume *volume, uint32_t regions);
/* Called before identity_begin_write, if the range is about to be trimmed. */
void identity_note_trim(struct volume *volume, uint64_t offset, uint64_t length);
void identity_end_write(struct volume *volume, uint32_t regions);

/* ---- sync.c ---- */

/* Counts the result of a write or a sync, and raises or ends the alarm `hdd_failing`. */
void note_outcome(struct volume *volume, int result);

/* ---- samples.c. A set of regions has one bit for each. ---- */

#define FOR_EACH_REGION(index, regions)                                                            \
  for (uint32_t rest = (regions), index; rest && ((index) = (uint32_t)__builtin_ctz(rest), true);  \
       rest &= rest - 1)

/* A changed disk is the cache's own, but was written without it. */
enum likeness { HDD_SAME, HDD_CHANGED, HDD_ANOTHER, HDD_SMALLER };

uint32_t region_length(const struct samples *samples, uint32_t index);
int region_hash(struct device *hdd, const struct samples *samples, uint32_t index, uint8_t *buffer,
                uint32_t *hash);
uint32_t samples_touched(const struct samples *samples, uint64_t offset, uint64_t length);
/* A disk may change trimmed bytes at any later time, so they say nothing about it until they are
 * written again. Trimming returns the regions of which more is trimmed than before. */
uint32_t samples_note_trimmed(struct samples *samples, uint64_t offset, uint64_t length);
void samples_note_written(struct samples *samples, uint64_t offset, uint64_t length);
/* Compares the HDD, whose samples are `found`, with those that the journal has. */
enum likeness samples_compare(struct device *hdd, uint8_t *buffer, const struct samples *expected,
                              const struct samples *found);
