#include "core/engine/request/streams.h"

#include "core/base/util.h"

#define LONG_STREAM MIB
#define NONE TRACKED_STREAMS

static uint64_t length_of_stream(const struct stream *stream) {
  return stream->end - stream->start;
}

static bool covers(const struct stream *stream, uint64_t offset, uint64_t length) {
  return offset >= stream->start && offset + length <= stream->end;
}

static void remember(struct streams *streams, const struct stream *stream) {
  if (length_of_stream(stream) >= LONG_STREAM)
    streams->past[streams->past_count++ % PAST_STREAMS] = *stream;
}

struct stream_place streams_note(struct streams *streams, enum access access, uint64_t offset,
                                 uint64_t length) {
  struct stream_table *table = &streams->tables[access];
  uint64_t end = offset + length, reach = REORDERED_REQUESTS * length;
  unsigned before = NONE, after = NONE, oldest = 0;
  struct stream_place place = {0};
  for (unsigned i = 0; i < TRACKED_STREAMS; i++) {
    const struct stream *stream = &table->at[i];
    uint64_t covered = length_of_stream(stream);
    if (table->expires[i] < table->expires[oldest])
      oldest = i;
    if (!covered)
      continue;
    if (stream->end == offset && (before == NONE || stream->start < table->at[before].start))
      before = i;
    if (stream->start == end && covered <= reach)
      after = i;
    if (offset >= stream->end && offset - stream->end <= min_u64(reach, covered / 2))
      place.behind = max_u64(place.behind, covered);
    if (covers(stream, offset, length))
      place.retraced = max_u64(place.retraced, covered);
  }

  place.continues = before != NONE;
  if (after != NONE) {
    end = table->at[after].end;
    table->at[after] = (struct stream){0};
    table->expires[after] = 0;
    oldest = after;
  }
  unsigned index = place.continues ? before : oldest;
  struct stream *stream = &table->at[index];
  if (!place.continues) {
    remember(streams, stream);
    stream->start = offset;
  }
  stream->end = end;
  streams->streamed += length_of_stream(stream) >= LONG_STREAM ? length : 0;
  stream->streamed = streams->streamed;
  /* A stream earns time as it grows, so that random requests do not push it out. */
  uint64_t grown = length_of_stream(stream) - length;
  table->expires[index] = ++table->requests + min_u64(grown / KIB, 4096);
  return place;
}

static uint64_t least_needed(const struct streams *streams, const struct stream *earlier,
                             uint64_t count, uint64_t offset, uint64_t length) {
  uint64_t least = UINT64_MAX;
  for (const struct stream *stream = earlier; stream < earlier + count; stream++)
    if (covers(stream, offset, length) && length_of_stream(stream) >= LONG_STREAM)
      least =
          min_u64(least, max_u64(length_of_stream(stream), streams->streamed - stream->streamed));
  return least;
}

uint64_t streams_recall(const struct streams *streams, enum access access, uint64_t offset,
                        uint64_t length) {
  uint64_t needed = least_needed(streams, streams->past, min_u64(streams->past_count, PAST_STREAMS),
                                 offset, length);
  if (access == ACCESS_READ)
    needed = min_u64(needed, least_needed(streams, streams->tables[ACCESS_WRITE].at,
                                          TRACKED_STREAMS, offset, length));
  return needed == UINT64_MAX ? 0 : needed;
}
