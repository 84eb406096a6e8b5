#include <inttypes.h>
#include <string.h>

#include "core/base/status_fields.h"
#include "core/base/util.h"
#include "tools/hybridctl/report.h"

#define LABEL "%-10s"

struct phrase share_text(uint64_t part, uint64_t whole) {
  struct phrase share = {"-"};
  if (whole)
    snprintf(share.text, sizeof share.text, "%.1f%%", 100.0 * (double)part / (double)whole);
  return share;
}

struct phrase latency_text(uint64_t nanoseconds) {
  static const char *const units[] = {"ns", "us", "ms", "s"};
  double value = (double)nanoseconds;
  size_t unit = 0;
  for (; value >= 999.5 && unit + 1 < COUNT_OF(units); unit++)
    value /= 1000;
  struct phrase latency = {"-"};
  if (nanoseconds)
    snprintf(latency.text, sizeof latency.text, "%.*f %s", value < 9.95 ? 1 : 0, value,
             units[unit]);
  return latency;
}

static void print_wrapped(FILE *out, const char *label, const char *text) {
  const size_t width = 69;
  for (; *text; label = "") {
    size_t length = strlen(text);
    const char *space = length > width ? memrchr(text, ' ', width + 1) : NULL;
    if (space)
      length = space - text;
    fprintf(out, LABEL "%.*s\n", label, (int)length, text);
    text += length + (space != NULL);
  }
}

void report_settings(FILE *out, const struct report *report) {
  const struct cache_status *status = &report->status;
  fprintf(out, LABEL, "Cache");
  if (report->name)
    fprintf(out, "%s, id ", report->name);
  fprintf(out, "%016" PRIx64 ", %s, over an HDD of %s\n", status->id,
          report->running ? "running" : "stopped", size_text(status->hdd_size).text);
  if (!report->running)
    return;
  fprintf(out, LABEL "mode=%s policy=%s admission=%s\n", "Settings", mode_name(status->mode),
          status->policy, status->admission);
  print_wrapped(out, "Choice", status->policy_choice);
}

/* In backquotes only if it can be pasted as it is. */
static struct error command_for(const struct report *report, const char *verb) {
  struct error command;
  if (*report->target.text)
    fail(&command, 0, "`hybridctl %s %s`", verb, report->target.text);
  else
    fail(&command, 0, "hybridctl %s with both disks", verb);
  return command;
}

void report_warnings(FILE *out, const struct report *report) {
  const struct cache_status *status = &report->status;
  const struct status_field *field;
  for (size_t i = 0; (field = status_field_at(i)); i++)
    if (field->kind == FIELD_ALARM && status_get(status, field)) {
      struct error warning;
      fail(&warning, 0, "%s (%s)", field->help, field->name);
      print_wrapped(out, "WARNING", warning.text);
    }
  if (status->damaged_blocks)
    fprintf(out, LABEL "Damaged dirty blocks: %" PRIu64 "; %s names them\n", "WARNING",
            status->damaged_blocks, command_for(report, "drain").text);
  if (status->hdd_avoided_bytes)
    fprintf(out, LABEL "The HDD has read errors within %s: check it with smartctl -a\n", "WARNING",
            size_text(status->hdd_avoided_bytes).text);
}

static void print_contents(FILE *out, const struct cache_status *status) {
  uint64_t block = status->block_size, capacity = status->capacity_blocks;
  fprintf(out, LABEL "%s of %s (%s), in blocks of %s\n", "Cached",
          size_text(status->cached_blocks * block).text, size_text(capacity * block).text,
          share_text(status->cached_blocks, capacity).text, size_text(block).text);
  /* Without this line, a cache whose map is full would seem to evict with room to spare. */
  if ((double)status->map_entries * (double)capacity >
      (double)status->cached_blocks * (double)status->map_capacity)
    fprintf(out, LABEL "%" PRIu64 " of %" PRIu64 " entries (%s): it fills before the SSD\n", "Map",
            status->map_entries, status->map_capacity,
            share_text(status->map_entries, status->map_capacity).text);
  fprintf(out, LABEL "%s (%s of the cache)\n", "Dirty",
          size_text(status->dirty_blocks * block).text,
          share_text(status->dirty_blocks, capacity).text);
}

static void print_traffic(FILE *out, const struct counters *count) {
  uint64_t served = count->read_bytes + count->write_bytes;
  fprintf(out, LABEL "%s, hit rate %s", "Reads", size_text(count->read_bytes).text,
          share_text(count->read_hits, count->read_hits + count->read_misses).text);
  if (count->ram_hits)
    fprintf(out, " (%s of the hits in RAM)", share_text(count->ram_hits, count->read_hits).text);
  fprintf(out, "\n" LABEL "%s, hit rate %s\n", "Writes", size_text(count->write_bytes).text,
          share_text(count->write_hits, count->write_hits + count->write_misses).text);
  fprintf(out, LABEL "%s read, %s written", "SSD", size_text(count->ssd_read_bytes).text,
          size_text(count->ssd_write_bytes).text);
  if (served)
    fprintf(out, ": %.2f bytes written per byte served",
            (double)count->ssd_write_bytes / (double)served);
  fprintf(out, "\n" LABEL "%s read, %s written\n", "HDD", size_text(count->hdd_read_bytes).text,
          size_text(count->hdd_write_bytes).text);
  if (count->prefetched_blocks)
    fprintf(out, LABEL "%" PRIu64 " blocks, %s used\n", "Prefetch", count->prefetched_blocks,
            share_text(count->prefetch_hits, count->prefetched_blocks).text);
  if (count->bypassed_blocks)
    fprintf(out, LABEL "%" PRIu64 " blocks of sequential streams\n", "Bypassed",
            count->bypassed_blocks);
}

static void print_errors(FILE *out, const struct counters *count) {
  if (count->checksum_errors || count->ssd_errors || count->hdd_errors || count->metadata_repairs)
    fprintf(out,
            LABEL "checksum %" PRIu64 ", SSD %" PRIu64 ", HDD %" PRIu64
                  ", metadata repaired %" PRIu64 "\n",
            "Errors", count->checksum_errors, count->ssd_errors, count->hdd_errors,
            count->metadata_repairs);
  else
    fprintf(out, LABEL "none\n", "Errors");
}

static void print_latency(FILE *out, const struct cache_status *status) {
  fprintf(out, "\n" LABEL "%12s %9s %9s %9s\n", "Latency", "requests", "median", "99%", "99.9%");
  for (enum operation operation = 0; operation < OPERATIONS; operation++) {
    const struct latency *latency = &status->latency[operation];
    fprintf(out, "  %-8s%12" PRIu64 " %9s %9s %9s\n", operation_name(operation), latency->count,
            latency_text(latency->p50).text, latency_text(latency->p99).text,
            latency_text(latency->p999).text);
  }
}

void report_text(FILE *out, const struct report *report) {
  const struct cache_status *status = &report->status;
  report_settings(out, report);
  print_contents(out, status);
  if (report->running) {
    fprintf(out, LABEL "%s\n", "RAM", size_text(status->memory_bytes).text);
    print_traffic(out, &status->counters);
    print_errors(out, &status->counters);
  }
  report_warnings(out, report);
  if (report->running)
    print_latency(out, status);
  else if (status->dirty_blocks)
    fprintf(out, "\nThe HDD is NOT safe to use alone: run %s first.\n",
            command_for(report, "drain").text);
  else
    fprintf(out, "\nThe HDD is complete, and safe to use alone. Before you write to it, run\n%s.\n",
            command_for(report, "detach").text);
}
