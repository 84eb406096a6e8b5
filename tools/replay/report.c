#include "tools/replay/report.h"

#include <json.h>

#include "core/base/platform.h"
#include "core/base/util.h"
#include "tools/replay/disks.h"
#include "tools/replay/machine.h"

static void add_number(json_object *object, const char *name, double value, int decimals) {
  char text[32];
  snprintf(text, sizeof text, "%.*f", decimals, value);
  json_object_object_add(object, name, json_object_new_double_s(value, text));
}

static void add_count(json_object *object, const char *name, uint64_t count) {
  json_object_object_add(object, name, json_object_new_uint64(count));
}

static void add_mebibytes(json_object *object, const char *name, uint64_t bytes) {
  add_number(object, name, (double)bytes / MIB, 1);
}

static json_object *add_object(json_object *parent, const char *name) {
  json_object *child = need(json_object_new_object());
  json_object_object_add(parent, name, child);
  return child;
}

static void add_cause(json_object *object, const struct cause *cause) {
  add_number(object, "hdd_busy_s", cause->hdd_reads.seconds + cause->hdd_writes.seconds, 2);
  add_count(object, "hdd_reads", cause->hdd_reads.count);
  add_mebibytes(object, "hdd_read_mb", cause->hdd_reads.bytes);
  add_number(object, "hdd_read_s", cause->hdd_reads.seconds, 2);
  add_count(object, "hdd_writes", cause->hdd_writes.count);
  add_mebibytes(object, "hdd_write_mb", cause->hdd_writes.bytes);
  add_number(object, "hdd_write_s", cause->hdd_writes.seconds, 2);
  add_mebibytes(object, "ssd_write_mb", cause->ssd_writes.bytes);
}

void report(struct cache *cache, const struct outcome *outcome) {
  struct cache_status status;
  cache_status(cache, &status);
  json_object *line = need(json_object_new_object());
  add_cause(line, &account.total);
  add_mebibytes(line, "flash_write_mb", account.flash_bytes);
  add_mebibytes(line, "flash_moved_mb", account.moved_bytes);
  add_mebibytes(line, "ssd_discard_mb", account.discarded_bytes);
  add_count(line, "hdd_syncs", account.hdd_syncs);
  add_count(line, "ssd_syncs", account.ssd_syncs);
  add_number(line, "replay_s", (double)outcome->elapsed / SECOND, 1);
  add_count(line, "requests", outcome->requests);
  add_count(line, "ssd_mb", outcome->ssd_mb);
#define X(name, help) add_count(line, #name, status.counters.name);
  CACHE_COUNTERS(X)
#undef X
  add_count(line, "cached_blocks", status.cached_blocks);
  add_count(line, "map_entries", status.map_entries);
  json_object_object_add(line, "policy_choice", json_object_new_string(status.policy_choice));
  json_object *threads = add_object(line, "threads");
  for (int i = 0; i < MOST_CAUSES && *account.causes[i].thread; i++)
    add_cause(add_object(threads, account.causes[i].thread), &account.causes[i]);
  puts(json_object_to_json_string_ext(line, JSON_C_TO_STRING_PLAIN));
  json_object_put(line);
}
