#include "core/ondisk/v1/superblock.h"

#include <errno.h>
#include <inttypes.h>
#include <stdalign.h>

#include "core/ondisk/bytes.h"

static const char magic[16] = "nbdkit-hybrid\n\0";

enum {
  AT_VERSION = 16,
  AT_FEATURES = 20,
  AT_ID = 24,
  AT_SSD_SIZE = 32,
  AT_BLOCK_SIZE = 40,
  AT_SLOTS = 44,
  AT_SPARE_SLOTS = 48,
  AT_COMMIT_PAGES = 52,
  AT_CHECKSUM = PAGE_BYTES - 8,
};

#define MIN_SSD_SIZE (2 * MIB)
#define MIN_SLOTS 16
#define DAMAGED_MAGIC_BYTES 2

static uint64_t backup_offset_for(uint64_t ssd_size) {
  return round_down(ssd_size, PAGE_BYTES) - PAGE_BYTES;
}

/* Fills in the derived fields, and says whether it all fits. */
static bool derive(struct layout *layout) {
  layout->capacity = layout->slots - layout->spare_slots;
  layout->table_pages = (uint32_t)divide_up(layout->slots, PAGE_TABLE_ENTRIES);
  layout->ring_pages = layout->table_pages + UNMIRRORED_COMMITS * layout->commit_pages;
  uint64_t ring_bytes = (uint64_t)layout->ring_pages * PAGE_BYTES;
  layout->journal_offset[0] = PAGE_BYTES;
  layout->data_offset = round_up(PAGE_BYTES + ring_bytes, layout->block_size);
  layout->journal_offset[1] = slot_offset(layout, layout->slots);
  layout->backup_offset = backup_offset_for(layout->ssd_size);
  return layout->journal_offset[1] + ring_bytes + PAGE_BYTES <= layout->ssd_size;
}

static bool fits(struct layout *layout, uint32_t slots, bool tiny) {
  uint64_t least_spare = tiny ? 8 : min_u64(slots / 4, 2 * MIB / layout->block_size);
  layout->slots = slots;
  layout->spare_slots = (uint32_t)clamp_u64(slots / 32, least_spare, 64 * MIB / layout->block_size);
  layout->commit_pages =
      tiny ? 2 : (uint32_t)clamp_u64(layout->spare_slots / 32, 16, MAX_COMMIT_PAGES);
  return derive(layout);
}

bool layout_plan(struct layout *layout, uint64_t ssd_size, uint32_t block_size, bool tiny) {
  *layout = (struct layout){.ssd_size = ssd_size, .block_size = block_size};
  uint32_t low = MIN_SLOTS, high = MAX_SLOTS;
  if ((!tiny && ssd_size < MIN_SSD_SIZE) || !fits(layout, low, tiny))
    return false;
  while (low < high) {
    uint32_t middle = low + (high - low + 1) / 2;
    if (fits(layout, middle, tiny))
      low = middle;
    else
      high = middle - 1;
  }
  return fits(layout, low, tiny);
}

void superblock_encode(const struct layout *layout, uint8_t *page) {
  memset(page, 0, PAGE_BYTES);
  memcpy(page, magic, sizeof magic);
  put_u32(page + AT_VERSION, FORMAT_VERSION);
  put_u64(page + AT_ID, layout->id);
  put_u64(page + AT_SSD_SIZE, layout->ssd_size);
  put_u32(page + AT_BLOCK_SIZE, layout->block_size);
  put_u32(page + AT_SLOTS, layout->slots);
  put_u32(page + AT_SPARE_SLOTS, layout->spare_slots);
  put_u32(page + AT_COMMIT_PAGES, layout->commit_pages);
  put_u64(page + AT_CHECKSUM, checksum_of(page, AT_CHECKSUM, layout->id));
}

static bool has_magic(const uint8_t *page) {
  return !memcmp(page, magic, sizeof magic);
}

/* A magic with a few wrong bytes counts as damaged. If it counted as absent, a cache with a flipped
 * bit in both copies would look free to format. */
static bool resembles_magic(const uint8_t *page) {
  unsigned wrong = 0;
  for (size_t i = 0; i < sizeof magic; i++)
    wrong += page[i] != (uint8_t)magic[i];
  return wrong <= DAMAGED_MAGIC_BYTES;
}

static bool names_the_future(const uint8_t *page) {
  return has_magic(page) &&
         (get_u32(page + AT_VERSION) > FORMAT_VERSION || get_u32(page + AT_FEATURES));
}

int superblock_decode(const uint8_t *page, struct layout *layout) {
  if (!has_magic(page))
    return resembles_magic(page) ? -EBADMSG : -ENODATA;
  if (get_u64(page + AT_CHECKSUM) != checksum_of(page, AT_CHECKSUM, get_u64(page + AT_ID)))
    return -EBADMSG;
  if (names_the_future(page))
    return -EPROTONOSUPPORT;
  *layout = (struct layout){
      .id = get_u64(page + AT_ID),
      .ssd_size = get_u64(page + AT_SSD_SIZE),
      .block_size = get_u32(page + AT_BLOCK_SIZE),
      .slots = get_u32(page + AT_SLOTS),
      .spare_slots = get_u32(page + AT_SPARE_SLOTS),
      .commit_pages = get_u32(page + AT_COMMIT_PAGES),
  };
  bool sane = get_u32(page + AT_VERSION) == FORMAT_VERSION &&
              layout->block_size >= MIN_BLOCK_SIZE && layout->block_size <= MAX_BLOCK_SIZE &&
              __builtin_popcount(layout->block_size) == 1 && layout->slots >= MIN_SLOTS &&
              layout->slots <= MAX_SLOTS && layout->spare_slots >= 2 &&
              layout->spare_slots <= layout->slots / 2 && layout->commit_pages >= 1 &&
              layout->commit_pages <= MAX_COMMIT_PAGES;
  return sane && derive(layout) ? 0 : -EBADMSG;
}

/* Both copies as found. The second is sought where the first says, or else at the SSD's end. */
struct copies {
  alignas(PAGE_BYTES) uint8_t page[2][PAGE_BYTES];
  struct layout layout[2];
  uint64_t offset[2];
  int result[2];
};

static void read_copy(struct device *ssd, struct copies *copies, int copy, uint64_t offset) {
  copies->offset[copy] = offset;
  bool is_there = ssd->size >= UINT64_C(2) * PAGE_BYTES && offset <= ssd->size - PAGE_BYTES;
  int result = is_there ? device_read(ssd, copies->page[copy], PAGE_BYTES, offset) : -ENODATA;
  /* Linux reports a bad sector as ENODATA, which here would mean that there is no cache. */
  if (is_there && result == -ENODATA)
    result = -EIO;
  if (result)
    memset(copies->page[copy], 0, PAGE_BYTES);
  else
    result = superblock_decode(copies->page[copy], &copies->layout[copy]);
  copies->result[copy] = result;
}

static void read_copies(struct device *ssd, struct copies *copies) {
  read_copy(ssd, copies, 0, 0);
  read_copy(ssd, copies, 1,
            copies->result[0] ? backup_offset_for(ssd->size) : copies->layout[0].backup_offset);
  if (!copies->result[1] && copies->layout[1].backup_offset != copies->offset[1])
    copies->result[1] = -ENODATA;
}

/* Damage or a read error in either copy says more than a missing magic in the other. */
static int worst_result(const struct copies *copies) {
  return copies->result[0] == -ENODATA ? copies->result[1] : copies->result[0];
}

int superblock_load(struct device *ssd, struct layout *layout, unsigned *damaged,
                    struct error *error) {
  struct copies copies;
  read_copies(ssd, &copies);
  bool none_good = copies.result[0] && copies.result[1];
  for (int copy = 0; copy < 2; copy++)
    if (copies.result[copy] == -EPROTONOSUPPORT ||
        (none_good && names_the_future(copies.page[copy])))
      return fail(error, EPROTONOSUPPORT,
                  "%s has format version %u with features %#x, and this release knows version %d "
                  "with none: upgrade nbdkit-hybrid",
                  ssd->name, get_u32(copies.page[copy] + AT_VERSION),
                  get_u32(copies.page[copy] + AT_FEATURES), FORMAT_VERSION);
  int result = none_good ? worst_result(&copies) : 0;
  if (result == -ENODATA)
    return fail(error, ENODATA, "%s is not formatted as a cache", ssd->name);
  if (result == -EBADMSG)
    return fail(error, EBADMSG, "both superblocks of %s are damaged", ssd->name);
  if (result)
    return fail(error, -result, "cannot read %s: %s; check the device", ssd->name,
                strerror(-result));

  int good = copies.result[0] ? 1 : 0;
  *layout = copies.layout[good];
  *damaged = memcmp(copies.page[0], copies.page[1], PAGE_BYTES) ? 1u << (1 - good) : 0;
  if (ssd->size < layout->backup_offset + PAGE_BYTES)
    return fail(error, EBADMSG,
                "%s is too small: it has %" PRIu64 " bytes and was formatted with %" PRIu64,
                ssd->name, ssd->size, layout->ssd_size);
  return 0;
}

int superblock_store(struct device *ssd, const struct layout *layout, unsigned copies) {
  alignas(PAGE_BYTES) uint8_t page[PAGE_BYTES];
  superblock_encode(layout, page);
  int result = copies & 1 ? device_write(ssd, page, PAGE_BYTES, 0) : 0;
  if (!result && copies & 2)
    result = device_write(ssd, page, PAGE_BYTES, layout->backup_offset);
  return result ? result : device_sync(ssd);
}

bool superblock_is_present(struct device *ssd, bool *has_remains) {
  struct copies copies;
  read_copies(ssd, &copies);
  *has_remains = resembles_magic(copies.page[0]) || resembles_magic(copies.page[1]);
  return !copies.result[0] || copies.result[0] == -EPROTONOSUPPORT;
}

int superblock_wipe(struct device *ssd, struct error *error) {
  struct copies copies;
  read_copies(ssd, &copies);
  int result = 0;
  /* The second copy goes first: only the first says where it is. */
  for (int copy = 1; copy >= 0 && !result; copy--) {
    if (copies.result[copy] == -ENODATA)
      continue;
    memset(copies.page[copy], 0, PAGE_BYTES);
    result = device_write(ssd, copies.page[copy], PAGE_BYTES, copies.offset[copy]);
    if (!result)
      result = device_sync(ssd);
  }
  if (result)
    return fail(error, -result, "cannot erase the cache's signature on %s: %s; check the device",
                ssd->name, strerror(-result));
  return 0;
}
