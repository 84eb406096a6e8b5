/* Keeps a cache full and churning, on the replay's modelled disks in virtual time, until 20 times
 * the SSD's size has entered it. Prints a line of JSON for each tenth of that. */
#include <inttypes.h>
#include <stdlib.h>
#include <time.h>

#include "core/base/util.h"
#include "tools/replay/clients.h"
#include "tools/replay/disks.h"
#include "tools/replay/machine.h"
#include "tools/replay/virtual/virtual.h"

#define HDD_SIZE (64 * GIB)
#define TURNOVERS 20
#define BATCH 500
#define DEPTH 4
#define FLUSH_ONE_IN 50
#define LONGEST_REQUEST (64 * KIB)

static uint64_t ssd_size, map_ram;
static struct options options;

/* The load is the same from start to end. It uses places that cover four times the SSD, the newest
 * most often, and now and then takes a new place for the oldest. So entries of all sizes die at
 * all ages, and leave holes for the collector. */
static struct request next_request(void) {
  static const uint32_t lengths[] = {512,     2 * KIB,  4 * KIB,  4 * KIB,
                                     4 * KIB, 16 * KIB, 32 * KIB, LONGEST_REQUEST};
  static uint64_t newest = UINT32_MAX;
  if (one_in(FLUSH_ONE_IN))
    return (struct request){.verb = VERB_FLUSH};
  newest += one_in(8);
  uint64_t places = 4 * ssd_size / (16 * KIB);
  uint64_t place = newest - random_below(1 + random_below(1 + random_below(places)));
  uint64_t hash = place * UINT64_C(0x9e3779b97f4a7c15);
  uint32_t length = lengths[place % COUNT_OF(lengths)];
  uint64_t offset = round_down((hash >> 20) % (HDD_SIZE - LONGEST_REQUEST), 4 * KIB);
  if (length > 4 * KIB && one_in(4)) {
    offset += random_below(length / (4 * KIB)) * 4 * KIB;
    length = 4 * KIB;
  }
  return (struct request){
      .verb = one_in(2) ? VERB_READ : VERB_WRITE, .offset = offset, .length = length};
}

/* Returns the bytes that it read and wrote. */
static uint64_t run_batch(struct cache *cache) {
  static struct request requests[BATCH];
  uint64_t bytes = 0;
  for (size_t i = 0; i < BATCH; i++) {
    requests[i] = next_request();
    requests[i].answer = i;
    bytes += requests[i].length;
  }
  clients_run(cache, &(struct load){.requests = requests, .count = BATCH}, DEPTH, 0);
  return bytes;
}

static uint64_t admitted_bytes(struct cache *cache) {
  struct cache_status status;
  cache_status(cache, &status);
  return status.counters.admitted_blocks * status.block_size;
}

static void run_tenth(struct cache *cache, uint64_t tenth) {
  uint64_t bytes = 0, began = clock_now(), flash_before = account.flash_bytes;
  clock_t cpu_before = clock();
  while (admitted_bytes(cache) < tenth * ssd_size * TURNOVERS / 10) {
    bytes += run_batch(cache);
    if (bytes > ssd_size * 10 * TURNOVERS)
      die("the cache admits too little to churn: try another policy");
  }
  printf("{\"bytes\": %" PRIu64 ", \"seconds\": %.3f, \"cpu_seconds\": %.3f, "
         "\"flash_bytes\": %" PRIu64 "}\n",
         bytes, (double)(clock_now() - began) / SECOND,
         (double)(clock() - cpu_before) / CLOCKS_PER_SEC, account.flash_bytes - flash_before);
}

static void run(void *unused) {
  (void)unused;
  struct cache_setup setup = {.ssd = modelled_ssd(ssd_size),
                              .hdd = modelled_hdd(HDD_SIZE, DRIVE_BUFFERED),
                              .options = &options};
  struct cache *cache;
  struct error error;
  if (cache_format(setup.ssd, setup.hdd, &(struct format_request){.map_ram = map_ram},
                   &(struct format_result){0}, &error) ||
      cache_open(&cache, &setup, &error) || cache_start(cache, &error))
    die("%s", error.text);
  for (uint64_t tenth = 1; tenth <= 10; tenth++)
    run_tenth(cache, tenth);
  cache_stop(cache);
  cache_free(cache);
  setup.ssd->ops->close(setup.ssd);
  setup.hdd->ops->close(setup.hdd);
}

int main(int argc, char **argv) {
  if (argc < 3 || !(ssd_size = strtoull(argv[1], NULL, 10))) {
    fputs("usage: churn SSD-BYTES MAP-RAM-BYTES [KEY=VALUE...]; 0 gives the default map\n", stderr);
    return 2;
  }
  map_ram = strtoull(argv[2], NULL, 10);
  struct error error;
  options_init(&options);
  for (int i = 3; i < argc; i++)
    if (options_assign(&options, argv[i], false, &error))
      die("%s", error.text);
  cpu_costs = (struct cpu_costs){.request = 20000, .operation = 10000, .kibibyte = 250};
  virtual_reset(&(struct virtual_settings){.seed = 1});
  return virtual_run(run, NULL) == VIRTUAL_RETURNED ? 0 : 1;
}
