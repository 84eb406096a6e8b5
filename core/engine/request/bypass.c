/* Decides which requests are part of a backup or a large copy, and go past the SSD. */
#include "core/engine/request/private.h"

#define LONGEST_CACHED_STREAM (4 * MIB)
#define SEEK_WORTHY_WRITE (256 * KIB) /* large enough to bear a seek of its own */
#define STREAK 128
#define STREAK_PENALTY 32
#define BULKY_WEIGHT 8 /* a long request says as much as this many short ones */
#define READ_PENALTY 4

static uint64_t capacity_bytes(const struct requests *requests) {
  return requests->common->layout.capacity.sectors * SECTOR_BYTES;
}

static uint64_t bypass_threshold(const struct requests *requests) {
  if (requests->common->options.sequential != SIZE_AUTO)
    return requests->common->options.sequential;
  if (!tunes_itself(requests))
    return 0;
  return clamp_u64(capacity_bytes(requests) / 64, MIB, LONGEST_CACHED_STREAM);
}

static void extend_streak(uint32_t *streak, bool fits, uint64_t weight) {
  *streak = fits ? (uint32_t)min_u64(*streak + weight, 2 * (uint64_t)STREAK)
                 : *streak - (uint32_t)min_u64(*streak, STREAK_PENALTY);
}

/* A log that grows slowly among other work is sequential too, but on the HDD each of its writes
 * would cost a seek. Reads need no such care, since they are read ahead. */
static bool is_bulk_write(const struct requests *requests, const struct chunk *chunk) {
  if (chunk->length >= SEEK_WORTHY_WRITE || requests->adjacent_streak >= STREAK)
    return true;
  return chunk->length >= SMALLEST_BULK_WRITE && requests->stream_streak >= STREAK;
}

/* A second pass over a stream that fits well in the cache is a working set, not a backup. A read is
 * also let in if the rest of it fits in the free places, since it then evicts nothing. */
static bool is_working_set(const struct requests *requests, const struct chunk *chunk,
                           enum access access, struct stream_place place) {
  uint64_t needed = place.retraced;
  if (!needed)
    needed = streams_recall(&requests->streams, access, chunk->offset, chunk->length);
  if (!needed)
    return false;
  if (max_u64(needed, place.behind) <= capacity_bytes(requests) / 2)
    return true;
  uint64_t used = map_totals(requests->map)->current.sectors * SECTOR_BYTES;
  return access == ACCESS_READ && needed <= capacity_bytes(requests) &&
         needed + used <= capacity_bytes(requests) + place.behind;
}

static bool should_bypass(const struct requests *requests, const struct chunk *chunk,
                          enum access access, struct stream_place place) {
  uint64_t threshold = bypass_threshold(requests);
  if (!threshold || place.behind < threshold)
    return false;
  if (requests->common->options.sequential != SIZE_AUTO)
    return true;
  if (is_working_set(requests, chunk, access, place))
    return false;
  if (access == ACCESS_READ)
    return true;
  /* A copy costs the HDD no more if it goes through the SSD, and it may be read back from there.
   * Only wear speaks against that, which `favor=speed` accepts. */
  if (requests->common->options.favor == FAVOR_SPEED && place.behind < capacity_bytes(requests))
    return false;
  return is_bulk_write(requests, chunk);
}

/* Long requests count as adjacent in any order, since they are put back in order for the HDD. Among
 * reads, even the writes of a stream would each cost a seek. */
static void update_streaks(struct requests *requests, const struct chunk *chunk, enum access access,
                           struct stream_place place) {
  uint64_t distance =
      max_u64(chunk->offset, requests->last_end) - min_u64(chunk->offset, requests->last_end);
  bool is_bulky = chunk->length >= SMALLEST_BULK_WRITE;
  extend_streak(&requests->adjacent_streak,
                distance <= (is_bulky ? REORDERED_REQUESTS * chunk->length : 0),
                is_bulky ? BULKY_WEIGHT : 1);
  requests->last_end = chunk->offset + chunk->length;
  if (access == ACCESS_WRITE)
    extend_streak(&requests->stream_streak, place.behind, 1);
  else
    requests->stream_streak -= (uint32_t)min_u64(requests->stream_streak, READ_PENALTY);
}

void chunk_classify(struct requests *requests, struct chunk *chunk, enum access access) {
  struct stream_place place =
      streams_note(&requests->streams, access, chunk->offset, chunk->length);
  update_streaks(requests, chunk, access, place);

  chunk->bypass = should_bypass(requests, chunk, access, place);
  chunk->repeat = place.continues && chunk->offset % BLOCK_BYTES;
  chunk->behind = place.continues ? place.behind : 0;

  struct span span = span_of_bytes(chunk->offset, chunk->length);
  span.first += chunk->repeat;
  if (residency_policy(requests->residency) && !chunk->bypass && span.first < span.end)
    policy_request(residency_policy(requests->residency), span.first, length_of(span), access);
}
