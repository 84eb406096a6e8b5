/* Starts that should be refused, tried on the disks as a life has left them.
 *
 * Each runs on views of the images, which take no time and show something wrong. So a trial leaves
 * no trace, and its outcome can be compared with that of a start on the true disks. */
#include <errno.h>
#include <inttypes.h>
#include <string.h>

#include "core/engine/private.h"
#include "core/ondisk/bytes.h"
#include "core/ondisk/superblock.h"
#include "tests/crash/world.h"

#define MOST_FLAWS 12

enum flaw { FLIPPED, UNREADABLE, OUTDATED, NOISE, BLANK, MIRRORED, FROM_THE_FUTURE };

static struct view {
  struct device device;
  const struct disk *disk;
  bool is_another;
  uint64_t reads_left; /* before all fail; 0: no end */
  size_t flaw_count;
  struct flawed_page {
    uint64_t offset;
    enum flaw flaw;
    unsigned sound_reads; /* before the flaw shows */
  } flaws[MOST_FLAWS];
} ssd, hdd;

static struct cache_setup setup;

/* What a start has found. */
static struct finding {
  int status;
  uint64_t print, blocks, dirty_blocks;
  struct samples samples;
} truth;

static struct layout layout;

/* ---- Views ---- */

/* As if the SSD showed what an earlier lap or epoch had put there. */
static void outdate(uint8_t *page) {
  struct page_header header;
  struct samples samples;
  if (layout.version == 1 || !page_verify(&layout, page, &header) ||
      !page_get_samples(page, &samples))
    return;
  if (header.sequence >= 2 * (uint64_t)layout.ring_pages ||
      (header.sequence >= layout.ring_pages && one_in(2)))
    header.sequence -= layout.ring_pages;
  else
    header.epoch -= header.epoch != 0;
  page_finish(&layout, page, &header, &samples);
}

/* The flips spare a page's header, without which nothing tells a sealed page from a torn one. */
static int show_flaw(struct flawed_page *flawed, uint8_t *page) {
  if (flawed->sound_reads) {
    flawed->sound_reads--;
    return 0;
  }
  if (flawed->flaw == OUTDATED)
    outdate(page);
  if (flawed->flaw == UNREADABLE)
    return one_in(2) ? -EIO : -ENODATA;
  if (flawed->flaw == FLIPPED)
    page[PAGE_BYTES / 2] ^= 1;
  if (flawed->flaw == BLANK || flawed->flaw == NOISE)
    memset(page, flawed->flaw == BLANK ? 0 : 0xa7, PAGE_BYTES);
  if (flawed->flaw == MIRRORED)
    memcpy(page, world.ssd.image + flawed->offset - layout.ring_offset[1] + layout.ring_offset[0],
           PAGE_BYTES);
  if (flawed->flaw == FROM_THE_FUTURE) {
    page[PICK(16, 20)] += 4;
    put_u64(page + PAGE_BYTES - 8, checksum_of(page, PAGE_BYTES - 8, layout.id));
  }
  return 0;
}

static void view_read(struct device *device, struct io *batch, size_t count) {
  struct view *view = (struct view *)device;
  for (struct io *io = batch; io < batch + count; io++) {
    uint8_t *buffer = io->buffer;
    io->result = view->reads_left == 1 ? -EIO : 0;
    view->reads_left -= view->reads_left > 1;
    if (view->is_another || io->offset + io->length > view->disk->device.size)
      memset(buffer, 0x77, io->length);
    else
      memcpy(buffer, view->disk->image + io->offset, io->length);
    for (struct flawed_page *page = view->flaws; page < view->flaws + view->flaw_count; page++)
      if (!io->result && page->offset >= io->offset &&
          page->offset + PAGE_BYTES <= io->offset + io->length)
        io->result = show_flaw(page, buffer + (page->offset - io->offset));
  }
}

static void view_write(struct device *device, struct io *batch, size_t count, bool durable) {
  (void)batch;
  (void)count;
  (void)durable;
  violation("%s is written, where a refusal is due", device->name);
}

static int view_sync(struct device *device) {
  (void)device;
  return 0;
}

static void view_survey(struct device *device, struct survey *survey) {
  const struct view *view = (struct view *)device;
  if (view->disk->hooks.survey && !view->is_another)
    view->disk->hooks.survey(survey);
}

static void reset_views(void) {
  static const struct device_ops ops = {
      .read = view_read, .write = view_write, .sync = view_sync, .survey = view_survey};
  ssd = (struct view){.device = world.ssd.device, .disk = &world.ssd};
  hdd = (struct view){.device = world.hdd.device, .disk = &world.hdd};
  ssd.device.ops = hdd.device.ops = &ops;
  setup = (struct cache_setup){.ssd = &ssd.device, .hdd = &hdd.device, .options = &world.options};
}

static void add_flaw(struct view *view, uint64_t offset, enum flaw flaw) {
  TRACE("  sees flaw %d at %" PRIu64 " on the %s", flaw, offset, view->device.name);
  view->flaws[view->flaw_count++] = (struct flawed_page){offset, flaw, 0};
}

/* ---- Starts ---- */

static struct finding start(bool inspect) {
  struct cache *cache;
  struct error error = {""};
  setup.inspect = inspect;
  struct finding found = {.status = cache_open(&cache, &setup, &error)};
  TRACE("  gets %d %s", found.status, error.text);
  REQUIRE(!found.status || *error.text, "a refusal has no message");
  if (cache) {
    const struct map_totals *totals = map_totals(cache->map);
    found =
        (struct finding){0, 0, totals->blocks, totals->dirty_blocks, *store_samples(cache->store)};
    for (slot_no slot = 0; slot < totals->end; slot++) {
      struct entry entry = map_entry(cache->map, slot);
      uint64_t fields[] = {entry.tile, entry.address, entry.units, entry.state};
      found.print += entry.state == STATE_EMPTY ? 0 : checksum_of(fields, sizeof fields, 0);
    }
  }
  cache_free(cache);
  return found;
}

static void require_refusal(int expected, const char *what) {
  int status = start(false).status;
  REQUIRE(status == expected, "a start with %s gives %d", what, status);
}

static void require_refusal_or_truth(int refusal, const char *what) {
  struct finding found = start(true);
  REQUIRE(found.status ? found.status == refusal : found.print == truth.print,
          "a start with %s gives %d, and %" PRIu64 " of %" PRIu64 " blocks", what, found.status,
          found.blocks, truth.blocks);
}

/* ---- A wrong journal ---- */

static uint64_t draw_recent_page(void) {
  uint64_t newest = newest_page(&layout);
  return newest - random_below(min_u64(newest + 1, PICK(1, 3, 6, 150)));
}

static void try_unreadable_pages(void) {
  uint64_t first = draw_recent_page(), copies = PICK(1, 2, 3);
  for (uint64_t left = 1 + random_below(3); left--;)
    for (int copy = 0; copy < JOURNAL_COPIES; copy++)
      if (copies >> copy & 1)
        add_flaw(&ssd, page_offset(&layout, copy, first + left), UNREADABLE);
      else if (copy == 1 && one_in(4))
        add_flaw(&ssd, page_offset(&layout, copy, first + left), FLIPPED);
  bool may_lack_superblock = one_in(4);
  if (may_lack_superblock)
    add_flaw(&ssd, PICK(0, layout.backup_offset, PAGE_BYTES), UNREADABLE);
  struct finding found = start(true);
  /* The other superblock may have a flipped bit in its version or its features. */
  if (may_lack_superblock && found.status == -EPROTONOSUPPORT)
    return;
  REQUIRE(found.status ? found.status == -EIO || found.status == -EBADMSG
                       : found.print == truth.print,
          "a start with unreadable pages gives %d, or other blocks", found.status);
}

static void try_damage_under_the_seal(void) {
  uint64_t first = draw_recent_page();
  bool has_changes = false;
  for (uint64_t at = first, end = first + 1 + random_below(4); at < end; at++) {
    struct page_header header;
    const uint8_t *page = world.ssd.image + page_offset(&layout, 0, at);
    if (!page_verify(&layout, page, &header) || header.sequence != at ||
        memcmp(page, world.ssd.image + page_offset(&layout, 1, at), PAGE_BYTES) != 0)
      break;
    has_changes |= header.changes;
    for (int copy = 0; copy < JOURNAL_COPIES; copy++)
      add_flaw(&ssd, page_offset(&layout, copy, at), FLIPPED);
    if (one_in(4))
      ssd.flaws[ssd.flaw_count - 2].flaw = BLANK;
  }
  /* The loss of one empty commit may go unnoticed, and the HDD's newest samples with it. */
  if (has_changes || ssd.flaw_count > JOURNAL_COPIES)
    require_refusal_or_truth(-EBADMSG, "sealed pages damaged in both copies");
}

/* One page in copy B shows that a commit has synced, so the loss of another is no tear. Nor is a
 * torn commit an excuse for the loss of the one before it. */
static void try_damage_near_a_long_commit(void) {
  struct page_header last, header;
  if (!page_verify(&layout, world.ssd.image + page_offset(&layout, 0, newest_page(&layout)),
                   &last) ||
      !last.index || last.index + 1 != last.pages)
    return;
  uint64_t first = last.sequence - last.index;
  for (uint64_t at = first; at <= last.sequence; at++)
    if (!page_verify(&layout, world.ssd.image + page_offset(&layout, 0, at), &header) ||
        header.epoch != last.epoch || header.sequence != at)
      return;
  uint64_t lost = first + random_below(last.pages);
  add_flaw(&ssd, page_offset(&layout, 0, lost), FLIPPED);
  add_flaw(&ssd, page_offset(&layout, 1, lost), BLANK);
  if (one_in(2)) {
    add_flaw(&ssd, page_offset(&layout, 1, lost == first ? last.sequence : first), MIRRORED);
  } else {
    uint64_t earlier = first - 1;
    if (page_verify(&layout, world.ssd.image + page_offset(&layout, 0, earlier), &header))
      earlier -= random_below(header.index + 1u);
    for (int copy = 0; copy < JOURNAL_COPIES; copy++)
      add_flaw(&ssd, page_offset(&layout, copy, earlier), BLANK);
  }
  require_refusal(-EBADMSG, "a page that had synced and is lost");
}

/* In mid-conversion copy B is the only one, and its last page has entries though it has no changes.
 */
static void try_damage_to_a_new_journal(void) {
  struct page_header last;
  uint64_t offset = page_offset(&layout, 1, newest_page(&layout));
  if (layout.version == 1 || !page_verify(&layout, world.ssd.image + offset, &last) || last.epoch)
    return;
  add_flaw(&ssd, offset, FLIPPED);
  require_refusal_or_truth(-EBADMSG, "the last page of a new journal damaged");
}

static void try_a_page_that_changes(void) {
  add_flaw(&ssd, page_offset(&layout, 0, draw_recent_page()), one_in(2) ? FLIPPED : OUTDATED);
  ssd.flaws[0].sound_reads = 1;
  require_refusal_or_truth(-EIO, "a page that reads differently each time");
}

static void try_an_outdated_page(void) {
  uint64_t at = draw_recent_page();
  const uint8_t *page = world.ssd.image + page_offset(&layout, 0, at);
  if (memcmp(page, world.ssd.image + page_offset(&layout, 1, at), PAGE_BYTES) != 0)
    return;
  add_flaw(&ssd, page_offset(&layout, 0, at), OUTDATED);
  require_refusal_or_truth(-EBADMSG, "an outdated page in copy A");
}

/* A tear in copy A, beside damage to an earlier lap in copy B. */
static void try_garbage_past_the_end(void) {
  uint64_t end = newest_page(&layout) + 1;
  for (uint64_t at = end; at < end + 2; at++) {
    struct page_header header;
    if (!page_verify(&layout, world.ssd.image + page_offset(&layout, 1, at), &header) ||
        header.sequence >= at)
      return;
    for (int copy = 0; copy < JOURNAL_COPIES; copy++)
      add_flaw(&ssd, page_offset(&layout, copy, at), FLIPPED);
  }
  require_refusal_or_truth(0, "garbage past the journal's end");
  /* With no old number left to read, they could have been the newest pages. */
  for (size_t i = 0; i < ssd.flaw_count; i++)
    ssd.flaws[i].flaw = NOISE;
  require_refusal_or_truth(-EBADMSG, "noise past the journal's end");
}

static void try_a_draft_without_its_page(void) {
  struct page_header draft;
  uint64_t newest = newest_page(&layout);
  if (layout.version == 1 ||
      !page_verify(&layout, world.ssd.image + draft_offset(&layout, 0), &draft) ||
      draft.sequence != newest + 1)
    return;
  for (int copy = 0; copy < JOURNAL_COPIES; copy++)
    add_flaw(&ssd, page_offset(&layout, copy, newest), BLANK);
  require_refusal(-EBADMSG, "a draft that follows a lost page");
}

/* ---- A wrong SSD ---- */

static void try_a_short_ssd(void) {
  struct layout first;
  ssd.device.size = PICK(0, PAGE_BYTES, layout.data_offset, layout.backup_offset);
  bool is_known = ssd.device.size > PAGE_BYTES && !superblock_decode(world.ssd.image, &first);
  int status = start(false).status;
  REQUIRE(status == -EBADMSG || (!is_known && (status == -ENODATA || status == -EPROTONOSUPPORT)),
          "a short SSD gives %d", status);
  REQUIRE(!is_known || cache_is_cut_short(&ssd.device), "a short SSD is not known as one");
}

static void try_a_later_release(void) {
  uint64_t offset = PICK(0, layout.backup_offset);
  if (superblock_decode(world.ssd.image + offset, &layout))
    return;
  add_flaw(&ssd, offset, FROM_THE_FUTURE);
  require_refusal(-EPROTONOSUPPORT, "a later release's superblock");
  REQUIRE(cache_signature(&ssd.device) != SIGNATURE_NONE, "a later release's cache looks blank");
}

static void try_a_wiped_ssd(void) {
  REQUIRE(cache_signature(&ssd.device) != SIGNATURE_NONE && !cache_was_wiped(&ssd.device) &&
              cache_memory(&ssd.device, hdd.device.size, &world.options),
          "a cache is not known as one");
  add_flaw(&ssd, 0, BLANK);
  add_flaw(&ssd, layout.backup_offset, BLANK);
  require_refusal(-ENODATA, "no superblock");
  REQUIRE(cache_signature(&ssd.device) == SIGNATURE_NONE &&
              !cache_memory(&ssd.device, hdd.device.size, &world.options),
          "a wiped SSD passes for a cache");
  bool has_trace =
      page_verify(&layout, world.ssd.image + layout.ring_offset[0], &(struct page_header){0});
  REQUIRE(cache_was_wiped(&ssd.device) || !has_trace, "a wiped SSD is not known as one");
}

/* ---- A wrong HDD ---- */

static bool is_reliable(uint32_t region) {
  return !(truth.samples.in_flux >> region & 1) && !truth.samples.regions[region].trimmed;
}

static void vouch(bool rightly) {
  static char identity[9];
  REQUIRE(cache_identify_hdd(&hdd.device, identity), "a sound HDD has no identity");
  identity[0] = rightly ? identity[0] : 'x';
  setup.vouched_identity = identity;
}

static void try_a_short_hdd(void) {
  hdd.device.size -= SECTOR * (1 + random_below(100));
  if (one_in(2))
    vouch(true);
  require_refusal(-EXDEV, "a smaller HDD");
}

static void try_another_hdd(void) {
  unsigned reliable = 0;
  for (uint32_t region = 0; region < truth.samples.count; region++)
    reliable += is_reliable(region);
  if (reliable < 3)
    return;
  hdd.is_another = true;
  hdd.device.size += PICK(0, MIB);
  if (one_in(2))
    vouch(false);
  require_refusal(-EXDEV, "another HDD");
  /* It dies once it has been compared, before its identity is taken for the message. */
  if (hdd.device.size == world.hdd.device.size && !world.has_partitions &&
      reliable == truth.samples.count) {
    hdd.reads_left = truth.samples.count + 1;
    require_refusal(-EIO, "another HDD that dies");
  }
}

static void try_a_changed_hdd(void) {
  uint32_t region = 1 + (uint32_t)random_below(truth.samples.count - 1);
  uint64_t offset = truth.samples.regions[region].offset;
  if (!is_reliable(region) || offset + PAGE_BYTES > hdd.device.size)
    return;
  add_flaw(&hdd, offset, FLIPPED);
  if (truth.dirty_blocks) {
    require_refusal(-ESTALE, "an HDD that was written behind dirty blocks");
    setup.accept_changed_hdd = one_in(2);
    if (!setup.accept_changed_hdd)
      vouch(true);
  }
  struct finding found = start(true);
  REQUIRE(!found.status && found.blocks == truth.dirty_blocks &&
              found.dirty_blocks == truth.dirty_blocks,
          "a start with a changed HDD gives %d, or keeps other blocks than the dirty ones",
          found.status);
}

/* ---- Other mistakes ---- */

static int load_nothing(struct marker_store *store, uint64_t name, uint32_t *value) {
  (void)store;
  *value = 0;
  return name % 2 == ssd.device.size / SECTOR % 2 ? -EACCES : -ENOENT;
}

static void try_an_unreadable_state_dir(void) {
  static struct marker_store unreadable = {.load = load_nothing};
  setup.markers = &unreadable;
  require_refusal(-EACCES, "a state-dir that cannot be read");
}

static void try_a_wrong_format(void) {
  struct format_request request = {.force = true};
  int expected = -EINVAL;
  switch (random_below(truth.dirty_blocks ? 7 : 5)) {
  case 0:
    request.block_size = PICK32(SECTOR, 3 * BLOCK, 128 * KIB);
    break;
  case 1:
    request.map_ram = KIB;
    break;
  case 2:
    request.tiny = true;
    hdd.device.size = 0;
    break;
  case 3:
    request.tiny = true;
    hdd.device.size = UINT64_C(1) << 60;
    expected = -EFBIG;
    break;
  case 4:
    request.tiny = one_in(2);
    ssd.device.size = PICK(0, 200 * KIB, 300 * KIB);
    expected = -ENOSPC;
    break;
  default:
    request = (struct format_request){.tiny = true};
    expected = -EEXIST;
  }
  struct error error = {""};
  int status = cache_format(&ssd.device, &hdd.device, &request, &(struct format_result){0}, &error);
  REQUIRE(status == expected && *error.text, "a wrong format gives %d: %s", status, error.text);
}

void run_trials(void) {
  static void (*const trials[])(void) = {try_unreadable_pages,
                                         try_unreadable_pages,
                                         try_damage_under_the_seal,
                                         try_damage_under_the_seal,
                                         try_a_page_that_changes,
                                         try_an_outdated_page,
                                         try_garbage_past_the_end,
                                         try_a_draft_without_its_page,
                                         try_a_short_ssd,
                                         try_a_later_release,
                                         try_a_wiped_ssd,
                                         try_a_short_hdd,
                                         try_another_hdd,
                                         try_a_changed_hdd,
                                         try_an_unreadable_state_dir,
                                         try_a_wrong_format};
  if (marker_exists() || !find_layout(&layout))
    return;
  TRACE("runs trials");
  reset_views();
  truth = start(true);
  if (truth.status)
    return;
  try_damage_near_a_long_commit();
  reset_views();
  try_damage_to_a_new_journal();
  for (int left = 4; left; left--) {
    reset_views();
    find_layout(&layout);
    trials[random_below(COUNT_OF(trials))]();
    tally.trials++;
  }
}
