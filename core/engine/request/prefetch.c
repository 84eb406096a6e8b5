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
    return max_u64(1, requests->common->options.read_around / requests->common->block_size);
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
    uint64_t ahead =
        min_u64(reading->chunk.behind, LONGEST_READ_AHEAD) / reading->common->block_size;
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
    if (ranges_watch(&requests->common->ranges, block) && map_find(requests->map, block) == NO_SLOT)
      return true;
  return false;
}

void prefetch_prepare(struct reading *reading) {
  struct requests *requests = reading->requests;
  while (reading->common->ranges.watching && is_on_its_way(requests, reading->range.span))
    ranges_await_release(&reading->common->ranges, &reading->common->mutex);
  reading->window = choose_window(reading);
}

bool prefetch_serve(struct reading *reading, const struct piece *piece) {
  struct requests *requests = reading->requests;
  bool found = piece->slot == NO_SLOT &&
               ram_read(read_buffer(requests), data_of(reading, piece->block),
                        reading->common->block_size, piece->block * reading->common->block_size);
  reading->common->counters.prefetch_hits += found;
  return found;
}

/* False where another request's read begins, or an area that may have a bad sector. */
static bool plan_neighbour(struct reading *reading, block_no block) {
  struct requests *requests = reading->requests;
  struct common *common = reading->common;
  if (ranges_watch(&common->ranges, block) ||
      areas_touch(volume_avoided(requests->volume), block * common->block_size, common->block_size))
    return false;
  struct piece *piece = piece_of(reading, block);
  *piece = map_piece(requests->map, block, NO_SLOT);
  piece->prefetch = map_find(requests->map, block) == NO_SLOT &&
                    !ram_has(read_buffer(requests), block * common->block_size);
  if (piece->prefetch)
    span_include(&reading->missed, block);
  return true;
}

/* The next request of an unaligned stream wants the rest of the block. */
static void plan_edge(struct reading *reading, block_no block) {
  struct piece *piece = piece_of(reading, block);
  piece->prefetch = piece->use_hdd && piece->slot == NO_SLOT &&
                    block < reading->requests->whole_blocks &&
                    piece->wanted != reading->common->all_units;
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
  range_watch(&reading->common->ranges, &reading->range, reading->missed);
}

/* This runs under the mutex. So a write to these blocks either came earlier and set `spoiled`, or
 * comes later and removes these pages. Old data cannot stay in the buffer. */
void prefetch_keep(struct reading *reading) {
  struct requests *requests = reading->requests;
  if (reading->range.spoiled || requests->hdd->failed_syncs != reading->failed_syncs)
    return;
  for (block_no block = reading->missed.first; block < reading->missed.end; block++) {
    if (!piece_of(reading, block)->prefetch)
      continue;
    ram_put(read_buffer(requests), data_of(reading, block), reading->common->block_size,
            block * reading->common->block_size);
    reading->common->counters.prefetched_blocks++;
  }
}
