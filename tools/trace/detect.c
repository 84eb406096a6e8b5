/* Finds a trace's format, and its separator, from its first lines. */
#include <errno.h>
#include <inttypes.h>
#include <stdio.h>

#include "tools/trace/reader.h"

#define MAX_TITLE_LINES 100

/* The first format that recognises a line wins, so each comes before those that are less strict. */
static const struct format *const formats[] = {
    &format_fio,     &format_nbdkit,   &format_blkparse, &format_perf,    &format_ftrace,
    &format_iosnoop, &format_biosnoop, &format_wpa,      &format_csv,     &format_spc,
    &format_msr,     &format_alibaba,  &format_tencent,  &format_disksim, &format_diskmon,
    &format_fiu,     &format_lis,      &format_blocks,
};
static const char separators[] = {',', ';', '\t', '|', ' '};

const char *trace_format_at(size_t index) {
  return index < COUNT_OF(formats) ? formats[index]->name : NULL;
}

const struct format *format_named(const char *name) {
  for (size_t i = 0; i < COUNT_OF(formats); i++)
    if (text_is(text_of(name), formats[i]->name))
      return formats[i];
  return NULL;
}

static bool takes_separator(const struct format *format, char separator) {
  return separator == ' ' || format->layout != LAYOUT_WORDS;
}

/* Sets the format and the separator if some format can start with the line. */
static bool recognise(struct trace *trace, const struct format *only, struct text line) {
  for (size_t f = 0; f < COUNT_OF(formats); f++) {
    if (only && formats[f] != only)
      continue;
    /* The wrong separator leaves a line in one field, which may pass for a name or a number. So a
     * match with one field counts only if no other separator gives a match with more. */
    size_t most_fields = 0;
    for (size_t s = 0; s < sizeof separators; s++) {
      if (!takes_separator(formats[f], separators[s]))
        continue;
      split_line(trace, formats[f], separators[s], line);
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
    split_line(trace, trace->format, separators[s], line);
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

/* Starts the format that was found. Returns the kind of its first line. */
static enum line_kind begin(struct trace *trace, struct text line) {
  struct parser *parser = &trace->parser;
  const struct format *format = trace->format;
  const struct trace_options *options = &parser->options;
  if (options->event && !format->has_stages)
    return unclear_line(parser, "this is %s, and --event is for blkparse, ftrace and perf; drop it",
                        format->name);
  if (options->read_op && format != &format_csv)
    return unclear_line(parser, "this is %s, and --read-op is for csv; drop it", format->name);
  parser->offset_unit = format->offset_unit;
  parser->length_unit = format->length_unit;
  split_line(trace, format, trace->separator, line);
  return format->begin ? format->begin(parser, &trace->fields) : LINE_REQUEST;
}

/* What came before the first line of a known format. */
struct preamble {
  struct tally titles, suspects; /* suspects are the titles that look like data */
  struct excerpt first_title, first_suspect;
  bool has_grouped_number; /* in the first suspect */
  char comment[512];       /* the last one, which may be the header */
};

static void keep_comment(struct preamble *preamble, struct text line) {
  line = text_trim(line);
  if (line.start[0] == '#')
    snprintf(preamble->comment, sizeof preamble->comment, "%.*s", (int)line.length - 1,
             line.start + 1);
}

static bool has_grouped_number(struct text line) {
  struct fields fields;
  uint64_t value;
  for (size_t s = 0; s < sizeof separators; s++) {
    text_split(line, separators[s], &fields);
    /* The first field is often a time, such as 12.345. */
    for (size_t i = 1; i < fields.count; i++)
      if (text_to_grouped_number(fields.at[i], &value) != GROUPING_NONE)
        return true;
  }
  return false;
}

static void keep_title(struct preamble *preamble, struct text line, uint64_t number) {
  if (preamble->titles.count++ == 0) {
    preamble->titles.first_line = number;
    preamble->first_title = text_excerpt(line);
  }
  if (looks_like_data(line) && preamble->suspects.count++ == 0) {
    preamble->suspects.first_line = number;
    preamble->first_suspect = text_excerpt(line);
    preamble->has_grouped_number = has_grouped_number(line);
  }
}

static int fail_to_detect(struct trace *trace, const struct preamble *preamble,
                          struct error *error) {
  if (preamble->titles.count == 0)
    return fail(error, EINVAL, "%s: the trace is empty", trace->name);
  return fail(
      error, EINVAL,
      "%s: line %" PRIu64 ": \"%s\" starts no %s trace; %sname the format with --format, or "
      "a table's columns, as in --columns disk=1,op=2,offset=3,length=4",
      trace->name, preamble->titles.first_line, preamble->first_title.text,
      trace->wanted ? trace->wanted->name : "known kind of",
      preamble->has_grouped_number ? "save it without thousands separators, if it has any, or "
                                   : "");
}

/* Any line above a header is a title. If there is no header, a line that looks like data may be a
 * damaged request, so it counts as a bad line. */
static int account_for_preamble(struct trace *trace, const struct preamble *preamble,
                                bool has_header, struct error *error) {
  trace->lines[LINE_TITLE] = preamble->titles;
  if (has_header || preamble->suspects.count == 0)
    return 0;
  uint64_t line_number = trace->parser.line_number;
  trace->parser.line_number = preamble->suspects.first_line;
  bad_line(&trace->parser, "\"%s\" is not like the lines after it", preamble->first_suspect.text);
  int result = account_for_line(trace, LINE_BAD, error);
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
  split_line(trace, trace->format, trace->separator, line);
  return account_for_preamble(trace, preamble, kind == LINE_BOOKKEEPING, error);
}

int detect_format(struct trace *trace, struct error *error) {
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
      tally_line(&trace->lines[LINE_COMMENT], trace->parser.line_number);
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
