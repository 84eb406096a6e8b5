/* Makes a cache on an SSD, and unmakes it. */
#include "core/engine/private.h"

#define MODEST_SLOTS (UINT32_C(64) << 20) /* 2 GiB of RAM */
#define BUFFER_BYTES (256 * KIB)

/* The smallest blocks that keep the RAM modest, since larger ones make small requests dearer. */
static uint32_t default_block_size(const struct device *ssd, const struct device *hdd,
                                   const struct options *options) {
  uint32_t size = MIN_BLOCK_SIZE;
  struct layout layout;
  while (size < MAX_BLOCK_SIZE && layout_plan(&layout, ssd->size, size, false) &&
         (layout.slots > MODEST_SLOTS || hdd->size / size > MAX_DISK_BLOCKS ||
          (layout.slots > MODEST_SLOTS / 16 &&
           memory_needed(&layout, options, hdd->size) > memory_available() / 4)))
    size *= 2;
  return size;
}

static int plan(const struct device *ssd, const struct device *hdd,
                const struct format_request *request, const struct options *options,
                struct layout *layout, struct error *error) {
  uint32_t size = request->block_size ? request->block_size : default_block_size(ssd, hdd, options);
  if (size < MIN_BLOCK_SIZE || size > MAX_BLOCK_SIZE || __builtin_popcount(size) != 1)
    return fail(error, EINVAL,
                "a block size of %u bytes is not possible: use 4K, 8K, 16K, 32K or 64K", size);
  if (!layout_plan(layout, ssd->size, size, request->tiny))
    return fail(error, ENOSPC, "%s is too small for a cache at %s: use an SSD of at least 2 MiB",
                ssd->name, size_text(ssd->size).text);
  if (!hdd->size)
    return fail(error, EINVAL, "%s is empty: give the image a size, for example with truncate",
                hdd->name);
  if (hdd->size / size > MAX_DISK_BLOCKS)
    return fail(error, EFBIG, "blocks of %uK reach only %s of %s: use a larger --block-size",
                size / 1024, size_text(MAX_DISK_BLOCKS * size).text, hdd->name);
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
  uint32_t dirty = map_counts(old->map).dirty;
  cache_free(old);
  if (dirty)
    return fail(error, EEXIST, "%s holds a cache with %u dirty blocks", ssd->name, dirty);
  return 0;
}

/* An old cache's pages cannot pass the new checksums, so they need no erasing. The whole ring is
 * written all the same, so that an image file has the space for it before its filesystem fills. */
static int write_journal(struct device *ssd, const struct layout *layout,
                         const struct samples *samples, uint8_t *buffer) {
  uint64_t ring_bytes = (uint64_t)layout->ring_pages * PAGE_BYTES;
  int result = 0;
  for (int copy = 0; copy < JOURNAL_COPIES; copy++) {
    memset(buffer, 0, BUFFER_BYTES);
    page_finish(buffer, &(struct page_header){.pages = 1}, samples, layout->id);
    for (uint64_t done = 0; done < ring_bytes && !result; done += BUFFER_BYTES) {
      result = device_write(ssd, buffer, (uint32_t)min_u64(BUFFER_BYTES, ring_bytes - done),
                            layout->journal_offset[copy] + done);
      memset(buffer, 0, PAGE_BYTES);
    }
  }
  return result ? result : device_sync(ssd);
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
  result = write_journal(ssd, layout, &samples, buffer);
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

  uint8_t *buffer = aligned_alloc(PAGE_BYTES, BUFFER_BYTES);
  if (!buffer)
    return fail(error, ENOMEM, "out of memory: free some RAM");
  result = write_cache(ssd, hdd, &layout, buffer, error);
  free(buffer);
  *formatted = (struct format_result){layout.id, layout.block_size, layout.capacity,
                                      memory_needed(&layout, &options, hdd->size)};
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

int cache_retire(struct cache *cache, struct error *error) {
  return store_save_fate(cache->store, FATE_RETIRED, error);
}
