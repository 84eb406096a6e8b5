/* The rows of tables whose columns are named by a header, or by --columns. */
#include <inttypes.h>

#include "tools/trace/columns.h"

static enum line_kind read_coded_op(struct parser *parser, struct text op, struct record *record) {
  uint64_t code = UINT64_MAX;
  if (text_is_any(op, "true yes false no"))
    code = text_is_any(op, "true yes");
  else if (text_to_number(op, &code))
    code = UINT64_MAX;
  if (code <= 1) {
    if (!parser->table.read_op)
      return unclear_line(parser,
                          "the operation \"%s\" may be a read or a write; say which value means a "
                          "read with --read-op 0 or --read-op 1",
                          text_excerpt(op).text);
    record->is_write = code != (uint64_t)(parser->table.read_op - '0');
    return LINE_REQUEST;
  }
  /* SCSI opcodes are in hexadecimal. A spreadsheet takes 28 and 88 for decimal numbers, and may
   * save them as 28.0 and 88.0. */
  struct text opcode = text_starts(op, "0x") ? text_after(op, 2) : op;
  record->is_write = text_is_any(opcode, "2a 8a aa 0a");
  if (record->is_write || text_is_any(opcode, "28 88 a8 08") ||
      (opcode.start == op.start && (code == 28 || code == 88)))
    return LINE_REQUEST;
  record->flushes = text_is_any(opcode, "35 91");
  return record->flushes || text_is(opcode, "42") ? LINE_OTHER_OP : read_op(parser, op, record);
}

static enum line_kind read_disk(struct parser *parser, const struct fields *fields,
                                struct record *record) {
  for (enum role role = ROLE_DISK; role <= ROLE_HOST; role++) {
    size_t column = parser->table.column[role];
    if (column == NO_COLUMN)
      continue;
    if (fields->at[column].length == 0)
      return bad_line(parser, "the %s is empty (--columns %s=none ignores the column)",
                      role_names[role], role_names[role]);
    record->disk_key = key_with_name(record->disk_key, fields->at[column]);
  }
  return LINE_REQUEST;
}

/* 8.192 may be a fraction. It is taken for 8192 once the table has shown that it groups digits:
 * by a number such as 1.048.576, or by one that gives whole sectors in a column of bytes. */
static bool read_cell(struct parser *parser, struct text cell, uint32_t unit, uint64_t *value) {
  if (!text_to_number(cell, value))
    return true;
  enum grouping grouping = text_to_grouped_number(cell, value);
  if (grouping == GROUPING_NONE)
    return false;
  bool is_bytes = unit == 1 || unit == UNIT_LIKELY_BYTES;
  parser->table.groups_digits |=
      grouping == GROUPING_CERTAIN || (is_bytes && *value % SECTOR == 0 && *value % 1000 != 0);
  return parser->table.groups_digits;
}

static enum line_kind read_cells(struct parser *parser, const struct fields *fields,
                                 struct record *record) {
  const struct table *table = &parser->table;
  size_t length_column = table->column[ROLE_LENGTH];
  struct text offset = fields->at[table->column[ROLE_OFFSET]];
  struct text length = length_column == NO_COLUMN ? text_of("1") : fields->at[length_column];
  if (table->time_column != NO_COLUMN)
    record->time = text_to_time(fields->at[table->time_column], table->time_scale);
  /* The length goes first, since it is the likelier to show that digits are grouped. */
  bool has_length = read_cell(parser, length, parser->length_unit, &record->length);
  bool has_offset = read_cell(parser, offset, parser->offset_unit, &record->offset);
  if (has_offset && has_length)
    return LINE_REQUEST;
  /* This fails on the same cell, and words the problem. */
  return read_extent(parser, has_offset ? text_of("0") : offset, length, record);
}

static enum line_kind parse_csv(struct parser *parser, const struct fields *fields,
                                struct record *record) {
  struct table *table = &parser->table;
  const size_t *column = table->column;
  if (fields->with_empty < table->least_fields || fields->count > table->most_fields)
    return bad_line(parser, "expected %zu columns, not the %zu of \"%s\"", table->least_fields,
                    fields->count, text_excerpt(fields->line).text);
  struct text offset = fields->at[column[ROLE_OFFSET]];
  /* Joined files repeat their header. */
  if (table->has_header && offset.length && !is_digit(offset.start[0]) &&
      key_with_name(0, offset) == table->offset_name_key)
    return LINE_BOOKKEEPING;

  enum line_kind kind = LINE_REQUEST;
  if (column[ROLE_OP] != NO_COLUMN) {
    kind = classify_op(fields->at[column[ROLE_OP]], record);
    if (kind == LINE_BAD)
      kind = read_coded_op(parser, fields->at[column[ROLE_OP]], record);
  }
  if (kind == LINE_REQUEST)
    kind = read_disk(parser, fields, record);
  return kind == LINE_REQUEST ? read_cells(parser, fields, record) : kind;
}

static void log_table_notes(const struct parser *parser, const struct logger *logger) {
  const struct table *table = &parser->table;
  if (table->column[ROLE_OP] == NO_COLUMN)
    log_line(logger, LOG_NOTE, "the table has no op column, so every request is a read");
  if (table->column[ROLE_LENGTH] == NO_COLUMN)
    log_line(logger, LOG_NOTE, "the table has no length column, so every request is one block");
  if (table->possible_disk_column != NO_COLUMN)
    log_line(logger, LOG_NOTE,
             "%s; if column %zu or another tells disks apart, name it as in --columns %s=%zu",
             table->column[ROLE_DISK] == NO_COLUMN
                 ? "the table has no disk column, so its disks, if it has several, count as one"
                 : "only one of the table's disk columns is read",
             table->possible_disk_column + 1,
             table->column[ROLE_DISK] == NO_COLUMN ? "disk" : "host",
             table->possible_disk_column + 1);
}

const struct format format_csv = {.name = "csv",
                                  .layout = LAYOUT_TABLE,
                                  .recognises = recognises_table,
                                  .begin = begin_table,
                                  .parse = parse_csv,
                                  .log_notes = log_table_notes};

/* Windows Performance Analyzer exports its Disk Usage table with the thousands separators of the
 * user's locale. A row can be the sum of several requests, and then its Count is above 1. */

static bool recognises_wpa(const struct parser *parser, const struct fields *fields) {
  return column_called(fields, "minoffset") != NO_COLUMN && recognises_table(parser, fields);
}

static enum line_kind begin_wpa(struct parser *parser, const struct fields *fields) {
  parser->table.groups_digits = true;
  parser->table.count_column = column_called(fields, "count");
  return begin_table(parser, fields);
}

static enum line_kind parse_wpa(struct parser *parser, const struct fields *fields,
                                struct record *record) {
  enum line_kind kind = parse_csv(parser, fields, record);
  size_t column = parser->table.count_column;
  uint64_t count;
  if (kind == LINE_REQUEST && column != NO_COLUMN &&
      read_cell(parser, fields->at[column], UNIT_UNKNOWN, &count) && count > 1)
    return bad_line(
        parser, "the row is the sum of %" PRIu64 " requests (export the table ungrouped)", count);
  return kind;
}

const struct format format_wpa = {.name = "wpa",
                                  .layout = LAYOUT_TABLE,
                                  .recognises = recognises_wpa,
                                  .begin = begin_wpa,
                                  .parse = parse_wpa,
                                  .log_notes = log_table_notes};
