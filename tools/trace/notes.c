/* Tells the user what the reader understood, what it assumed, and what it left out. */
#include <ctype.h>
#include <inttypes.h>
#include <stdio.h>

#include "tools/trace/reader.h"

struct phrase {
  char text[96];
};

static struct phrase stage_phrase(const struct trace *trace) {
  struct phrase phrase = {""};
  if (trace->parser.stage)
    snprintf(phrase.text, sizeof phrase.text, " (stage %c)", toupper(trace->parser.stage));
  return phrase;
}

static struct phrase length_phrase(const struct trace *trace) {
  struct phrase phrase = {"no lengths"};
  if (trace->parser.length_unit != UNIT_NO_LENGTH || trace->parser.options.length_unit)
    snprintf(phrase.text, sizeof phrase.text, "lengths in %s",
             unit_text(trace->units.length.bytes).text);
  return phrase;
}

static struct phrase duration_phrase(const struct totals *totals) {
  static const struct {
    double seconds;
    const char *name;
  } units[] = {{86400, "days"}, {3600, "h"}, {60, "min"}, {1, "s"}, {1e-3, "ms"}};
  struct phrase phrase = {", with no times"};
  if (totals->first_time == NO_TIME || totals->last_time == totals->first_time)
    return phrase;
  double seconds = (double)(totals->last_time - totals->first_time) / 1e9;
  size_t i = 0;
  while (i + 1 < COUNT_OF(units) && seconds < 2 * units[i].seconds)
    i++;
  snprintf(phrase.text, sizeof phrase.text, " and %.4g %s", seconds / units[i].seconds,
           units[i].name);
  return phrase;
}

static struct phrase durability_phrase(const struct totals *totals) {
  struct phrase phrase = {""};
  if (totals->flushes || totals->fua_writes)
    snprintf(phrase.text, sizeof phrase.text, ", %" PRIu64 " flush%s, %" PRIu64 " with FUA",
             totals->flushes, totals->flushes == 1 ? "" : "es", totals->fua_writes);
  return phrase;
}

static void log_understanding(const struct trace *trace, const struct logger *logger) {
  const struct totals *totals = &trace->totals;
  uint64_t requests = trace->lines[LINE_REQUEST].count;
  if (requests == 0)
    return;
  log_line(logger, LOG_NOTE,
           "read as %s%s: offsets in %s, %s; %zu disk%s; spans %s%s; %" PRIu64 " read%s, %" PRIu64
           " write%s (%.1f%%)%s",
           trace->format->name, stage_phrase(trace).text, unit_text(trace->units.offset.bytes).text,
           length_phrase(trace).text, trace->disks.count, trace->disks.count == 1 ? "" : "s",
           size_text(totals->end).text, duration_phrase(totals).text, requests - totals->writes,
           requests - totals->writes == 1 ? "" : "s", totals->writes,
           totals->writes == 1 ? "" : "s", 100 * (double)totals->writes / (double)requests,
           durability_phrase(totals).text);
}

static void log_left_out(const struct trace *trace, const struct logger *logger) {
  static const char *const left_out[COUNT_OF(trace->lines)] = {
      [LINE_COMMENT] = "comments",
      [LINE_TITLE] = "titles",
      [LINE_BOOKKEEPING] = "log entries that are not requests",
      [LINE_OTHER_OP] = "flushes, trims and other requests that neither read nor write",
      [LINE_EMPTY_REQUEST] = "requests of length 0",
  };
  for (size_t kind = 0; kind < COUNT_OF(left_out); kind++) {
    const struct tally *tally = &trace->lines[kind];
    if (left_out[kind] && tally->count)
      log_line(logger, LOG_NOTE, "left out %s: %" PRIu64 ", the first on line %" PRIu64,
               left_out[kind], tally->count, tally->first_line);
  }
  if (trace->lines[LINE_BAD].count)
    log_line(logger, LOG_TROUBLE, "left out bad lines: %" PRIu64 ", the first on %s",
             trace->lines[LINE_BAD].count, trace->first_bad_line.text);
}

static void log_flaws(const struct trace *trace, const struct logger *logger) {
  const struct tally *losses = &trace->lines[LINE_LOSS], *late = &trace->totals.late;
  if (losses->count)
    log_line(logger, LOG_TROUBLE,
             "the tracing tool lost events, as it first says on line %" PRIu64
             "; record again with a larger buffer",
             losses->first_line);
  if (late->count)
    log_line(logger, LOG_TROUBLE,
             "requests that are out of the order of time: %" PRIu64 ", the first on line %" PRIu64
             "; they count in the order of the file, so sort it by time if it is not",
             late->count, late->first_line);
  if (input_ends_abruptly(trace->input))
    log_line(logger, LOG_NOTE, "the last line has no line end, so the file may be cut short");
}

void trace_log_notes(const struct trace *trace, const struct logger *logger) {
  log_understanding(trace, logger);
  /* A tool's own log has the units that the tool writes. Columns may have been filled by anyone. */
  if (trace->format->layout != LAYOUT_WORDS)
    units_log_notes(&trace->units, &trace->parser, logger);
  if (trace->format->log_notes)
    trace->format->log_notes(&trace->parser, logger);
  log_left_out(trace, logger);
  log_flaws(trace, logger);
}
