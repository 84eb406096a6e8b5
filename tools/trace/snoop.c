/* The output of iosnoop (perf-tools) and biosnoop (bcc). Both print a process's name, which may
 * hold spaces or be empty, so their columns cannot be counted from the start of the line. */
#include "tools/trace/format.h"

/* Whether the header has these columns, in this order and next to each other. */
static bool has_headings(const struct fields *fields, const char *headings) {
  struct fields wanted;
  text_split(text_of(headings), ' ', &wanted);
  size_t found = 0;
  for (size_t i = 0; i < fields->count && found < wanted.count; i++)
    found = text_equals(fields->at[i], wanted.at[found]) ? found + 1 : 0;
  return found == wanted.count;
}

/* Both tools print seconds first, if they print a time. */
static uint64_t leading_time(const struct fields *fields) {
  bool has_fraction = text_has(fields->at[0], '.') || text_has(fields->at[0], ',');
  return has_fraction ? text_to_time(fields->at[0], IN_SECONDS) : NO_TIME;
}

/* What the tools and the terminal print besides the table. */
static enum line_kind parse_message(struct parser *parser, const struct fields *fields,
                                    const char *shape) {
  if (text_starts(fields->line, "Possibly lost ") || text_starts(fields->line, "lost ") ||
      text_starts(fields->line, "WARNING: CPU:"))
    return LINE_LOSS;
  if (text_starts(fields->line, "Tracing block I/O") || text_is(fields->line, "^C") ||
      text_is(fields->line, "Ending tracing...") || has_headings(fields, "COMM PID"))
    return LINE_BOOKKEEPING;
  return bad_shape(parser, fields, shape);
}

static enum line_kind begin_snoop(struct parser *parser, const struct fields *fields) {
  (void)parser;
  return has_headings(fields, "COMM PID") ? LINE_BOOKKEEPING : LINE_REQUEST;
}

/* iosnoop: [start] [end] process pid rwbs device sector bytes latency. Its header calls the sector
 * BLOCK. */

static bool has_iosnoop_shape(const struct fields *fields) {
  return fields->count >= 5 && is_device_number(fields->at[fields->count - 4]) &&
         is_op(fields->at[fields->count - 5]);
}

static bool recognises_iosnoop(const struct parser *parser, const struct fields *fields) {
  (void)parser;
  size_t count = fields->count;
  return has_headings(fields, "COMM PID TYPE DEV BLOCK BYTES LATms") ||
         (count >= 7 && has_iosnoop_shape(fields) && text_is_number(fields->at[count - 6]) &&
          are_numbers(fields, count - 3, count - 2));
}

static enum line_kind parse_iosnoop(struct parser *parser, const struct fields *fields,
                                    struct record *record) {
  if (!has_iosnoop_shape(fields))
    return parse_message(parser, fields, "COMM PID TYPE DEV BLOCK BYTES LATms");
  const struct text *end = fields->at + fields->count;
  record->time = leading_time(fields);
  record->disk_key = key_with_name(0, end[-4]);
  return read_request(parser, end[-5], end[-3], end[-2], record);
}

const struct format format_iosnoop = {.name = "iosnoop",
                                      .layout = LAYOUT_COLUMNS,
                                      .offset_unit = SECTOR,
                                      .length_unit = 1,
                                      .recognises = recognises_iosnoop,
                                      .begin = begin_snoop,
                                      .parse = parse_iosnoop};

/* biosnoop: seconds process pid disk rwbs sector bytes [pattern] [queued] latency */

/* The index of the operation, or 0. The search starts at the end, where no name can mislead it. */
static size_t find_biosnoop_op(const struct fields *fields) {
  for (size_t op = fields->count > 3 ? fields->count - 3 : 0; op >= 3; op--)
    if (is_op(fields->at[op]) && text_is_number(fields->at[op - 2]) &&
        !text_is_time(fields->at[op - 1]))
      return op;
  return 0;
}

/* Without the header, only the tool's six or nine decimals tell its rows from another table's. */
static bool recognises_biosnoop(const struct parser *parser, const struct fields *fields) {
  (void)parser;
  struct text time = fields->at[0];
  const char *point = memchr(time.start, '.', time.length);
  return has_headings(fields, "COMM PID DISK T SECTOR BYTES") ||
         (point && time.start + time.length - point > 6 && find_biosnoop_op(fields) >= 4);
}

/* bcc puts no space after the bytes, so a size that fills its seven places runs into the next
 * column, as in "1048576R" or "10485761203.55". */
static struct text without_next_column(struct text bytes) {
  const size_t width = 7;
  if (bytes.length <= width || text_is_rounded(bytes))
    return bytes;
  if (is_letter(bytes.start[bytes.length - 1]))
    bytes.length--;
  else if (bytes.length >= 2 * width && bytes.start[bytes.length - 3] == '.')
    bytes.length = width;
  return bytes;
}

static enum line_kind parse_biosnoop(struct parser *parser, const struct fields *fields,
                                     struct record *record) {
  size_t op = find_biosnoop_op(fields);
  /* A line that ends with the bytes has been cut, perhaps in the middle of them. */
  if (op == 0 || (op + 3 == fields->count && !text_has(fields->at[op + 2], '.')))
    return parse_message(parser, fields, "TIME(s) COMM PID DISK T SECTOR BYTES LAT(ms)");
  /* A request without data may have the sector -1. */
  struct text bytes = without_next_column(fields->at[op + 2]);
  struct text sector = text_is(bytes, "0") ? bytes : fields->at[op + 1];
  record->time = leading_time(fields);
  record->disk_key = key_with_name(0, fields->at[op - 1]);
  return read_request(parser, fields->at[op], sector, bytes, record);
}

const struct format format_biosnoop = {.name = "biosnoop",
                                       .layout = LAYOUT_COLUMNS,
                                       .offset_unit = SECTOR,
                                       .length_unit = 1,
                                       .recognises = recognises_biosnoop,
                                       .begin = begin_snoop,
                                       .parse = parse_biosnoop};
