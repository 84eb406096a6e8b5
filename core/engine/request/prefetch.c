/* Read-around and read-ahead. After a seek, the neighbours cost little more. They wait in RAM, so
 * a wrong guess wears nothing, and they face the admission rule only when they are asked for. */
#include "core/engine/request/private.h"

#define LONGEST_READ_AHEAD (512 * KIB)

/* After a failed sync the HDD may lose data that it has already shown. Pages that were read before
 * the failure are dropped, or they could enter the cache as clean copies of what the HDD lacks. */
static struct ram *read_buffer(struct requests *requests) {
  if (requests->buffer_failed_syncs != requests->hdd->failed_syncs) /* Rule 4 */
    ram_forget(&requests->read_buffer, requests->hdd->size, 0);
  requests->buffer_failed_syncs = requests->hdd->failed_syncs;
  return &requests->read_buffer;
}

static uint64_t read_around_blocks(const struct requests *requests) {
  if (requests->common->options.read_around != SIZE_AUTO)
    return max_u64(1, requests->common->options.read_around / BLOCK_BYTES);
  struct policy *policy = residency_policy(requests->residency);
  return policy ? policy_read_around(policy) : 1;
}

/* A stream is read ahead by no more than it has already used. */
static struct span choose_window(const struct reading *reading) {
  const struct requests *requests = reading->requests;
  struct span request = reading->range.span;
  uint64_t around = read_around_blocks(requests);
  bool reads_ahead = reading->chunk.bypass && reading->common->options.read_around;
  if (reading->warming || (around == 1 && !reads_ahead))
    return request;
  struct span window = {round_down(request.first, around), round_up(request.end, around)};
  if (reading->chunk.behind) {
    uint64_t ahead = min_u64(reading->chunk.behind, LONGEST_READ_AHEAD) / BLOCK_BYTES;
    window = (struct span){request.first, max_u64(window.end, request.end + ahead)};
  }
  uint32_t most = reading->workspace->blocks;
  if (request.end - window.first > most)
    window.first = request.first;
  window.end = max_u64(request.end,
                       min_u64(min_u64(window.end, window.first + most), requests->whole_blocks));
  return window;
}

/* Whether another request is fetching one of these blocks. Asking the HDD again for what its head
 * has just passed would cost a whole turn of the platter. */
static bool is_on_its_way(const struct requests *requests, struct span span) {
  for (block_no block = span.first; block < span.end; block++)
    if (ranges_watch(&requests->common->ranges, block) && !map_has_block(requests->map, block))
      return true;
  return false;
}

void prefetch_prepare(struct reading *reading) {
  struct requests *requests = reading->requests;
  while (reading->common->ranges.watching && is_on_its_way(requests, reading->range.span))
    ranges_await_release(&reading->common->ranges, &reading->common->mutex);
  reading->window = choose_window(reading);
}

sector_mask prefetch_serve(struct reading *reading, const struct part *part, sector_mask sectors) {
  sector_mask served = 0;
  FOR_EACH_PIECE (
      block, sectors_whole_blocks(sectors) & reading_plan(reading, part->tile)->uncached_blocks,
      BLOCK_BYTES)
    if (ram_read(read_buffer(reading->requests), part_data(part, sectors_first(block)), BLOCK_BYTES,
                 sectors_offset(part->tile, block)))
      served |= block;
  reading->common->counters.prefetch_hits += sectors_count_blocks(served);
  return served;
}

static void fetch(struct reading *reading, block_no block) {
  struct tile_plan *plan = reading_plan(reading, block / TILE_BLOCKS);
  plan->prefetch |= sectors_of_block(block);
  plan->from_hdd |= sectors_of_block(block);
  span_include(&reading->missed, block);
}

/* False where another request's read begins, or an area that may have a bad sector. */
static bool plan_neighbour(struct reading *reading, block_no block) {
  struct requests *requests = reading->requests;
  if (ranges_watch(&reading->common->ranges, block) ||
      areas_touch(volume_avoided(requests->volume), block * BLOCK_BYTES, BLOCK_BYTES))
    return false;
  if (!map_has_block(requests->map, block) && !ram_has(read_buffer(requests), block * BLOCK_BYTES))
    fetch(reading, block);
  return true;
}

/* The next request of an unaligned stream wants the rest of the block. */
static void plan_edge(struct reading *reading, block_no block) {
  const struct tile_plan *plan = reading_plan(reading, block / TILE_BLOCKS);
  sector_mask sectors = sectors_of_block(block);
  if (sectors & plan->from_hdd & plan->uncached_blocks && sectors & ~plan->asked &&
      block < reading->requests->whole_blocks)
    fetch(reading, block);
}

/* The rest of a block that is partly cached says nothing about its neighbours. */
static bool lacks_whole_block(const struct reading *reading) {
  FOR_EACH_TILE (tile, reading->missed)
    if (reading_plan(reading, tile)->from_hdd & reading_plan(reading, tile)->uncached_blocks)
      return true;
  return false;
}

void prefetch_plan(struct reading *reading) {
  struct span request = reading->range.span;
  struct span window = lacks_whole_block(reading) ? reading->window : request;
  if (length_of(window) > length_of(request)) {
    plan_edge(reading, request.first);
    plan_edge(reading, request.end - 1);
  }
  for (block_no block = request.end; block < window.end && plan_neighbour(reading, block);)
    block++;
  for (block_no block = request.first; block > window.first && plan_neighbour(reading, block - 1);)
    block--;
  range_watch(&reading->common->ranges, &reading->range, reading->missed);
}

/* This runs under the mutex. So a write to these blocks either came earlier and set `spoiled`, or
 * comes later and removes these pages. Old data cannot stay in the buffer. */
void prefetch_keep(struct reading *reading) {
  struct requests *requests = reading->requests;
  if (reading->range.spoiled || requests->hdd->failed_syncs != reading->failed_syncs)
    return;
  FOR_EACH_TILE (tile, reading->missed)
    FOR_EACH_RUN (run, reading_plan(reading, tile)->prefetch) {
      ram_put(read_buffer(requests), part_data(reading_part(reading, tile), sectors_first(run)),
              (uint64_t)sectors_count(run) * SECTOR_BYTES, sectors_offset(tile, run));
      reading->common->counters.prefetched_blocks += sectors_count_blocks(run);
    }
}
