#include "tests/fuzz/specimen.h"

#include <assert.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include "core/engine/cache.h"
#include "tests/crash/disk.h"
#include "tools/replay/virtual/virtual.h"

#define SSD_SIZE (768 * KIB) /* its table takes two journal pages */
#define HDD_SIZE (512 * KIB + SECTOR)
#define BLOCK (4 * KIB)

static struct disk ssd, hdd;
static struct specimen specimen;
static struct options options;
static struct cache *cache;
static uint8_t pristine_ssd[SSD_SIZE], pristine_hdd[HDD_SIZE], buffer[32 * BLOCK];

uint64_t input_take(struct input *input, size_t bytes) {
  uint64_t value = 0;
  for (size_t i = 0; i < bytes && input->left; i++, input->left--)
    value |= (uint64_t)*input->next++ << 8 * i;
  return value;
}

static void require(bool holds, const char *what, const struct error *error) {
  if (holds)
    return;
  fprintf(stderr, "%s: %s\n", what, error->text);
  abort();
}

static int open_cache(bool inspect, struct error *error) {
  struct cache_setup setup = {
      .ssd = &ssd.device, .hdd = &hdd.device, .options = &options, .inspect = inspect};
  return cache_open(&cache, &setup, error);
}

static void reset_disks(void) {
  virtual_reset(&(struct virtual_settings){.seed = 1, .spin_limit = 1000000});
  disk_init(&ssd, "ssd", SSD_SIZE);
  disk_init(&hdd, "hdd", HDD_SIZE);
  memcpy(ssd.image, pristine_ssd, SSD_SIZE);
  memcpy(hdd.image, pristine_hdd, HDD_SIZE);
}

static void grow(void *unused) {
  (void)unused;
  struct error error = {""};
  struct format_request request = {.block_size = BLOCK, .tiny = true};
  require(!cache_format(&ssd.device, &hdd.device, &request, &(struct format_result){0}, &error) &&
              !open_cache(false, &error) && !cache_start(cache, &error),
          "no specimen", &error);
  for (int round = 1; round <= 12; round++) {
    memset(buffer, round, sizeof buffer);
    if (round == 11)
      virtual_sleep(2 * SECOND);
    require(!cache_write(cache, buffer, BLOCK + SECTOR, random_below(24) * BLOCK) &&
                !cache_read(cache, buffer, BLOCK, random_below(32) * BLOCK) && !cache_flush(cache),
            "no specimen", &error);
  }
}

static void make_pristine(void) {
  options_init(&options);
  strcpy(options.policy, "lru");
  options.buffers = 4;
  options.idle_delay = 0;
  memset(pristine_hdd, 0x77, HDD_SIZE);
  reset_disks();
  enum virtual_end end = virtual_run(grow, NULL);
  assert(end == VIRTUAL_RETURNED);
  cache_free(cache);
  memcpy(pristine_ssd, ssd.image, SSD_SIZE);
  memcpy(pristine_hdd, hdd.image, HDD_SIZE);
  superblock_decode(pristine_ssd, &specimen.layout);
}

struct specimen *specimen_restore(void) {
  if (!specimen.ssd)
    make_pristine();
  reset_disks();
  specimen.ssd = ssd.image;
  specimen.ssd_size = SSD_SIZE;
  return &specimen;
}

static void check_range(void *context, uint64_t offset, uint64_t length) {
  (void)context;
  assert(length && offset <= HDD_SIZE && length <= HDD_SIZE - offset);
}

/* Requests may fail, since a record may name data that its slot does not hold. */
static void serve(void) {
  struct error error = {""};
  require(!cache_start(cache, &error), "no threads", &error);
  cache_read(cache, buffer, sizeof buffer, 0);
  cache_write(cache, buffer, 3 * BLOCK, 5 * BLOCK + 100);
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
  ssd.device.size = specimen.ssd_size;
  if (virtual_run(exercise, NULL) != VIRTUAL_RETURNED)
    abort();
  ssd.device.size = SSD_SIZE;
}
