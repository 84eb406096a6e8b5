/* Runs the format's parser over the lines, and accounts for every one of them. */
#include <errno.h>

#include "tools/trace/reader.h"

#define MAX_LINES_IN_A_ROW 100

int fail_with_problem(const struct trace *trace, struct error *error) {
  return fail(error, EINVAL, "%s: %s", trace->name, trace->parser.problem.text);
}

int account_for_line(struct trace *trace, enum line_kind kind, struct error *error) {
  const struct parser *parser = &trace->parser;
  if (kind == LINE_UNCLEAR)
    return fail_with_problem(trace, error);
  if (kind == LINE_BAD && !parser->options.skip_bad_lines)
    return fail(error, EINVAL,
                "%s: %s; correct the line, add --skip-bad-lines, or name another --format than %s",
                trace->name, parser->problem.text, trace->format->name);
  if (kind == LINE_BAD && trace->lines[kind].count == 0)
    trace->first_bad_line = parser->problem;
  tally_line(&trace->lines[kind], trace->parser.line_number);
  return 0;
}

int read_line(struct trace *trace, struct text *line, struct error *error) {
  int result = input_line(trace->input, line, &trace->parser.problem);
  trace->parser.line_number = input_line_number(trace->input);
  return result < 0 ? fail_with_problem(trace, error) : result;
}

/* These start with #, but taking such a row for a comment would drop a request without a word. */
static bool starts_with_spreadsheet_error(struct text line) {
  static const char *const errors[] = {"#DIV/0!", "#N/A", "#NAME?", "#NUM!", "#REF!", "#VALUE!"};
  for (size_t i = 0; i < COUNT_OF(errors); i++)
    if (text_starts(line, errors[i]))
      return true;
  return false;
}

bool is_comment(struct text line) {
  line = text_trim(line);
  if (line.length == 0 || is_digit(line.start[0]))
    return false;
  if (line.start[0] == '#')
    return !starts_with_spreadsheet_error(line);
  return text_starts(line, "// ") || text_starts(line, "```");
}

void split_line(struct trace *trace, const struct format *format, char separator,
                struct text line) {
  const char *remark =
      format->layout == LAYOUT_NUMBERS ? memchr(line.start, '#', line.length) : NULL;
  if (remark && remark > line.start && (remark[-1] == ' ' || remark[-1] == '\t') &&
      !starts_with_spreadsheet_error(text_after(line, (size_t)(remark - line.start))))
    line.length = (size_t)(remark - line.start);
  /* Trimming a tab from either end of a table's line would lose the empty cell next to it. */
  text_split(separator == '\t' ? line : text_trim(line), separator, &trace->fields);
}

bool has_content(struct text line) {
  line = text_trim(line);
  for (size_t i = 0; i < line.length; i++)
    if (!strchr(",;|\t \"", line.start[i]))
      return true;
  return false;
}

/* A table's quoted cell may hold line breaks. */
static int complete_row(struct trace *trace, struct error *error) {
  if (!trace->fields.is_quote_open || trace->format->layout != LAYOUT_TABLE ||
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
    split_line(trace, trace->format, trace->separator, row);
  }
  return 0;
}

static enum line_kind parse_fields(struct trace *trace, struct record *record) {
  const struct fields *fields = &trace->fields;
  if (fields->count == 0)
    return LINE_BLANK;
  if (is_comment(fields->line))
    return LINE_COMMENT;
  if (fields->is_quote_open)
    return bad_line(&trace->parser, "a quote is not closed");
  *record = (struct record){.time = NO_TIME};
  enum line_kind kind = trace->format->parse(&trace->parser, fields, record);
  return kind == LINE_BAD && !has_content(fields->line) ? LINE_BLANK : kind;
}

int read_entry(struct trace *trace, struct entry *entry, struct error *error) {
  for (;;) {
    if (!trace->has_waiting_line) {
      struct text line;
      int result = read_line(trace, &line, error);
      if (result <= 0)
        return result;
      split_line(trace, trace->format, trace->separator, line);
    }
    trace->has_waiting_line = false;
    if (complete_row(trace, error) < 0)
      return -EINVAL;
    entry->kind = parse_fields(trace, &entry->record);
    entry->line_number = trace->parser.line_number;
    if (entry->kind == LINE_REQUEST || entry->kind == LINE_OTHER_OP)
      return 1;
    int result = account_for_line(trace, entry->kind, error);
    if (result < 0)
      return result;
  }
}
