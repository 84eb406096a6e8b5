#include "core/ondisk/superblock.h"

#include <errno.h>
#include <inttypes.h>
#include <stdalign.h>

#include "core/ondisk/bytes.h"

static const char magic[16] = "nbdkit-hybrid\n\0";

enum {
  AT_VERSION = 16,
  AT_FEATURES = 20, /* those that a release must know to open the cache */
  AT_ID = 24,
  AT_SSD_SIZE = 32,
  AT_CHECKSUM = PAGE_BYTES - 8,
};

#define DAMAGED_MAGIC_BYTES 2

static void encode(const struct layout *layout, uint8_t *page) {
  memset(page, 0, PAGE_BYTES);
  memcpy(page, magic, sizeof magic);
  put_u32(page + AT_VERSION, FORMAT_VERSION);
  put_u64(page + AT_ID, layout->id);
  put_u64(page + AT_SSD_SIZE, layout->ssd_size);
  v2_layout_encode(layout, page);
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
      .version = get_u32(page + AT_VERSION),
      .id = get_u64(page + AT_ID),
      .ssd_size = get_u64(page + AT_SSD_SIZE),
  };
  bool sane = layout->version && layout->ssd_size >= UINT64_C(2) * PAGE_BYTES &&
              (layout->version == 1 ? v1_layout_decode : v2_layout_decode)(page, layout);
  return sane ? 0 : -EBADMSG;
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
      return fail(
          error, EPROTONOSUPPORT,
          "%s has format version %u with features %#x, and this release knows up to version %d "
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
  encode(layout, page);
  int result = copies & 1 ? device_write(ssd, page, PAGE_BYTES, 0) : 0;
  if (!result && copies & 2)
    result = device_write(ssd, page, PAGE_BYTES, layout->backup_offset);
  return result ? result : device_sync(ssd);
}

int superblock_mend(struct device *ssd, const struct layout *layout, unsigned damaged) {
  alignas(PAGE_BYTES) uint8_t page[PAGE_BYTES];
  uint64_t good = damaged & 1 ? layout->backup_offset : 0;
  struct layout found;
  int result = device_read(ssd, page, PAGE_BYTES, good);
  if (result || superblock_decode(page, &found) || found.id != layout->id)
    return -EIO;
  result = device_write(ssd, page, PAGE_BYTES, layout->backup_offset - good);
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
  /* A copy that looks erased may be so only in the SSD's volatile cache, after a killed process. It
   * could then come back over data that has been discarded since. */
  int result = device_sync(ssd);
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
