#include <stdalign.h>

#include "core/engine/cache.h"
#include "core/engine/volume/volume.h"
#include "core/ondisk/bytes.h"
#include "core/ondisk/superblock.h"

/* The cache's id went with its superblocks, so the journal's first page cannot be verified. It is
 * known by its shape: it lists regions of an HDD, and the first is the long one at offset 0. */
static bool resembles_journal_page(const uint8_t *page) {
  struct samples samples;
  return page_get_samples(page, &samples) && samples.count &&
         samples.regions[FIRST_REGION].is_long && !samples.regions[FIRST_REGION].offset;
}

/* In format 1 the ring follows the superblock directly. */
bool cache_was_wiped(struct device *ssd) {
  alignas(PAGE_BYTES) uint8_t pages[2 + PAGES_BEFORE_RING][PAGE_BYTES];
  return ssd->size >= sizeof pages && !device_read(ssd, pages, sizeof pages, 0) &&
         is_all_zero(pages[0], PAGE_BYTES) &&
         (resembles_journal_page(pages[1]) || resembles_journal_page(pages[1 + PAGES_BEFORE_RING]));
}

bool cache_is_cut_short(struct device *ssd) {
  alignas(PAGE_BYTES) uint8_t page[PAGE_BYTES];
  struct layout layout;
  return ssd->size >= PAGE_BYTES && !device_read(ssd, page, PAGE_BYTES, 0) &&
         !superblock_decode(page, &layout) && ssd->size < layout.backup_offset + PAGE_BYTES;
}

bool cache_identify_hdd(struct device *hdd, char identity[9]) {
  uint8_t *buffer = aligned_alloc(PAGE_BYTES, LONG_REGION_BYTES);
  struct samples samples;
  bool is_read = buffer && !samples_take(hdd, buffer, &(struct samples){0}, &samples, NULL);
  free(buffer);
  if (is_read)
    memcpy(identity, samples_identity(&samples).text, sizeof(struct identity_text));
  return is_read;
}
