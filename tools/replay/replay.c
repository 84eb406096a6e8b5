/* Replays a load through the production engine in virtual time, as `make race` does in a guest. */
#include <errno.h>
#include <getopt.h>
#include <inttypes.h>
#include <stdlib.h>
#include <string.h>

#include "core/base/util.h"
#include "tools/replay/clients.h"
#include "tools/replay/disks.h"
#include "tools/replay/machine.h"
#include "tools/replay/report.h"
#include "tools/replay/virtual/virtual.h"

#define LEAST_SSD (64 * MIB)
#define UNSET UINT64_MAX

static const char usage[] =
    "usage: replay LOAD [FLAG...] [KEY=VALUE...]\n"
    "Replays the load from cold through the engine, over modelled disks, drains, and prints one\n"
    "line of JSON. LOAD is a trace. KEY=VALUE are the plugin's parameters.\n"
    "  --recording       LOAD is the output of nbdkit's log filter, whose overlap is kept\n"
    "  --requests N      how many to replay (100000 of a trace, all of a recording)\n"
    "  --depth N         the most in flight (4 of a trace, 16 of a recording)\n"
    "  --pauses PERCENT  of the pauses that a recording has (100)\n"
    "  --model NAME      the HDD: drive has a buffer, hdd has none (drive)\n"
    "  --ssd-mb N        0 gives the bare HDD (a fifth of what the load touches, at least 64)\n"
    "  --block-kb N      as hybridctl format's --block-size\n"
    "  --map-ram-kb N    as hybridctl format's --map-ram\n"
    "  --request-us N    CPU time for a request (1500)\n"
    "  --operation-us N  CPU time for an operation on a disk (400)\n"
    "  --kib-ns N        CPU time for each KiB of either (5000)\n"
    "  --seed N          for the order of threads and the spread of CPU times (1)\n"
    "  --io-log FILE     gets a line for each operation on a disk\n"
    "The CPU times are those of the race's emulated guest. A real machine is far quicker.\n";

static struct settings {
  bool is_recording;
  enum drive_model model;
  const char *io_log;
  uint64_t requests, depth, pauses, ssd_mb, block_kb, map_ram_kb, request_us, operation_us, kib_ns,
      seed;
  struct options options;
} settings = {.requests = UNSET,
              .depth = UNSET,
              .pauses = 100,
              .ssd_mb = UNSET,
              .request_us = 1500,
              .operation_us = 400,
              .kib_ns = 5000,
              .seed = 1};

static const struct number_flag {
  const char *name;
  uint64_t *value, least, most;
} number_flags[] = {
    {"requests", &settings.requests, 1, UINT32_MAX},
    {"depth", &settings.depth, 1, MOST_CLIENTS},
    {"pauses", &settings.pauses, 0, 10000},
    {"ssd-mb", &settings.ssd_mb, 0, MIB},
    {"block-kb", &settings.block_kb, 0, 64},
    {"map-ram-kb", &settings.map_ram_kb, 0, 64 * MIB},
    {"request-us", &settings.request_us, 0, 1000000},
    {"operation-us", &settings.operation_us, 0, 1000000},
    {"kib-ns", &settings.kib_ns, 0, 1000000},
    {"seed", &settings.seed, 0, UINT32_MAX},
};

/* ---- The command line ---- */

static void parse_number(const struct number_flag *flag, const char *text) {
  char *end;
  *flag->value = strtoull(text, &end, 10);
  if (end == text || *end || *flag->value < flag->least || *flag->value > flag->most) {
    fprintf(stderr, "replay: --%s takes a whole number from %" PRIu64 " to %" PRIu64 ", not '%s'\n",
            flag->name, flag->least, flag->most, text);
    exit(2);
  }
}

static void parse_flags(int argc, char **argv) {
  enum { WORD_FLAGS = 3 };
  struct option flags[WORD_FLAGS + COUNT_OF(number_flags) + 1] = {
      {"recording", no_argument, NULL, 'r'},
      {"model", required_argument, NULL, 'm'},
      {"io-log", required_argument, NULL, 'l'}};
  for (size_t i = 0; i < COUNT_OF(number_flags); i++)
    flags[WORD_FLAGS + i] = (struct option){number_flags[i].name, required_argument, NULL, (int)i};
  int flag;
  while ((flag = getopt_long(argc, argv, "", flags, NULL)) != -1 && flag != '?') {
    if (flag == 'r')
      settings.is_recording = true;
    else if (flag == 'l')
      settings.io_log = optarg;
    else if (flag != 'm')
      parse_number(&number_flags[flag], optarg);
    else if (!drive_model_named(optarg, &settings.model))
      break;
  }
  if (flag != -1 || optind == argc) {
    fputs(usage, stderr);
    exit(2);
  }
}

/* ---- The run ---- */

static struct cache *start_cache(struct device *ssd, struct device *hdd) {
  struct format_request format = {.block_size = (uint32_t)(settings.block_kb * KIB),
                                  .map_ram = settings.map_ram_kb * KIB};
  struct format_result formatted;
  struct cache_setup setup = {.ssd = ssd, .hdd = hdd, .options = &settings.options};
  struct cache *cache;
  struct error error;
  if ((ssd && cache_format(ssd, hdd, &format, &formatted, &error)) ||
      cache_open(&cache, &setup, &error) || cache_start(cache, &error))
    die("%s", error.text);
  return cache;
}

static void start_account(void) {
  account = (struct account){.log = settings.io_log ? fopen(settings.io_log, "we") : NULL};
  if (settings.io_log && !account.log)
    die("cannot create %s: %s", settings.io_log, strerror(errno));
}

static void end_account(void) {
  if (account.log && (ferror(account.log) || fclose(account.log)))
    die("cannot write %s: is its disk full?", settings.io_log);
  account.log = NULL;
}

static void drain(void *cache) {
  struct error error;
  if (cache_drain(cache, NULL, &error))
    die("%s", error.text);
}

static void run(void *argument) {
  const struct load *load = argument;
  struct device *hdd = modelled_hdd(load->disk_size, settings.model);
  struct device *ssd = settings.ssd_mb ? modelled_ssd(settings.ssd_mb * MIB) : NULL;
  struct cache *cache = start_cache(ssd, hdd);
  start_account();
  uint64_t began = clock_now();
  clients_run(cache, load, settings.depth, settings.pauses);
  struct outcome outcome = {load->count, settings.ssd_mb, clock_now() - began};
  /* The drain has a thread of its own so that the account shows it by name. */
  thread_join(need(thread_start("drain", drain, cache)));
  device_sync(hdd);
  end_account();
  report(cache, &outcome);
  cache_stop(cache);
  cache_free(cache);
  hdd->ops->close(hdd);
  if (ssd)
    ssd->ops->close(ssd);
}

int main(int argc, char **argv) {
  parse_flags(argc, argv);
  struct error error;
  options_init(&settings.options);
  for (int i = optind + 1; i < argc; i++)
    if (options_assign(&settings.options, argv[i], false, &error))
      die("%s", error.text);

  static struct load load;
  if (settings.is_recording)
    load_recording(&load, argv[optind], settings.requests);
  else
    load_trace(&load, argv[optind], settings.requests == UNSET ? 100000 : settings.requests);
  if (settings.depth == UNSET)
    settings.depth = settings.is_recording ? 16 : 4;
  if (settings.ssd_mb == UNSET)
    settings.ssd_mb = (max_u64(LEAST_SSD, load_touched_bytes(&load) / 5) + MIB / 2) / MIB;
  cpu_costs =
      (struct cpu_costs){settings.request_us * 1000, settings.operation_us * 1000, settings.kib_ns};
  virtual_reset(&(struct virtual_settings){.seed = settings.seed});
  return virtual_run(run, &load) == VIRTUAL_RETURNED ? 0 : 1;
}
