/* Finds a trace's format, runs its parser over the lines, and accounts for every one of them. */
#include <errno.h>
#include <fcntl.h>
#include <inttypes.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#include "tools/trace/format.h"
#include "tools/trace/input.h"

#define MAX_TITLE_LINES 100
#define MAX_LINES_IN_A_ROW 100

/* In the order of detection. */
static const struct format *const formats[] = {
    &format_fio, &format_nbdkit,  &format_blkparse, &format_csv,    &format_spc,
    &format_msr, &format_disksim, &format_lis,      &format_blocks,
};
static const char separators[] = {',', ';', '\t', '|', ' '};

struct tally {
  uint64_t count, first_line;
};

struct trace {
  char *name;
  int fd; /* -1 unless the trace opened it */
  struct input *input;

  const struct format *wanted, *format;
  char separator;
  struct parser parser;
  struct fields fields;
  bool has_waiting_line; /* detection left a request in `fields` */

  struct number_map disks; /* a disk's number plus one, by its key */
  struct tally lines[LINE_UNCLEAR + 1];
  struct error first_bad_line;
};

const char *trace_format_at(size_t index) {
  return index < COUNT_OF(formats) ? formats[index]->name : NULL;
}

const char *trace_format(const struct trace *trace) {
  return trace->format->name;
}

static void count_line(struct trace *trace, enum line_kind kind) {
  if (trace->lines[kind].count++ == 0)
    trace->lines[kind].first_line = trace->parser.line_number;
}

static int fail_with_problem(const struct trace *trace, struct error *error) {
  return fail(error, EINVAL, "%s: %s", trace->name, trace->parser.problem.text);
}

/* Counts a line, or fails for it. */
static int account(struct trace *trace, enum line_kind kind, struct error *error) {
  const struct parser *parser = &trace->parser;
  if (kind == LINE_UNCLEAR)
    return fail_with_problem(trace, error);
  if (kind == LINE_BAD && !parser->options.skip_bad_lines)
    return fail(error, EINVAL,
                "%s: %s; correct the line, add --skip-bad-lines, or name another --format than %s",
                trace->name, parser->problem.text, trace->format->name);
  if (kind == LINE_BAD && trace->lines[kind].count == 0)
    trace->first_bad_line = parser->problem;
  count_line(trace, kind);
  return 0;
}

static int read_line(struct trace *trace, struct text *line, struct error *error) {
  int result = input_line(trace->input, line, &trace->parser.problem);
  trace->parser.line_number = input_line_number(trace->input);
  return result < 0 ? fail_with_problem(trace, error) : result;
}

/* A row whose first cell is one of these is still a row. */
static bool starts_with_spreadsheet_error(struct text line) {
  static const char *const errors[] = {"#DIV/0!", "#N/A", "#NAME?", "#NUM!", "#REF!", "#VALUE!"};
  for (size_t i = 0; i < COUNT_OF(errors); i++)
    if (text_starts(line, errors[i]))
      return true;
  return false;
}

static bool is_comment(struct text line) {
  line = text_trim(line);
  if (line.length == 0 || is_digit(line.start[0]))
    return false;
  if (line.start[0] == '#')
    return !starts_with_spreadsheet_error(line);
  return text_starts(line, "// ") || text_starts(line, "```");
}

static void split(struct trace *trace, const struct format *format, char separator,
                  struct text line) {
  const char *remark = format->is_positional ? memchr(line.start, '#', line.length) : NULL;
  if (remark && remark > line.start && (remark[-1] == ' ' || remark[-1] == '\t'))
    line.length = (size_t)(remark - line.start);
  /* A tab at either end of a table's line stands next to an empty cell. */
  text_split(separator == '\t' ? line : text_trim(line), separator, &trace->fields);
}

static bool takes_separator(const struct format *format, char separator) {
  return separator == ' ' || format->is_positional || format == &format_csv;
}

/* Sets the format and the separator if some format can start with the line. */
static bool recognise(struct trace *trace, const struct format *only, struct text line) {
  for (size_t f = 0; f < COUNT_OF(formats); f++) {
    if (only && formats[f] != only)
      continue;
    /* With the wrong separator a line is one field, which may pass for a name or a number. */
    size_t most_fields = 0;
    for (size_t s = 0; s < sizeof separators; s++) {
      if (!takes_separator(formats[f], separators[s]))
        continue;
      split(trace, formats[f], separators[s], line);
      if (trace->fields.count > most_fields &&
          formats[f]->recognises(&trace->parser, &trace->fields)) {
        most_fields = trace->fields.count;
        trace->format = formats[f];
        trace->separator = separators[s];
        if (most_fields > 1)
          break;
      }
    }
    if (trace->format)
      return true;
  }
  return false;
}

/* Takes the line for the wanted format whatever it looks like, so that the parser judges it. */
static void force(struct trace *trace, struct text line) {
  size_t most_fields = 0;
  trace->format = trace->wanted;
  trace->separator = ' ';
  for (size_t s = 0; s < sizeof separators; s++) {
    split(trace, trace->format, separators[s], line);
    if (takes_separator(trace->format, separators[s]) && trace->fields.count > most_fields) {
      most_fields = trace->fields.count;
      trace->separator = separators[s];
    }
  }
}

/* Tells a damaged first request from a title. */
static bool looks_like_data(struct text line) {
  size_t digits = 0, letters = 0;
  for (size_t i = 0; i < line.length; i++) {
    digits += is_digit(line.start[i]);
    letters += is_letter(line.start[i]);
  }
  return digits > 0 && digits >= letters && !memmem(line.start, line.length, ": ", 2);
}

static bool has_content(struct text line) {
  line = text_trim(line);
  for (size_t i = 0; i < line.length; i++)
    if (!strchr(",;|\t \"", line.start[i]))
      return true;
  return false;
}

static uint32_t unit_of(const struct parser *parser, uint32_t given, uint32_t usual) {
  return given ? given : usual == UNIT_BLOCK ? parser->options.block_size : usual;
}

/* Starts the format that was found. Returns the kind of its first line. */
static enum line_kind begin(struct trace *trace, struct text line) {
  struct parser *parser = &trace->parser;
  const struct format *format = trace->format;
  const struct trace_options *options = &parser->options;
  if (options->event && format != &format_blkparse)
    return unclear_line(parser, "this is %s, and --event is for blkparse; drop it", format->name);
  if (options->read_op && format != &format_csv)
    return unclear_line(parser, "this is %s, and --read-op is for csv; drop it", format->name);
  parser->offset_unit = unit_of(parser, options->offset_unit, format->offset_unit);
  parser->length_unit = unit_of(parser, options->length_unit, format->length_unit);
  split(trace, format, trace->separator, line);
  return format->begin ? format->begin(parser, &trace->fields) : LINE_REQUEST;
}

/* What came before the first line of a known format. */
struct preamble {
  struct tally titles, suspects; /* suspects are the titles that look like data */
  struct excerpt first_title, first_suspect;
  char comment[512]; /* the last one, which may be the header */
};

static void keep_comment(struct preamble *preamble, struct text line) {
  line = text_trim(line);
  if (line.start[0] == '#')
    snprintf(preamble->comment, sizeof preamble->comment, "%.*s", (int)line.length - 1,
             line.start + 1);
}

static void keep_title(struct preamble *preamble, struct text line, uint64_t number) {
  if (preamble->titles.count++ == 0) {
    preamble->titles.first_line = number;
    preamble->first_title = text_excerpt(line);
  }
  if (looks_like_data(line) && preamble->suspects.count++ == 0) {
    preamble->suspects.first_line = number;
    preamble->first_suspect = text_excerpt(line);
  }
}

static int fail_to_detect(struct trace *trace, const struct preamble *preamble,
                          struct error *error) {
  if (preamble->titles.count == 0)
    return fail(error, EINVAL, "%s: the trace is empty", trace->name);
  return fail(error, EINVAL,
              "%s: line %" PRIu64 ": \"%s\" starts no %s trace; name the format with --format, or "
              "a table's columns, as in --columns offset=3,length=4,op=2",
              trace->name, preamble->titles.first_line, preamble->first_title.text,
              trace->wanted ? trace->wanted->name : "known kind of");
}

/* Above a header anything is a title. Without one, a line like data is a bad line. */
static int account_for_preamble(struct trace *trace, const struct preamble *preamble,
                                bool has_header, struct error *error) {
  trace->lines[LINE_TITLE] = preamble->titles;
  if (has_header || preamble->suspects.count == 0)
    return 0;
  uint64_t line_number = trace->parser.line_number;
  trace->parser.line_number = preamble->suspects.first_line;
  bad_line(&trace->parser, "\"%s\" is not like the lines after it", preamble->first_suspect.text);
  int result = account(trace, LINE_BAD, error);
  trace->lines[LINE_BAD] = preamble->suspects;
  trace->lines[LINE_TITLE].count -= preamble->suspects.count;
  trace->parser.line_number = line_number;
  return result;
}

static int start_format(struct trace *trace, struct text line, const char *header,
                        const struct preamble *preamble, struct error *error) {
  enum line_kind kind = begin(trace, header ? text_of(header) : line);
  if (kind == LINE_UNCLEAR)
    return fail_with_problem(trace, error);
  trace->has_waiting_line = header || kind == LINE_REQUEST;
  split(trace, trace->format, trace->separator, line);
  return account_for_preamble(trace, preamble, kind == LINE_BOOKKEEPING, error);
}

static int detect(struct trace *trace, struct error *error) {
  struct preamble preamble = {0};
  bool may_be_csv = !trace->wanted || trace->wanted == &format_csv;
  while (preamble.titles.count <= MAX_TITLE_LINES) {
    struct text line;
    int result = read_line(trace, &line, error);
    if (result < 0)
      return result;
    if (result == 0)
      break;
    if (!has_content(line))
      continue;
    if (is_comment(line)) {
      count_line(trace, LINE_COMMENT);
      keep_comment(&preamble, line);
      continue;
    }
    if (recognise(trace, trace->wanted, line))
      return start_format(trace, line, NULL, &preamble, error);
    if (looks_like_data(line) && may_be_csv &&
        recognise(trace, &format_csv, text_of(preamble.comment)))
      return start_format(trace, line, preamble.comment, &preamble, error);
    if (looks_like_data(line) && !may_be_csv && !trace->wanted->begin) {
      force(trace, line);
      return start_format(trace, line, NULL, &preamble, error);
    }
    keep_title(&preamble, line, trace->parser.line_number);
  }
  return fail_to_detect(trace, &preamble, error);
}

static int take_options(struct trace *trace, const struct trace_options *options,
                        struct error *error) {
  if (options)
    trace->parser.options = *options;
  struct trace_options *own = &trace->parser.options;
  if (!own->block_size)
    own->block_size = 4096;
  for (size_t i = 0; own->format && i < COUNT_OF(formats); i++)
    if (text_is(text_of(own->format), formats[i]->name))
      trace->wanted = formats[i];
  if (own->format && !trace->wanted)
    return fail(error, EINVAL, "no trace format is called %s", own->format);
  if (!own->columns)
    return 0;
  if (!trace_columns_are_valid(own->columns) || (trace->wanted && trace->wanted != &format_csv))
    return fail(error, EINVAL, "--columns is for csv, and reads like offset=3,length=4,op=2");
  trace->wanted = &format_csv;
  return 0;
}

static struct trace *create(const char *name, const struct trace_options *options,
                            struct error *error) {
  struct trace *trace = calloc(1, sizeof *trace);
  if (trace) {
    trace->fd = -1;
    trace->name = strdup(name);
  }
  if (!trace || !trace->name)
    fail(error, ENOMEM, "out of memory");
  else if (take_options(trace, options, error) == 0)
    return trace;
  trace_close(trace);
  return NULL;
}

static struct trace *finish_opening(struct trace *trace, struct error *error) {
  if ((trace->input ? detect(trace, error) : fail_with_problem(trace, error)) == 0)
    return trace;
  trace_close(trace);
  return NULL;
}

struct trace *trace_open(const char *path, const struct trace_options *options,
                         struct error *error) {
  bool is_stdin = strcmp(path, "-") == 0;
  struct trace *trace = create(is_stdin ? "standard input" : path, options, error);
  if (!trace)
    return NULL;
  struct error *problem = &trace->parser.problem;
  if (!is_stdin)
    trace->fd = open(path, O_RDONLY | O_CLOEXEC);
  if (!is_stdin && trace->fd < 0)
    fail(problem, errno, "cannot open it: %s", strerror(errno));
  else
    trace->input = input_open(is_stdin ? STDIN_FILENO : trace->fd, problem);
  return finish_opening(trace, error);
}

struct trace *trace_open_memory(const void *data, size_t size, const struct trace_options *options,
                                struct error *error) {
  struct trace *trace = create("trace", options, error);
  if (!trace)
    return NULL;
  trace->input = input_open_memory(data, size, &trace->parser.problem);
  return finish_opening(trace, error);
}

static enum line_kind make_request(struct trace *trace, const struct record *record,
                                   struct io_request *request) {
  struct parser *parser = &trace->parser;
  uint64_t offset, length;
  if (record->length == 0)
    return LINE_EMPTY_REQUEST;
  if (__builtin_mul_overflow(record->length, parser->length_unit, &length) ||
      length > TRACE_MAX_LENGTH)
    return bad_line(parser, "the request is longer than the limit of %s (is --length-unit right?)",
                    size_text(TRACE_MAX_LENGTH).text);
  if (__builtin_mul_overflow(record->offset, parser->offset_unit, &offset) ||
      offset > TRACE_MAX_END - length)
    return bad_line(parser, "the request ends past the limit of %s (is --offset-unit right?)",
                    size_text(TRACE_MAX_END).text);
  uint64_t *disk = number_map_at(&trace->disks, record->disk_key);
  if (!disk)
    return unclear_line(parser, "out of memory");
  if (trace->disks.count > TRACE_MAX_DISKS)
    return unclear_line(parser, "more disks than the limit of %d; check --format and --columns",
                        TRACE_MAX_DISKS);
  if (*disk == 0)
    *disk = trace->disks.count;
  *request = (struct io_request){offset, (uint32_t)length, (uint32_t)*disk - 1, record->is_write};
  return LINE_REQUEST;
}

static enum line_kind parse_fields(struct trace *trace, struct io_request *request) {
  const struct fields *fields = &trace->fields;
  if (fields->count == 0)
    return LINE_BLANK;
  if (is_comment(fields->line))
    return LINE_COMMENT;
  if (fields->is_quote_open)
    return bad_line(&trace->parser, "a quote is not closed");
  struct record record = {0};
  enum line_kind kind = trace->format->parse(&trace->parser, fields, &record);
  if (kind == LINE_BAD && !has_content(fields->line))
    return LINE_BLANK;
  return kind == LINE_REQUEST ? make_request(trace, &record, request) : kind;
}

static int finish(struct trace *trace, struct error *error) {
  if (trace->format->finish && !trace->format->finish(&trace->parser))
    return fail_with_problem(trace, error);
  if (trace->lines[LINE_REQUEST].count > 0)
    return 0;
  if (trace->lines[LINE_BAD].count > 0)
    return fail(error, EINVAL, "%s: no line is a good %s request; %s", trace->name,
                trace->format->name, trace->first_bad_line.text);
  return fail(error, EINVAL, "%s: this %s trace holds no reads or writes%s", trace->name,
              trace->format->name,
              trace->format == &format_blkparse ? " at the stage counted; try --event Q, D or C"
                                                : "");
}

/* A table's quoted cell may hold line breaks. */
static int complete_row(struct trace *trace, struct error *error) {
  if (trace->format != &format_csv || !trace->fields.is_quote_open ||
      is_comment(trace->fields.line))
    return 0;
  for (int lines = 1; trace->fields.is_quote_open; lines++) {
    struct text row;
    int result = lines < MAX_LINES_IN_A_ROW
                     ? input_extend_line(trace->input, &row, &trace->parser.problem)
                     : 0;
    if (result == 0)
      unclear_line(&trace->parser, "a quote is not closed within %d lines; correct the line",
                   MAX_LINES_IN_A_ROW);
    if (result <= 0)
      return fail_with_problem(trace, error);
    split(trace, trace->format, trace->separator, row);
  }
  return 0;
}

int trace_next(struct trace *trace, struct io_request *request, struct error *error) {
  for (;;) {
    if (!trace->has_waiting_line) {
      struct text line;
      int result = read_line(trace, &line, error);
      if (result <= 0)
        return result < 0 ? result : finish(trace, error);
      split(trace, trace->format, trace->separator, line);
    }
    trace->has_waiting_line = false;
    if (complete_row(trace, error) < 0)
      return -EINVAL;
    enum line_kind kind = parse_fields(trace, request);
    int result = account(trace, kind, error);
    if (result < 0)
      return result;
    if (kind == LINE_REQUEST)
      return 1;
  }
}

void trace_log_notes(const struct trace *trace, const struct logger *logger) {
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
  if (trace->format != &format_csv)
    return;
  if (trace->parser.table.column[ROLE_OP] == NO_COLUMN)
    log_line(logger, LOG_NOTE, "the table has no op column, so every request is a read");
  if (trace->parser.table.column[ROLE_LENGTH] == NO_COLUMN)
    log_line(logger, LOG_NOTE, "the table has no length column, so every request is one block");
}

void trace_close(struct trace *trace) {
  if (!trace)
    return;
  input_close(trace->input);
  if (trace->fd >= 0)
    close(trace->fd);
  number_map_free(&trace->disks);
  number_map_free(&trace->parser.exports);
  free(trace->name);
  free(trace);
}
