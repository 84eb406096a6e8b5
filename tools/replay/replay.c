/* Replays a trace through the production engine in virtual time, as `make race` does in a guest. */
#include <getopt.h>
#include <inttypes.h>
#include <json.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include "core/cache.h"
#include "tools/replay/disks.h"
#include "tools/trace/trace.h"
#include "tools/virtual/virtual.h"

#define MOST_CLIENTS 64
#define CLIENT_DELAY (MILLISECOND / 5) /* from one answer to the next request */
#define LEAST_SSD (64 * MIB)

static const char usage[] =
    "usage: replay TRACE [--requests 100000] [--depth 4] [--ssd-mb N] [--block-kb 4] "
    "[KEY=VALUE...]\n"
    "Replays the trace from cold through the engine, over a modelled HDD, drains, and prints one\n"
    "line of JSON. KEY=VALUE are the plugin's parameters. The SSD is a fifth of the bytes that "
    "the\n"
    "requests touch, and at least 64 MiB. --ssd-mb 0 gives the bare HDD.\n";

struct replay {
  uint64_t limit, depth, ssd_mb, block_kb;
  struct options options;
  struct io_request *requests;
  size_t count, next;
  uint32_t longest;
  struct device *ssd, *hdd;
  struct cache *cache;
};

static _Noreturn void die(const char *message) {
  fprintf(stderr, "replay: %s\n", message);
  exit(1);
}

static void *need(void *memory) {
  if (!memory)
    die("out of memory: replay fewer requests, or use a smaller SSD");
  return memory;
}

static void read_trace(struct replay *replay, const char *path) {
  struct error error;
  struct trace *trace = trace_open(path, NULL, &error);
  if (!trace)
    die(error.text);
  size_t room = 0;
  struct io_request request;
  int result = 0;
  while (replay->count < replay->limit && (result = trace_next(trace, &request, &error)) > 0) {
    if (replay->count == room) {
      room = 2 * room + 4096;
      replay->requests = need(reallocarray(replay->requests, room, sizeof request));
    }
    request.length = (uint32_t)round_up(request.length, 512);
    replay->longest = (uint32_t)max_u64(replay->longest, request.length);
    replay->requests[replay->count++] = request;
  }
  if (result < 0)
    die(error.text);
  trace_close(trace);
}

/* Lays the trace's disks end to end, and returns the size of the whole. */
static uint64_t join_disks(struct replay *replay) {
  uint64_t *starts = need(calloc(TRACE_MAX_DISKS + 1, sizeof *starts));
  struct io_request *end = replay->requests + replay->count;
  for (struct io_request *request = replay->requests; request < end; request++)
    starts[request->disk + 1] =
        max_u64(starts[request->disk + 1], round_up(request->offset + request->length, MIB));
  for (size_t disk = 1; disk <= TRACE_MAX_DISKS; disk++)
    starts[disk] += starts[disk - 1];
  for (struct io_request *request = replay->requests; request < end; request++)
    request->offset += starts[request->disk];
  uint64_t size = starts[TRACE_MAX_DISKS] + MIB;
  free(starts);
  return size;
}

static int by_offset(const void *a, const void *b) {
  uint64_t left = ((const struct io_request *)a)->offset;
  uint64_t right = ((const struct io_request *)b)->offset;
  return (left > right) - (left < right);
}

static uint64_t touched_bytes(const struct replay *replay) {
  struct io_request *sorted = need(calloc(replay->count + 1, sizeof *sorted));
  for (size_t i = 0; i < replay->count; i++)
    sorted[i] = replay->requests[i];
  qsort(sorted, replay->count, sizeof *sorted, by_offset);
  uint64_t touched = 0, covered = 0;
  for (struct io_request *request = sorted; request < sorted + replay->count; request++) {
    uint64_t start = max_u64(covered, round_down(request->offset, 4096));
    covered = max_u64(covered, round_up(request->offset + request->length, 4096));
    touched += covered - start;
  }
  free(sorted);
  return touched;
}

static void run_client(void *argument) {
  struct replay *replay = argument;
  uint8_t *buffer = need(calloc(1, replay->longest));
  while (replay->next < replay->count) {
    const struct io_request *request = &replay->requests[replay->next++];
    int result = request->is_write
                     ? cache_write(replay->cache, buffer, request->length, request->offset)
                     : cache_read(replay->cache, buffer, request->length, request->offset);
    if (result)
      die(strerror(-result));
    virtual_sleep(CLIENT_DELAY);
  }
  free(buffer);
}

static void add_number(json_object *line, const char *name, double value, int decimals) {
  char text[32];
  snprintf(text, sizeof text, "%.*f", decimals, value);
  json_object_object_add(line, name, json_object_new_double_s(value, text));
}

static void report(const struct replay *replay, uint64_t elapsed) {
  struct cache_status status;
  cache_status(replay->cache, &status);
  const struct disk_totals *hdd = disk_totals(replay->hdd);
  uint64_t ssd_written = replay->ssd ? disk_totals(replay->ssd)->write_bytes : 0;
  json_object *line = need(json_object_new_object());
  add_number(line, "hdd_busy_s", hdd->busy_seconds, 1);
  add_number(line, "ssd_write_mb", (double)ssd_written / MIB, 0);
  add_number(line, "replay_s", (double)elapsed / SECOND, 1);
  add_number(line, "hdd_reads", (double)hdd->reads, 0);
  add_number(line, "hdd_writes", (double)hdd->writes, 0);
  add_number(line, "admitted_blocks", (double)status.counters.admitted_blocks, 0);
  add_number(line, "commits", (double)status.counters.commits, 0);
  add_number(line, "requests", (double)replay->count, 0);
  add_number(line, "ssd_mb", (double)replay->ssd_mb, 0);
  json_object_object_add(line, "policy_choice", json_object_new_string(status.policy_choice));
  puts(json_object_to_json_string_ext(line, JSON_C_TO_STRING_PLAIN));
  json_object_put(line);
}

static void run(void *argument) {
  struct replay *replay = argument;
  struct error error;
  struct format_request format = {.block_size = (uint32_t)(replay->block_kb * KIB)};
  struct format_result formatted;
  struct cache_setup setup = {.ssd = replay->ssd, .hdd = replay->hdd, .options = &replay->options};
  if ((replay->ssd && cache_format(replay->ssd, replay->hdd, &format, &formatted, &error)) ||
      cache_open(&replay->cache, &setup, &error) || cache_start(replay->cache, &error))
    die(error.text);
  *disk_totals(replay->hdd) = (struct disk_totals){0};
  if (replay->ssd)
    *disk_totals(replay->ssd) = (struct disk_totals){0};

  uint64_t began = clock_now();
  struct thread *clients[MOST_CLIENTS] = {0};
  for (uint64_t i = 0; i < replay->depth; i++)
    clients[i] = need(thread_start("client", run_client, replay));
  for (uint64_t i = 0; i < replay->depth; i++)
    thread_join(clients[i]);
  uint64_t elapsed = clock_now() - began;
  if (cache_drain(replay->cache, NULL, &error))
    die(error.text);
  report(replay, elapsed);
  cache_stop(replay->cache);
  cache_free(replay->cache);
}

static uint64_t parse_number(const char *text, uint64_t least, uint64_t most) {
  char *end;
  uint64_t value = strtoull(text, &end, 10);
  if (end == text || *end || value < least || value > most) {
    fprintf(stderr, "replay: '%s' is not a whole number from %" PRIu64 " to %" PRIu64 "\n", text,
            least, most);
    exit(2);
  }
  return value;
}

static void parse_flags(struct replay *replay, int argc, char **argv) {
  static const struct option flags[] = {{"requests", required_argument, NULL, 'r'},
                                        {"depth", required_argument, NULL, 'd'},
                                        {"ssd-mb", required_argument, NULL, 's'},
                                        {"block-kb", required_argument, NULL, 'b'},
                                        {0}};
  int flag;
  while ((flag = getopt_long(argc, argv, "", flags, NULL)) != -1 && flag != '?') {
    if (flag == 'r')
      replay->limit = parse_number(optarg, 1, UINT32_MAX);
    else if (flag == 'd')
      replay->depth = parse_number(optarg, 1, MOST_CLIENTS);
    else if (flag == 's')
      replay->ssd_mb = parse_number(optarg, 0, MIB);
    else
      replay->block_kb = parse_number(optarg, 4, 64);
  }
  if (flag == '?' || optind == argc) {
    fputs(usage, stderr);
    exit(2);
  }
}

int main(int argc, char **argv) {
  static struct replay replay = {.limit = 100000, .depth = 4, .ssd_mb = SIZE_AUTO, .block_kb = 4};
  parse_flags(&replay, argc, argv);
  struct error error;
  options_init(&replay.options);
  for (int i = optind + 1; i < argc; i++)
    if (options_assign(&replay.options, argv[i], false, &error))
      die(error.text);

  read_trace(&replay, argv[optind]);
  replay.hdd = need(modelled_hdd(join_disks(&replay)));
  if (replay.ssd_mb == SIZE_AUTO)
    replay.ssd_mb = (max_u64(LEAST_SSD, touched_bytes(&replay) / 5) + MIB / 2) / MIB;
  if (replay.ssd_mb)
    replay.ssd = need(modelled_ssd(replay.ssd_mb * MIB));
  virtual_reset(&(struct virtual_settings){.seed = 1});
  return virtual_run(run, &replay) == VIRTUAL_RETURNED ? 0 : 1;
}
