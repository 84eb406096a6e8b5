/* The requests of cache.h: checked, timed, and passed to the rooms. */
#include "core/engine/private.h"

static bool is_within(const struct cache *cache, uint64_t length, uint64_t offset) {
  return offset <= volume_view(cache->volume)->size &&
         length <= volume_view(cache->volume)->size - offset;
}

static int write_zeroes(struct cache *cache, uint64_t length, uint64_t offset) {
  return request_transfer(cache->requests, ACCESS_WRITE, NULL, length, offset);
}

static int finish(struct cache *cache, enum operation operation, uint64_t began, int result) {
  uint64_t now = clock_now();
  histogram_add(&cache->latency[operation], now - began);
  atomic_store_explicit(&cache->common.requested_at, now, memory_order_relaxed);
  return result;
}

int cache_read(struct cache *cache, void *buffer, uint64_t length, uint64_t offset) {
  if (!is_within(cache, length, offset))
    return -EINVAL;
  uint64_t began = clock_now();
  return finish(cache, OPERATION_READ, began,
                request_transfer(cache->requests, ACCESS_READ, buffer, length, offset));
}

int cache_write(struct cache *cache, const void *buffer, uint64_t length, uint64_t offset) {
  if (!is_within(cache, length, offset))
    return -ENOSPC;
  uint64_t began = clock_now();
  return finish(cache, OPERATION_WRITE, began,
                request_transfer(cache->requests, ACCESS_WRITE, (uint8_t *)buffer, length, offset));
}

static int flush(struct cache *cache) {
  volume_flush(cache->volume); /* Rule 11 */
  int result = store_commit(cache->store);
  if (cache->common.writes_lost)
    return -EIO;
  /* If the SSD failed and lost no write, all that was answered is on the HDD or committed. */
  return cache->common.ssd_failed ? 0 : result;
}

int cache_flush(struct cache *cache) {
  uint64_t began = clock_now();
  lock(&cache->common);
  cache->common.counters.flushes++;
  int result = flush(cache);
  unlock(&cache->common);
  return finish(cache, OPERATION_FLUSH, began, result);
}

static struct span whole_blocks_in(uint64_t length, uint64_t offset) {
  return (struct span){divide_up(offset, BLOCK_BYTES), (offset + length) / BLOCK_BYTES};
}

int cache_zero(struct cache *cache, uint64_t length, uint64_t offset, unsigned flags) {
  if (!is_within(cache, length, offset))
    return -ENOSPC;
  struct span span = whole_blocks_in(length, offset);
  if (span.first >= span.end)
    return write_zeroes(cache, length, offset);
  /* The middle goes first, since it may refuse to be fast, and then nothing must have changed. */
  int result = request_erase(cache->requests, span, ERASE_ZERO, flags);
  uint64_t start = span.first * BLOCK_BYTES, end = span.end * BLOCK_BYTES;
  if (!result)
    result = write_zeroes(cache, start - offset, offset);
  return result ? result : write_zeroes(cache, offset + length - end, end);
}

int cache_trim(struct cache *cache, uint64_t length, uint64_t offset) {
  if (!is_within(cache, length, offset))
    return -EINVAL;
  struct span span = whole_blocks_in(length, offset);
  return span.first < span.end ? request_erase(cache->requests, span, ERASE_DISCARD, 0) : 0;
}

int cache_warm(struct cache *cache, uint64_t length, uint64_t offset) {
  if (!is_within(cache, length, offset))
    return -EINVAL;
  /* More than the cache holds would only push the start of the range out again. */
  uint64_t capacity = cache->common.layout.capacity.sectors * SECTOR_BYTES;
  return request_transfer(cache->requests, ACCESS_READ, NULL, min_u64(length, capacity), offset);
}

uint64_t cache_extent(struct cache *cache, uint64_t length, uint64_t offset, bool *is_hole) {
  return request_extent(cache->requests, length, offset, is_hole);
}

int cache_drain(struct cache *cache, const struct observer *observer, struct error *error) {
  lock(&cache->common);
  int result = cleaner_drain(cache->cleaner, observer, error);
  unlock(&cache->common);
  return result;
}

int cache_stop(struct cache *cache) {
  volume_stop_waiting(cache->volume);
  background_stop(cache);
  lock(&cache->common);
  int result = flush(cache);
  volume_rehash(cache->volume, 0);
  volume_resample(cache->volume);
  int close_result = store_in_service(cache->store) ? store_close(cache->store) : 0;
  unlock(&cache->common);
  return result ? result : close_result;
}
