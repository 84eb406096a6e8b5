/* Read-around and read-ahead. After a seek, the neighbours cost little more. They wait in RAM, so
 * a wrong guess wears nothing, and they face the admission rule only when they are asked for. */
#include "core/engine/reading.h"

#define LONGEST_READ_AHEAD (512 * KIB)

static uint64_t read_around_blocks(const struct cache *cache) {
  if (cache->options.read_around != SIZE_AUTO)
    return max_u64(1, cache->options.read_around / cache->block_size);
  return cache->residency.policy ? policy_read_around(cache->residency.policy) : 1;
}

/* A stream is read ahead by no more than it has already used. */
static struct span choose_window(const struct reading *reading) {
  const struct cache *cache = reading->cache;
  struct span request = reading->range.span;
  uint64_t around = read_around_blocks(cache);
  bool reads_ahead = reading->chunk.bypass && cache->options.read_around;
  if (reading->warming || (around == 1 && !reads_ahead))
    return request;
  struct span window = {round_down(request.first, around), round_up(request.end, around)};
  if (reading->chunk.behind) {
    uint64_t ahead = min_u64(reading->chunk.behind, LONGEST_READ_AHEAD) / cache->block_size;
    window = (struct span){request.first, max_u64(window.end, request.end + ahead)};
  }
  uint32_t room = reading->workspace->blocks;
  if (request.end - window.first > room)
    window.first = request.first;
  window.end =
      max_u64(request.end, min_u64(min_u64(window.end, window.first + room), cache->whole_blocks));
  return window;
}

/* Asking the HDD again for what it has just passed would cost a whole turn. */
static bool is_on_its_way(const struct cache *cache, struct span span) {
  for (block_no block = span.first; block < span.end; block++)
    if (ranges_watch(&cache->ranges, block) && map_find(&cache->map, block) == NO_SLOT)
      return true;
  return false;
}

void prefetch_prepare(struct reading *reading) {
  struct cache *cache = reading->cache;
  while (cache->ranges.watching && is_on_its_way(cache, reading->range.span))
    ranges_await_release(&cache->ranges, &cache->mutex);
  reading->window = choose_window(reading);
}

bool prefetch_claim(struct reading *reading, const struct piece *piece) {
  struct cache *cache = reading->cache;
  bool found =
      piece->slot == NO_SLOT && ram_read(&cache->read_buffer, data_of(reading, piece->block),
                                         cache->block_size, piece->block * cache->block_size);
  cache->counters.prefetch_hits += found;
  return found;
}

/* False where another request's read begins, or an area that may have a bad sector. */
static bool plan_neighbour(struct reading *reading, block_no block) {
  struct cache *cache = reading->cache;
  if (ranges_watch(&cache->ranges, block) ||
      areas_touch(&cache->hdd_state.avoided, block * cache->block_size, cache->block_size))
    return false;
  struct piece *piece = piece_of(reading, block);
  *piece = piece_for(cache, block, NO_SLOT);
  piece->prefetch = map_find(&cache->map, block) == NO_SLOT &&
                    !ram_has(&cache->read_buffer, block * cache->block_size);
  if (piece->prefetch)
    span_include(&reading->missed, block);
  return true;
}

/* The next request of an unaligned stream wants the rest of the block. */
static void plan_edge(struct reading *reading, block_no block) {
  struct piece *piece = piece_of(reading, block);
  piece->prefetch = piece->use_hdd && piece->slot == NO_SLOT &&
                    block < reading->cache->whole_blocks &&
                    piece->wanted != reading->cache->all_units;
}

void prefetch_plan(struct reading *reading) {
  struct span request = reading->range.span, window = reading->window;
  if (length_of(window) > length_of(request)) {
    plan_edge(reading, request.first);
    plan_edge(reading, request.end - 1);
  }
  for (block_no block = request.end; block < window.end && plan_neighbour(reading, block);)
    block++;
  for (block_no block = request.first; block > window.first && plan_neighbour(reading, block - 1);)
    block--;
  range_watch(&reading->cache->ranges, &reading->range, reading->missed);
}

/* Under the mutex, so that a writer either spoils the read or finds these pages to forget. */
void prefetch_keep(struct reading *reading) {
  struct cache *cache = reading->cache;
  if (reading->range.spoiled || cache->hdd_state.failed_syncs != reading->failed_syncs)
    return;
  for (block_no block = reading->missed.first; block < reading->missed.end; block++) {
    if (!piece_of(reading, block)->prefetch)
      continue;
    ram_store(&cache->read_buffer, data_of(reading, block), cache->block_size,
              block * cache->block_size);
    cache->counters.prefetched_blocks++;
  }
}
