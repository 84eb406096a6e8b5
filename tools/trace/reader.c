/* Opens a trace, and turns the entries of its format into requests in bytes. */
#include <errno.h>
#include <fcntl.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#include "tools/trace/reader.h"

/* Tools that print a request when it completes reorder by less than this many nanoseconds. */
#define MOST_REORDERING UINT64_C(10000000000)

const char *trace_format(const struct trace *trace) {
  return trace->format->name;
}

double trace_share_read(const struct trace *trace) {
  return unpack_share_read(trace->unpacker);
}

static int take_options(struct trace *trace, const struct trace_options *options,
                        struct error *error) {
  if (options)
    trace->parser.options = *options;
  struct trace_options *own = &trace->parser.options;
  if (!own->block_size)
    own->block_size = 4096;
  trace->wanted = own->format ? format_named(own->format) : NULL;
  if (own->format && !trace->wanted)
    return fail(error, EINVAL, "no trace format is called %s", own->format);
  if (!own->columns)
    return 0;
  if (!trace_columns_are_valid(own->columns) || (trace->wanted && trace->wanted != &format_csv))
    return fail(error, EINVAL,
                "--columns is for csv, and reads like disk=1,op=2,offset=3,length=4");
  trace->wanted = &format_csv;
  return 0;
}

static struct trace *create(const char *name, const struct trace_options *options,
                            struct error *error) {
  struct trace *trace = calloc(1, sizeof *trace);
  if (trace) {
    trace->fd = -1;
    trace->last_disk_key = UINT64_MAX;
    trace->totals.first_time = NO_TIME;
    trace->name = strdup(name);
  }
  if (!trace || !trace->name)
    fail(error, ENOMEM, "out of memory");
  else if (take_options(trace, options, error) == 0)
    return trace;
  trace_close(trace);
  return NULL;
}

/* Damaged compressed data turns into bad lines, and then the damage is the cause to name. */
static int blame_damage(struct trace *trace, int result, struct error *error) {
  if (trace->unpacker && unpack_finds_damage(trace->unpacker, &trace->parser.problem))
    return fail_with_problem(trace, error);
  return result;
}

static struct trace *start(struct trace *trace, struct source source, struct error *error) {
  trace->unpacker = unpack_open(source, &trace->parser.problem);
  if (trace->unpacker)
    trace->input = input_open(trace->unpacker, &trace->parser.problem);
  int result = trace->input ? detect_format(trace, error) : fail_with_problem(trace, error);
  if (result == 0)
    return trace;
  blame_damage(trace, result, error);
  trace_close(trace);
  return NULL;
}

struct trace *trace_open(const char *path, const struct trace_options *options,
                         struct error *error) {
  bool is_stdin = strcmp(path, "-") == 0;
  struct trace *trace = create(is_stdin ? "standard input" : path, options, error);
  if (!trace)
    return NULL;
  if (!is_stdin)
    trace->fd = open(path, O_RDONLY | O_CLOEXEC);
  if (is_stdin || trace->fd >= 0)
    return start(trace, (struct source){.fd = is_stdin ? STDIN_FILENO : trace->fd}, error);
  fail(error, errno, "%s: cannot open it: %s", path, strerror(errno));
  trace_close(trace);
  return NULL;
}

struct trace *trace_open_memory(const void *data, size_t size, const struct trace_options *options,
                                struct error *error) {
  struct trace *trace = create("trace", options, error);
  return trace ? start(trace, (struct source){-1, data, size}, error) : NULL;
}

/* Returns the time since the first request, which never decreases. */
static uint64_t advance_clock(struct totals *totals, uint64_t time, uint64_t line_number) {
  if (time != NO_TIME) {
    if (totals->first_time == NO_TIME)
      totals->first_time = time;
    if (time >= totals->last_time)
      totals->last_time = time;
    else if (totals->last_time - time > MOST_REORDERING)
      tally_line(&totals->late, line_number);
  }
  return totals->first_time == NO_TIME ? 0 : totals->last_time - totals->first_time;
}

/* Sets `last_disk`. Returns LINE_REQUEST or LINE_UNCLEAR. */
static enum line_kind switch_disk(struct trace *trace, uint64_t key) {
  uint64_t *disk = number_map_at(&trace->disks, key);
  if (!disk)
    return unclear_line(&trace->parser, "out of memory");
  if (trace->disks.count > TRACE_MAX_DISKS)
    return unclear_line(&trace->parser,
                        "more disks than the limit of %d; check --format and --columns",
                        TRACE_MAX_DISKS);
  if (*disk == 0)
    *disk = trace->disks.count;
  trace->last_disk_key = key;
  trace->last_disk = (uint32_t)*disk - 1;
  return LINE_REQUEST;
}

static enum line_kind make_request(struct trace *trace, const struct record *record,
                                   struct io_request *request) {
  struct parser *parser = &trace->parser;
  uint64_t offset, length;
  if (record->length == 0)
    return LINE_EMPTY_REQUEST;
  if (__builtin_mul_overflow(record->length, trace->units.length.bytes, &length) ||
      length > TRACE_MAX_LENGTH)
    return bad_line(parser, "the request is longer than the limit of %s (is --length-unit right?)",
                    size_text(TRACE_MAX_LENGTH).text);
  if (__builtin_mul_overflow(record->offset, trace->units.offset.bytes, &offset) ||
      offset > TRACE_MAX_END - length)
    return bad_line(parser, "the request ends past the limit of %s (is --offset-unit right?)",
                    size_text(TRACE_MAX_END).text);
  if (record->disk_key != trace->last_disk_key &&
      switch_disk(trace, record->disk_key) != LINE_REQUEST)
    return LINE_UNCLEAR;
  struct totals *totals = &trace->totals;
  *request = (struct io_request){
      .offset = offset,
      .time = advance_clock(totals, record->time, parser->line_number),
      .length = (uint32_t)length,
      .disk = trace->last_disk,
      .is_write = record->is_write,
      .is_fua = record->is_fua,
      .follows_flush = trace->has_waiting_flush,
  };
  trace->has_waiting_flush = false;
  totals->writes += record->is_write;
  totals->fua_writes += record->is_fua;
  totals->end = max_u64(totals->end, offset + length);
  return LINE_REQUEST;
}

static int finish(struct trace *trace, struct error *error) {
  if (!units_confirm(&trace->units, &trace->parser))
    return fail_with_problem(trace, error);
  if (trace->lines[LINE_REQUEST].count > 0)
    return 0;
  if (trace->lines[LINE_BAD].count > 0)
    return fail(error, EINVAL, "%s: no line is a good %s request; %s", trace->name,
                trace->format->name, trace->first_bad_line.text);
  return fail(error, EINVAL, "%s: this %s trace holds no reads or writes%s", trace->name,
              trace->format->name,
              trace->format->has_stages
                  ? " at the stage counted; try --event Q, D or C, or record block_rq_issue events"
                  : "");
}

static inline void weigh(struct trace *trace, const struct entry *entry) {
  if (entry->kind == LINE_REQUEST && entry->record.length > 0)
    units_weigh(&trace->units, &entry->record, entry->line_number);
}

/* Fills `ahead`, and settles the units by it. */
static int look_ahead(struct trace *trace, struct error *error) {
  char stage = 0;
  while (trace->ahead_count < LOOKAHEAD) {
    struct entry entry;
    int result = read_entry(trace, &entry, error);
    if (result < 0)
      return result;
    /* An earlier stage has turned up, so the entries of the later one do not count after all. */
    for (; stage != trace->parser.stage && trace->ahead_count > 0; trace->ahead_count--)
      tally_line(&trace->lines[LINE_BOOKKEEPING], trace->ahead[0].line_number);
    stage = trace->parser.stage;
    if (result == 0)
      break;
    weigh(trace, &entry);
    trace->ahead[trace->ahead_count++] = entry;
  }
  trace->is_settled = true;
  return units_settle(&trace->units, &trace->parser) ? 0 : fail_with_problem(trace, error);
}

static int next_entry(struct trace *trace, struct entry *entry, struct error *error) {
  if (trace->ahead_taken < trace->ahead_count) {
    *entry = trace->ahead[trace->ahead_taken++];
    trace->parser.line_number = entry->line_number;
    return 1;
  }
  char stage = trace->parser.stage;
  int result = read_entry(trace, entry, error);
  if (result <= 0)
    return result;
  if (stage != trace->parser.stage) {
    unclear_line(&trace->parser, "a new stage starts here; choose one with --event Q, D or C");
    return fail_with_problem(trace, error);
  }
  weigh(trace, entry);
  return 1;
}

static int next_request(struct trace *trace, struct io_request *request, struct error *error) {
  int result = trace->is_settled ? 0 : look_ahead(trace, error);
  while (result == 0) {
    struct entry entry;
    result = next_entry(trace, &entry, error);
    if (result <= 0)
      return result < 0 ? result : finish(trace, error);
    trace->has_waiting_flush |= entry.record.flushes;
    trace->totals.flushes += entry.record.flushes;
    if (entry.kind == LINE_REQUEST)
      entry.kind = make_request(trace, &entry.record, request);
    if (entry.kind == LINE_REQUEST) {
      trace->lines[LINE_REQUEST].count++;
      return 1;
    }
    result = account_for_line(trace, entry.kind, error);
  }
  return result;
}

int trace_next(struct trace *trace, struct io_request *request, struct error *error) {
  int result = next_request(trace, request, error);
  return result < 0 ? blame_damage(trace, result, error) : result;
}

void trace_close(struct trace *trace) {
  if (!trace)
    return;
  input_close(trace->input);
  unpack_close(trace->unpacker);
  if (trace->fd >= 0)
    close(trace->fd);
  number_map_free(&trace->disks);
  number_map_free(&trace->parser.exports);
  free(trace->name);
  free(trace);
}
