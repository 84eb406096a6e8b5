/* Makes a cache on an SSD, and unmakes it. */
#include <stdalign.h>

#include "core/engine/private.h"
#include "core/ondisk/bytes.h"
#include "core/ondisk/superblock.h"

#define LEAST_MAP_RAM (32 * KIB)
#define LARGEST_DEFAULT_MAP_RAM (2 * GIB)
#define MODEST_MAP_RAM (128 * MIB) /* the default takes this much even where RAM is short */
/* A format leaves the rest undiscarded after this long, which only costs the SSD some work later.
 */
#define PATIENCE_WITH_DISCARDS (20 * SECOND)

static uint64_t slots_for(const struct device *ssd, const struct format_request *request) {
  uint64_t ram = request->map_ram;
  if (!ram && !request->block_size)
    ram = clamp_u64(memory_available() / 4, MODEST_MAP_RAM, LARGEST_DEFAULT_MAP_RAM);
  return min_u64(ram ? ram / RAM_FOR_A_SLOT : MOST_SLOTS,
                 request->block_size ? ssd->size / request->block_size : MOST_SLOTS);
}

static int plan(const struct device *ssd, const struct device *hdd,
                const struct format_request *request, const struct options *options,
                struct layout *layout, struct error *error) {
  uint32_t size = request->block_size;
  if (size && (size < BLOCK_BYTES || size > TILE_BYTES || __builtin_popcount(size) != 1))
    return fail(error, EINVAL,
                "a block size of %u bytes is not possible: use 4K, 8K, 16K, 32K or 64K", size);
  if (request->map_ram && request->map_ram < LEAST_MAP_RAM && !request->tiny)
    return fail(error, EINVAL, "%s of RAM is too little for the map: give --map-ram 32K or more",
                size_text(request->map_ram).text);
  if (!layout_plan(layout, ssd->size, slots_for(ssd, request), request->tiny))
    return fail(error, ENOSPC, "%s is too small for a cache at %s: use an SSD of at least 2 MiB",
                ssd->name, size_text(ssd->size).text);
  if (!hdd->size)
    return fail(error, EINVAL, "%s is empty: give the image a size, for example with truncate",
                hdd->name);
  if (hdd->size / TILE_BYTES > MOST_TILES)
    return fail(error, EFBIG, "a cache reaches only %s of %s: use a partition of it",
                size_text(MOST_TILES * TILE_BYTES).text, hdd->name);
  return memory_check(layout, options, hdd->size, error);
}

static int check_nothing_is_lost(struct device *ssd, const struct options *options,
                                 struct error *error) {
  struct cache *old;
  struct error cause;
  int result = cache_open(
      &old, &(struct cache_setup){.ssd = ssd, .options = options, .inspect = true}, &cause);
  if (result == -ENODATA)
    return 0;
  if (result)
    return fail(error, EEXIST, "%s may hold dirty data: %s", ssd->name, cause.text);
  uint64_t dirty = map_totals(old->map)->dirty_blocks;
  cache_free(old);
  if (dirty)
    return fail(error, EEXIST, "%s holds a cache with %" PRIu64 " dirty blocks", ssd->name, dirty);
  return 0;
}

/* A small map uses less than this, but an earlier cache may have used it all. */
static uint64_t room_for_data(const struct layout *layout) {
  return layout->version == 1 ? layout->data_bytes : anchor_offset(layout, 1) - layout->data_offset;
}

/* Returns whether the SSD has accepted it all. The parts grow, so that a quick SSD needs few. */
static bool discard_data(struct device *ssd, const struct layout *layout, uint64_t deadline) {
  uint64_t done = 0;
  for (uint64_t length = 64 * MIB; done < room_for_data(layout) && clock_now() < deadline;
       done += length) {
    length = min_u64(min_u64(2 * length, 64 * GIB), room_for_data(layout) - done);
    if (ssd->ops->discard(ssd, layout->data_offset + done, length))
      return false;
  }
  return done == room_for_data(layout);
}

/* At every moment the SSD holds the old cache, no cache, or the new one. */
static int write_cache(struct device *ssd, struct device *hdd, const struct layout *layout,
                       uint8_t *buffer, struct error *error) {
  struct samples samples;
  /* If a power cut undid what is sampled, the HDD would be refused as changed. */
  int result = device_sync(hdd);
  if (result)
    return fail(error, -result, "cannot sync %s: %s; check the device", hdd->name,
                strerror(-result));
  result = samples_take(hdd, buffer, &(struct samples){0}, &samples, error);
  if (!result)
    result = cache_wipe(ssd, error);
  if (result)
    return result;
  if (!ssd->is_preallocated)
    discard_data(ssd, layout, clock_now() + PATIENCE_WITH_DISCARDS);
  result = store_format(ssd, layout, &samples);
  if (!result)
    result = superblock_store(ssd, layout, 3);
  if (result)
    return fail(error, -result, "cannot write to %s: %s; check the device and its free space",
                ssd->name, strerror(-result));
  return 0;
}

int cache_format(struct device *ssd, struct device *hdd, const struct format_request *request,
                 struct format_result *formatted, struct error *error) {
  struct options options;
  options_init(&options);
  struct layout layout;
  int result = plan(ssd, hdd, request, &options, &layout, error);
  if (!result && !request->force)
    result = check_nothing_is_lost(ssd, &options, error);
  if (result)
    return result;
  layout.id = random_id();

  uint8_t *buffer = aligned_alloc(PAGE_BYTES, LONG_REGION_BYTES);
  if (!buffer)
    return fail(error, ENOMEM, "out of memory: free some RAM");
  result = write_cache(ssd, hdd, &layout, buffer, error);
  free(buffer);
  *formatted = (struct format_result){
      layout.id, layout_capacity_blocks(&layout), layout.capacity.entries,
      (uint64_t)layout.slots * RAM_FOR_A_SLOT, memory_needed(&layout, &options, hdd->size)};
  return result;
}

enum signature cache_signature(struct device *ssd) {
  bool has_remains;
  if (superblock_is_present(ssd, &has_remains))
    return SIGNATURE_PRESENT;
  return has_remains ? SIGNATURE_REMNANT : SIGNATURE_NONE;
}

int cache_wipe(struct device *ssd, struct error *error) {
  return superblock_wipe(ssd, error);
}

/* A device does not say whether it has ignored a discard. So pages at both ends and in the middle
 * of the data are filled first, and read back afterwards. */
static bool discard_takes_effect(struct device *ssd, const struct layout *layout) {
  alignas(PAGE_BYTES) uint8_t page[PAGE_BYTES];
  const uint64_t places[] = {0, round_down(room_for_data(layout) / 2, PAGE_BYTES),
                             room_for_data(layout) - PAGE_BYTES};
  memset(page, 0xa5, sizeof page);
  bool failed = false;
  for (size_t i = 0; i < COUNT_OF(places); i++)
    failed |= device_write(ssd, page, PAGE_BYTES, layout->data_offset + places[i]) != 0;
  failed |= device_sync(ssd) != 0;
  failed |= !discard_data(ssd, layout, NEVER) || device_sync(ssd);
  for (size_t i = 0; i < COUNT_OF(places) && !failed; i++)
    failed = device_read(ssd, page, PAGE_BYTES, layout->data_offset + places[i]) ||
             !is_all_zero(page, PAGE_BYTES);
  return !failed;
}

int cache_wipe_and_discard(struct device *ssd, bool *may_be_readable, struct error *error) {
  struct layout layout;
  unsigned damaged;
  bool has_layout = !superblock_load(ssd, &layout, &damaged, NULL);
  int result = cache_wipe(ssd, error);
  *may_be_readable = result || !has_layout || !discard_takes_effect(ssd, &layout);
  return result;
}

int cache_retire(struct cache *cache, struct error *error) {
  return store_save_fate(cache->store, FATE_RETIRED, error);
}
