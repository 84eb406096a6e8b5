#include "tests/fuzz/specimen.h"

#include <assert.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include "core/engine/cache.h"
#include "core/engine/store/store.h"
#include "core/ondisk/bytes.h"
#include "tests/crash/disk.h"
#include "tests/fuzz/format_1.h"
#include "tools/replay/virtual/virtual.h"

#define HDD_SIZE SPECIMEN_HDD_SIZE
#define BLOCK ((uint64_t)BLOCK_BYTES)
#define LONG_RING_PAGES (ANCHOR_REACH + 3 * MOST_COMMIT_PAGES)
/* A first byte from this one up also has the whole SSD written over, so that the collector meets
 * the damage. That is slow. */
#define CHURNING 240

static const struct recipe {
  uint64_t ssd_size;
  uint32_t bytes_for_an_entry;
  bool has_long_ring;
  uint32_t v1_block_size, v1_slots;
  bool stays_in_format_1;
} recipes[] = {
    {1024 * KIB, .bytes_for_an_entry = 4 * KIB},
    {1536 * KIB, .bytes_for_an_entry = 16 * KIB},
    {6400 * KIB, .bytes_for_an_entry = 64 * KIB, .has_long_ring = true},
    {1280 * KIB, .v1_block_size = 4 * KIB, .v1_slots = 160, .stays_in_format_1 = true},
    {1792 * KIB, .v1_block_size = 16 * KIB, .v1_slots = 72, .stays_in_format_1 = true},
    {1792 * KIB, .v1_block_size = 16 * KIB, .v1_slots = 72},
};

static struct original {
  struct specimen specimen;
  uint8_t hdd[HDD_SIZE];
} originals[COUNT_OF(recipes)];

static struct disk ssd, hdd;
static struct specimen specimen;
static struct options options;
static struct cache *cache;
static bool churns;
static uint8_t buffer[2 * TILE_BYTES];

uint64_t input_take(struct input *input, size_t bytes) {
  uint64_t value = 0;
  for (size_t i = 0; i < bytes && input->left; i++, input->left--)
    value |= (uint64_t)*input->next++ << 8 * i;
  return value;
}

unsigned input_take_count(struct input *input) {
  static const unsigned counts[] = {1, 1, 1, 2, 2, 3, 4, 8};
  return counts[input_take(input, 1) % COUNT_OF(counts)];
}

void specimen_stamp(uint8_t *data, uint64_t length, uint64_t offset, int version) {
  memset(data, version, length);
  for (uint64_t at = 0; at < length; at += SECTOR)
    put_u64(data + at, offset + at);
}

static void require(bool holds, const char *what, const struct error *error) {
  if (holds)
    return;
  fprintf(stderr, "%s: %s\n", what, error ? error->text : "");
  abort();
}

static int open_cache(bool inspect, struct error *error) {
  struct cache_setup setup = {
      .ssd = &ssd.device, .hdd = &hdd.device, .options = &options, .inspect = inspect};
  return cache_open(&cache, &setup, error);
}

static void reset_disks(size_t kind) {
  virtual_reset(&(struct virtual_settings){.seed = 1, .spin_limit = 1000000});
  disk_init(&ssd, "ssd", recipes[kind].ssd_size, 0);
  disk_init(&hdd, "hdd", HDD_SIZE, 0);
}

static int write_stamped(uint64_t length, uint64_t offset, int version) {
  specimen_stamp(buffer, length, offset, version);
  return cache_write(cache, buffer, length, offset);
}

/* ---- Making the originals ---- */

/* A ring may be longer than its table needs. So a small cache can have one with anchors. */
static void lengthen_ring(void) {
  struct layout layout;
  struct samples samples;
  superblock_decode(ssd.image, &layout);
  page_get_samples(ssd.image + page_offset(&layout, 0, 0), &samples);
  uint64_t more = (uint64_t)(LONG_RING_PAGES - layout.ring_pages) * PAGE_BYTES;
  layout.ring_pages = LONG_RING_PAGES;
  layout.data_offset += more;
  layout.ring_offset[1] -= more;
  layout.data_bytes =
      layout.ring_offset[1] - (uint64_t)PAGES_BEFORE_RING * PAGE_BYTES - layout.data_offset;
  layout.segment_bytes = 64 * KIB;
  layout.longest_entry = 32 * KIB;
  require(!store_format(&ssd.device, &layout, &samples) &&
              !superblock_store(&ssd.device, &layout, 3),
          "no long ring", NULL);
}

/* Leaves long entries, packed ones, and entries that later writes have cut. The pauses seal, so
 * that the ring gets pages, and the last flushes leave drafts. */
static void use(int rounds) {
  struct error error = {""};
  require(!open_cache(false, &error) && !cache_start(cache, &error), "no specimen", &error);
  for (int round = 1; round <= rounds; round++) {
    if (round < rounds - 1)
      virtual_sleep(SECOND);
    uint64_t long_one = round % 4 == 0 ? 7 * BLOCK : BLOCK + SECTOR;
    require(!write_stamped(long_one, random_below(48) * BLOCK, round) &&
                !write_stamped(SECTOR << round % 3, random_below(400) * SECTOR, round) &&
                !cache_read(cache, buffer, BLOCK, random_below(64) * BLOCK) && !cache_flush(cache),
            "a request to the specimen fails", NULL);
  }
}

static void grow(void *argument) {
  const struct recipe *recipe = argument;
  struct error error = {""};
  struct format_request request = {.block_size = recipe->bytes_for_an_entry, .tiny = true};
  require(!cache_format(&ssd.device, &hdd.device, &request, &(struct format_result){0}, &error),
          "no specimen", &error);
  if (recipe->has_long_ring)
    lengthen_ring();
  if (recipe->v1_block_size)
    format_1_write(ssd.image, recipe->v1_block_size, recipe->v1_slots);
  memcpy(specimen.first_superblock, ssd.image, PAGE_BYTES);
  if (!recipe->stays_in_format_1)
    use(recipe->has_long_ring ? ANCHOR_STEP + 8 : 12);
}

/* A later row takes the place of an earlier one, since it is likelier to be in use. */
static void note_sums(const uint8_t *page, const struct page_header *header) {
  for (uint32_t index = 0; index < header->changes; index++) {
    struct change change;
    page_get_change(&specimen.layout, page, index, &change);
    uint64_t distance = change.entry.sums_distance;
    if (distance && change.is_fresh)
      specimen.sums[specimen.sums_count++ % MOST_SUMS] =
          specimen.layout.data_offset +
          (change.entry.address / PAGE_SECTORS - distance) * PAGE_BYTES +
          distance / 4 * sizeof(block_sums);
  }
}

/* If the engine came to write other things than these, the fuzzers would miss them unnoticed. */
static void survey(const struct recipe *recipe) {
  const struct layout *layout = &specimen.layout;
  require(!superblock_decode(ssd.image, &specimen.layout), "no superblock", NULL);
  struct page_header header;
  for (uint32_t place = 0; place < layout->ring_pages; place++) {
    const uint8_t *page = ssd.image + page_offset(layout, 0, place);
    if (!page_verify(layout, page, &header))
      continue;
    specimen.last_sequence = max_u64(specimen.last_sequence, header.sequence);
    note_sums(page, &header);
  }
  specimen.sums_count = (uint32_t)min_u64(specimen.sums_count, MOST_SUMS);
  if (recipe->stays_in_format_1)
    return;
  uint64_t anchor;
  require(page_verify(layout, ssd.image + draft_offset(layout, 0), &header) &&
              header.sequence > specimen.last_sequence,
          "the specimen has no draft", NULL);
  require(recipe->bytes_for_an_entry <= BLOCK || specimen.sums_count,
          "the specimen has no block sums", NULL);
  require(!recipe->has_long_ring ||
              (anchor_get(layout, ssd.image + anchor_offset(layout, 0), &anchor) &&
               anchor >= ANCHOR_STEP),
          "the specimen's anchor has not moved", NULL);
}

static void make_original(size_t kind) {
  const struct recipe *recipe = &recipes[kind];
  reset_disks(kind);
  specimen_stamp(hdd.image, HDD_SIZE, 0, 0);
  specimen = (struct specimen){.ssd = malloc(recipe->ssd_size), .ssd_size = recipe->ssd_size};
  cache = NULL;
  require(specimen.ssd && virtual_run(grow, (void *)recipe) == VIRTUAL_RETURNED, "no specimen",
          NULL);
  cache_free(cache);
  survey(recipe);
  memcpy(specimen.ssd, ssd.image, recipe->ssd_size);
  memcpy(originals[kind].hdd, hdd.image, HDD_SIZE);
  originals[kind].specimen = specimen;
}

static void restore(size_t kind) {
  reset_disks(kind);
  specimen = originals[kind].specimen;
  specimen.ssd = memcpy(ssd.image, specimen.ssd, specimen.ssd_size);
  memcpy(hdd.image, originals[kind].hdd, HDD_SIZE);
}

/* An original that was refused would leave nothing to find. */
static void check_original(void *unused) {
  (void)unused;
  struct error error = {""};
  struct check_result found = {0};
  struct cache_status status;
  require(!open_cache(true, &error) &&
              !cache_check(cache, true, &(struct observer){0}, &found, &error),
          "a specimen does not open", &error);
  cache_status(cache, &status);
  cache_free(cache);
  require(status.dirty_blocks && status.cached_blocks > status.dirty_blocks &&
              !found.damaged_clean_blocks && !found.damaged_dirty_blocks && !found.differing_blocks,
          "a specimen is not whole, or lacks clean or dirty blocks", NULL);
}

static void make_originals(void) {
  options_init(&options);
  strcpy(options.policy, "lru");
  options.buffers = 4;
  options.idle_delay = 0;
  for (size_t kind = 0; kind < COUNT_OF(recipes); kind++) {
    make_original(kind);
    restore(kind);
    require(virtual_run(check_original, NULL) == VIRTUAL_RETURNED, "a check is stuck", NULL);
  }
}

struct specimen *specimen_restore(struct input *input) {
  if (!specimen.ssd)
    make_originals();
  uint64_t choice = input_take(input, 1);
  churns = choice >= CHURNING;
  restore(choice % COUNT_OF(recipes));
  return &specimen;
}

/* ---- Using a damaged copy ---- */

static void check_range(void *context, uint64_t offset, uint64_t length) {
  (void)context;
  assert(length && offset <= HDD_SIZE && length <= HDD_SIZE - offset);
}

static void read_stamped(uint64_t length, uint64_t offset) {
  if (cache_read(cache, buffer, length, offset))
    return;
  for (uint64_t at = 0; at < length; at += SECTOR)
    require(get_u64(buffer + at) == offset + at, "a read gives another sector's data", NULL);
}

/* Requests may fail, since a record may name data that the SSD does not hold. The small reads are
 * those that go by block sums. */
static void serve(void) {
  struct error error = {""};
  require(!cache_start(cache, &error), "no threads", &error);
  for (uint64_t block = 0; block < 56; block += 5)
    read_stamped(BLOCK, block * BLOCK);
  read_stamped(sizeof buffer, 0);
  for (uint64_t done = 0; churns && done < specimen.layout.data_bytes; done += 6 * BLOCK)
    write_stamped(6 * BLOCK, (48 + random_below(72)) * BLOCK, 0xff);
  read_stamped(sizeof buffer, sizeof buffer);
  cache_write(cache, buffer, 3 * BLOCK, 5 * BLOCK + 100);
  cache_write(cache, buffer, SECTOR, 30 * BLOCK + SECTOR);
  cache_trim(cache, 2 * BLOCK, 16 * BLOCK);
  cache_drain(cache, &(struct observer){.range = check_range}, &error);
  require(!cache_stop(cache), "the stop fails", &error);
  cache_free(cache);
  require(!open_cache(true, &error), "a cache that was served does not open again", &error);
  cache_free(cache);
}

static void exercise(void *unused) {
  (void)unused;
  struct error error = {""};
  virtual_limit(3600 * SECOND);
  cache_signature(&ssd.device);
  bool is_valid = !open_cache(true, &error);
  if (is_valid) {
    struct observer observer = {.range = check_range};
    cache_list_dirty(cache, &observer);
    cache_check(cache, true, &observer, &(struct check_result){0}, &error);
    cache_free(cache);
  }
  require(!ssd.transfers && !hdd.transfers, "an inspection writes", &error);
  error.text[0] = '\0';
  if (open_cache(false, &error))
    require(error.text[0] && (is_valid || (!ssd.transfers && !hdd.transfers)), "a bad refusal",
            &error);
  else
    serve();
}

void specimen_exercise(void) {
  uint64_t whole_size = ssd.device.size;
  ssd.device.size = specimen.ssd_size;
  if (virtual_run(exercise, NULL) != VIRTUAL_RETURNED)
    abort();
  ssd.device.size = whole_size;
}
