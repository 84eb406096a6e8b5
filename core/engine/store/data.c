/* Reads and writes the data in the slots, with its checksums. */
#include "core/engine/store/private.h"

/* The part of a slot that is written and checksummed: whole pages, from the first valid unit to
 * the last. */
struct extent {
  uint32_t start, length;
};

static struct extent stored_extent(const struct store *store, unit_mask valid) {
  uint32_t start = (uint32_t)__builtin_ctz(valid) * store->common->unit_size;
  uint32_t end = (32 - (uint32_t)__builtin_clz(valid)) * store->common->unit_size;
  start = (uint32_t)round_down(start, PAGE_BYTES);
  return (struct extent){start, (uint32_t)round_up(end, PAGE_BYTES) - start};
}

/* The block number is part of the checksum, so that another block's data never passes. */
static uint32_t data_checksum(const struct store *store, block_no block, unit_mask valid,
                              const uint8_t *data) {
  struct extent extent = stored_extent(store, valid);
  uint64_t place = (block ^ store->layout.id) * UINT64_C(0x9e3779b97f4a7c15) >> 32;
  return (uint32_t)(checksum_of(data + extent.start, extent.length, 0) ^ place);
}

static void add_transfer(const struct store *store, struct io *batch, size_t *count, slot_no slot,
                         unit_mask valid, uint8_t *data) {
  struct extent extent = stored_extent(store, valid);
  batch_add(batch, count, data + extent.start, slot_offset(&store->layout, slot) + extent.start,
            extent.length);
}

static uint64_t batch_bytes(const struct io *batch, size_t count) {
  uint64_t bytes = 0;
  for (size_t i = 0; i < count; i++)
    bytes += batch[i].length;
  return bytes;
}

int store_load_into(struct store *store, struct piece *piece, uint8_t *buffer) {
  struct io io;
  size_t count = 0;
  add_transfer(store, &io, &count, piece->slot, piece->valid, buffer);
  unlock(store->common);
  int result = device_read_batch(store->ssd, &io, 1);
  piece->intact =
      !result && data_checksum(store, piece->block, piece->valid, buffer) == piece->checksum;
  lock(store->common);
  piece->unreadable = result;
  store->common->counters.ssd_read_bytes += io.length;
  store->common->counters.ssd_errors += result != 0;
  return result;
}

int store_load(struct store *store, struct workspace *workspace, struct piece *pieces,
               uint32_t count) {
  struct common *common = store->common;
  size_t transfers = 0;
  for (struct piece *piece = pieces; piece < pieces + count; piece++)
    if (piece->load)
      add_transfer(store, workspace->batch, &transfers, piece->slot, piece->valid,
                   piece_data(common, workspace, piece));
  if (!transfers)
    return 0;
  common->counters.ssd_read_bytes += batch_bytes(workspace->batch, transfers);

  unlock(common);
  bool failed = device_read_batch(store->ssd, workspace->batch, transfers);
  for (struct piece *piece = pieces; piece < pieces + count && !failed; piece++)
    if (piece->load)
      piece->intact = data_checksum(store, piece->block, piece->valid,
                                    piece_data(common, workspace, piece)) == piece->checksum;
  lock(common);
  if (!failed)
    return 0;

  /* One bad sector must not take its neighbours in the transfer with it. */
  common->counters.ssd_errors++;
  int last_failure = 0;
  for (struct piece *piece = pieces; piece < pieces + count; piece++) {
    int result =
        piece->load ? store_load_into(store, piece, piece_data(common, workspace, piece)) : 0;
    last_failure = result ? result : last_failure;
  }
  return last_failure;
}

/* Whole pages are written. Without this, the units that are not valid would carry whatever the
 * workspace last contained to the SSD, which may be another block's data. */
static void clear_invalid_units(const struct store *store, unit_mask valid, uint8_t *data) {
  struct extent extent = stored_extent(store, valid);
  unit_mask invalid = units_touched(store->common, 0, extent.start, extent.length) & ~valid;
  for (uint32_t start, length; units_take_run(store->common, &invalid, &start, &length);)
    memset(data + start, 0, length);
}

/* A request takes all its slots at once. If two requests each took some, they could wait for each
 * other for ever. */
static int await_free_slots(struct store *store, uint32_t count) {
  while (!store->common->ssd_failed) {
    if (map_counts(store->map).free >= count && !store->journal.backlog)
      return 0;
    if (map_counts(store->map).retired && !store->journal.busy) {
      int result = store_commit(store);
      if (result)
        return result;
    } else {
      await_progress(store->common);
    }
  }
  return -EIO;
}

int store_write(struct store *store, struct workspace *workspace, struct piece *pieces,
                uint32_t count) {
  struct common *common = store->common;
  uint32_t stored = 0;
  for (struct piece *piece = pieces; piece < pieces + count; piece++)
    stored += piece->new_state != STATE_EMPTY;
  if (!stored)
    return 0;
  int result = await_free_slots(store, stored);
  if (result)
    return result;

  size_t transfers = 0;
  for (struct piece *piece = pieces; piece < pieces + count; piece++)
    if (piece->new_state != STATE_EMPTY) {
      piece->new_slot = map_take(store->map);
      add_transfer(store, workspace->batch, &transfers, piece->new_slot, piece->new_valid,
                   piece_data(common, workspace, piece));
    }
  unlock(common);
  for (struct piece *piece = pieces; piece < pieces + count; piece++)
    if (piece->new_state != STATE_EMPTY) {
      uint8_t *data = piece_data(common, workspace, piece);
      clear_invalid_units(store, piece->new_valid, data);
      piece->new_checksum = data_checksum(store, piece->block, piece->new_valid, data);
    }
  result = device_write_batch(store->ssd, workspace->batch, transfers);
  lock(common);

  /* Those who wait for slots wake only when the caller releases the mutex. By then it has installed
   * these slots or given them back. */
  condition_broadcast(&common->progress);
  if (result)
    return health_write_failed(store, result, false);
  common->counters.ssd_write_bytes += batch_bytes(workspace->batch, transfers);
  return common->ssd_failed ? -EIO : 0;
}
