/* Tables whose columns are named by a header, or by --columns. */
#include <inttypes.h>
#include <string.h>

#include "tools/trace/format.h"

#define UNIT_UNKNOWN 0
#define UNIT_LIKELY_BYTES (UINT32_MAX - 1)
#define VALUES_THAT_SETTLE_A_UNIT 1000

static const char *const role_names[ROLE_COUNT] = {"offset", "length", "op", "disk", "host"};

/* Column names in lower case without punctuation. For each role, an earlier row wins. */
static const struct column_name {
  const char *names;
  enum role role;
  uint32_t unit;
  char read_op;
} column_names[] = {
    {"byteoffset offsetbytes", ROLE_OFFSET, 1, 0},
    {"lba lbn sector startsector startlba sectoroffset sectornumber slba", ROLE_OFFSET, SECTOR, 0},
    {"offset iooffset diskoffset startoffset", ROLE_OFFSET, UNIT_LIKELY_BYTES, 0},
    {"block blockno blocknumber blocknum blockid blk blkno page pageid", ROLE_OFFSET, UNIT_BLOCK,
     0},
    {"address addr position pos", ROLE_OFFSET, UNIT_UNKNOWN, 0},
    {"bytes nbytes numbytes bytecount", ROLE_LENGTH, 1, 0},
    {"sectors nsectors nrsectors numsectors sectorcount nrsector", ROLE_LENGTH, SECTOR, 0},
    {"size length len iosize requestsize reqsize transfersize", ROLE_LENGTH, UNIT_LIKELY_BYTES, 0},
    {"blocks nblocks numblocks blockcount pages", ROLE_LENGTH, UNIT_BLOCK, 0},
    {"count", ROLE_LENGTH, UNIT_UNKNOWN, 0},
    {"op opcode operation optype iotype rw rwbs readwrite requesttype", ROLE_OP, 0, 0},
    {"iswrite write", ROLE_OP, 0, '0'},
    {"isread read", ROLE_OP, 0, '1'},
    {"type direction dir command cmd action mode", ROLE_OP, 0, 0},
    {"disk disknumber diskid disknum device deviceid dev devno lun asu volume volumeid", ROLE_DISK,
     0, 0},
    {"host hostname", ROLE_HOST, 0, 0},
};

static const struct {
  const char *suffix;
  uint32_t unit;
} unit_suffixes[] = {
    {"", UNIT_UNKNOWN},
    {"inbytes", 1},
    {"bytes", 1},
    {"byte", 1},
    {"b", 1},
    {"kib", 1024},
    {"kb", 1024},
    {"insectors", SECTOR},
    {"sectors", SECTOR},
    {"sector", SECTOR},
    {"blocks", UNIT_BLOCK},
};

/* A header's cell, understood. */
struct heading {
  const struct column_name *known; /* NULL for an unknown name */
  uint32_t unit;
  bool is_time;
};

static struct heading read_heading(struct text cell) {
  char letters[48];
  struct text name = {letters, 0};
  for (size_t i = 0; i < cell.length && name.length < sizeof letters; i++)
    if (is_letter(cell.start[i]) || is_digit(cell.start[i]))
      letters[name.length++] = cell.start[i];
  for (size_t s = 0; s < COUNT_OF(unit_suffixes); s++) {
    size_t suffix = strlen(unit_suffixes[s].suffix);
    if (suffix >= name.length ||
        !text_is(text_after(name, name.length - suffix), unit_suffixes[s].suffix))
      continue;
    for (size_t i = 0; i < COUNT_OF(column_names); i++) {
      const struct column_name *known = &column_names[i];
      if ((suffix == 0 || known->role <= ROLE_LENGTH) &&
          text_is_any((struct text){letters, name.length - suffix}, known->names))
        return (struct heading){known, suffix ? unit_suffixes[s].unit : known->unit, false};
    }
  }
  return (struct heading){.is_time = text_starts(name, "time") || text_is(name, "ts")};
}

/* What --columns says for each role; `start` is NULL where it is silent. */
struct choices {
  struct text of[ROLE_COUNT];
};

static bool read_choices(const char *columns, struct choices *choices) {
  *choices = (struct choices){0};
  if (!columns)
    return true;
  struct fields pairs;
  text_split(text_of(columns), ',', &pairs);
  for (size_t i = 0; i < pairs.count; i++) {
    const char *equals = memchr(pairs.at[i].start, '=', pairs.at[i].length);
    if (!equals)
      return false;
    struct text key = {pairs.at[i].start, (size_t)(equals - pairs.at[i].start)};
    size_t role = 0;
    while (role < ROLE_COUNT && !text_is(text_trim(key), role_names[role]))
      role++;
    if (role == ROLE_COUNT)
      return false;
    choices->of[role] = text_trim(text_after(pairs.at[i], key.length + 1));
  }
  return pairs.count > 0;
}

bool trace_columns_are_valid(const char *columns) {
  struct choices choices;
  return read_choices(columns, &choices);
}

static size_t chosen_column(const struct fields *fields, struct text choice) {
  uint64_t number;
  if (!text_to_number(choice, &number))
    return number >= 1 && number <= fields->count ? (size_t)number - 1 : NO_COLUMN;
  for (size_t i = 0; i < fields->count && !text_is(choice, "none"); i++)
    if (text_equals(fields->at[i], choice))
      return i;
  return NO_COLUMN;
}

static size_t named_column(const struct fields *fields, enum role role) {
  const struct column_name *best = NULL;
  size_t column = NO_COLUMN;
  for (size_t i = 0; i < fields->count; i++) {
    const struct column_name *known = read_heading(fields->at[i]).known;
    if (known && known->role == role && (!best || known < best)) {
      best = known;
      column = i;
    }
  }
  return column;
}

static bool has_number(const struct fields *fields) {
  for (size_t i = 0; i < fields->count; i++)
    if (text_is_number(fields->at[i]))
      return true;
  return false;
}

static bool has_unknown_column(const struct fields *fields, const struct table *table) {
  for (size_t i = 0; i < fields->count; i++) {
    struct heading heading = read_heading(fields->at[i]);
    bool is_known = heading.known || heading.is_time || fields->at[i].length == 0;
    for (size_t role = 0; role < ROLE_COUNT; role++)
      is_known |= table->column[role] == i;
    if (!is_known)
      return true;
  }
  return false;
}

static void find_columns(const struct fields *fields, const struct choices *choices,
                         struct table *table) {
  table->has_header = !has_number(fields);
  for (enum role role = 0; role < ROLE_COUNT; role++)
    table->column[role] = choices->of[role].start ? chosen_column(fields, choices->of[role])
                          : table->has_header     ? named_column(fields, role)
                                                  : NO_COLUMN;
}

static bool recognises_csv(const struct parser *parser, const struct fields *fields) {
  struct choices choices;
  struct table table;
  if (!read_choices(parser->options.columns, &choices))
    return false;
  find_columns(fields, &choices, &table);
  if (table.column[ROLE_OFFSET] == NO_COLUMN)
    return false;
  if (!table.has_header)
    return text_is_number(fields->at[table.column[ROLE_OFFSET]]);
  /* A title may hold a word such as "block", so one name among unknown ones is not enough. */
  return table.column[ROLE_LENGTH] != NO_COLUMN || table.column[ROLE_OP] != NO_COLUMN ||
         !has_unknown_column(fields, &table);
}

static struct heading heading_of(const struct table *table, const struct fields *fields,
                                 enum role role) {
  struct heading heading = {0};
  if (table->has_header && table->column[role] != NO_COLUMN)
    heading = read_heading(fields->at[table->column[role]]);
  return heading.known && heading.known->role == role ? heading
                                                      : (struct heading){.unit = UNIT_LIKELY_BYTES};
}

static enum line_kind check_columns(struct parser *parser, const struct fields *fields,
                                    const struct choices *choices) {
  const struct table *table = &parser->table;
  bool may_be_overlooked = table->has_header && has_unknown_column(fields, table);
  for (enum role role = 0; role < ROLE_COUNT; role++) {
    struct text choice = choices->of[role];
    if (table->column[role] != NO_COLUMN)
      continue;
    if (choice.start && !text_is(choice, "none"))
      return unclear_line(parser, "\"%s\" has no column \"%s\"; correct --columns",
                          text_excerpt(fields->line).text, text_excerpt(choice).text);
    if (role == ROLE_OFFSET || (!choice.start && role <= ROLE_OP && may_be_overlooked))
      return unclear_line(parser,
                          "no column of \"%s\" is known as the %s; give its name or number with "
                          "--columns %s=COLUMN%s",
                          text_excerpt(fields->line).text, role_names[role], role_names[role],
                          role == ROLE_OFFSET ? "" : ", where COLUMN may be none");
  }
  return LINE_REQUEST;
}

/* Returns the unit in bytes, or UNIT_UNKNOWN. */
static uint32_t settle_unit(const struct parser *parser, uint32_t given, uint32_t named,
                            struct unit_doubt *doubt) {
  if (given)
    return given;
  doubt->is_open = named == UNIT_LIKELY_BYTES;
  return doubt->is_open ? 1 : named == UNIT_BLOCK ? parser->options.block_size : named;
}

static enum line_kind begin_csv(struct parser *parser, const struct fields *fields) {
  struct table *table = &parser->table;
  struct choices choices;
  read_choices(parser->options.columns, &choices);
  find_columns(fields, &choices, table);
  if (fields->is_overfull)
    return unclear_line(parser, "a table has at most %d columns", MAX_FIELDS);
  if (check_columns(parser, fields, &choices) == LINE_UNCLEAR)
    return LINE_UNCLEAR;
  table->least_fields = fields->count;
  table->most_fields = fields->with_empty;
  table->offset_name_key = key_with_name(0, fields->at[table->column[ROLE_OFFSET]]);
  const struct column_name *op = heading_of(table, fields, ROLE_OP).known;
  table->read_op = (char)(parser->options.read_op || !op ? parser->options.read_op : op->read_op);

  parser->offset_unit =
      settle_unit(parser, parser->options.offset_unit, heading_of(table, fields, ROLE_OFFSET).unit,
                  &table->offset_doubt);
  parser->length_unit =
      settle_unit(parser, parser->options.length_unit, heading_of(table, fields, ROLE_LENGTH).unit,
                  &table->length_doubt);
  bool has_byte_offsets = parser->offset_unit == 1 && !table->offset_doubt.is_open;
  if (has_byte_offsets || table->column[ROLE_LENGTH] == NO_COLUMN)
    table->length_doubt.is_open = false;
  if (!parser->offset_unit || !parser->length_unit) {
    enum role role = parser->offset_unit ? ROLE_LENGTH : ROLE_OFFSET;
    return unclear_line(parser, "the column \"%s\" has no unit; add --%s-unit bytes|sectors|blocks",
                        text_excerpt(fields->at[table->column[role]]).text, role_names[role]);
  }
  return table->has_header ? LINE_BOOKKEEPING : LINE_REQUEST;
}

static void weigh(struct unit_doubt *doubt, uint64_t value, uint64_t line) {
  if (!doubt->is_open || value == 0)
    return;
  doubt->values++;
  if (value % SECTOR && doubt->unaligned++ == 0) {
    doubt->first_line = line;
    doubt->first_value = value;
  }
}

/* Disks move whole sectors, so a column of bytes holds mostly multiples of 512. Next to offsets in
 * sectors or blocks it holds nothing else. */
static bool finish_csv(struct parser *parser) {
  struct unit_doubt *offset = &parser->table.offset_doubt, *length = &parser->table.length_doubt;
  bool doubts_offset = offset->unaligned * 2 > offset->values;
  bool doubts_length = length->unaligned * 2 > (parser->offset_unit == 1 ? length->values : 0);
  if (!doubts_offset && !doubts_length) {
    offset->is_open = length->is_open = false;
    return true;
  }
  const struct unit_doubt *doubt = doubts_offset ? offset : length;
  const char *role = role_names[doubts_offset ? ROLE_OFFSET : ROLE_LENGTH];
  parser->line_number = doubt->first_line;
  unclear_line(parser,
               "the %s %" PRIu64 " is no multiple of 512, so its unit is unclear; add --%s-unit "
               "bytes|sectors|blocks%s",
               role, doubt->first_value, role,
               doubts_offset && doubts_length ? ", and --length-unit likewise" : "");
  return false;
}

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
  /* SCSI opcodes in hexadecimal. A spreadsheet respells those that look like decimal numbers. */
  struct text opcode = text_starts(op, "0x") ? text_after(op, 2) : op;
  record->is_write = text_is_any(opcode, "2a 8a aa 0a");
  if (record->is_write || text_is_any(opcode, "28 88 a8 08") ||
      (opcode.start == op.start && (code == 28 || code == 88)))
    return LINE_REQUEST;
  return text_is_any(opcode, "35 91 42") ? LINE_OTHER_OP : read_op(parser, op, record);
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
    kind = classify_op(fields->at[column[ROLE_OP]], &record->is_write);
    if (kind == LINE_BAD)
      kind = read_coded_op(parser, fields->at[column[ROLE_OP]], record);
  }
  if (kind == LINE_REQUEST)
    kind = read_disk(parser, fields, record);
  if (kind == LINE_REQUEST)
    kind = read_extent(
        parser, offset,
        column[ROLE_LENGTH] == NO_COLUMN ? text_of("1") : fields->at[column[ROLE_LENGTH]], record);
  if (kind != LINE_REQUEST)
    return kind;

  weigh(&table->offset_doubt, record->offset, parser->line_number);
  weigh(&table->length_doubt, record->length, parser->line_number);
  bool has_evidence =
      max_u64(table->offset_doubt.values, table->length_doubt.values) >= VALUES_THAT_SETTLE_A_UNIT;
  bool is_open = table->offset_doubt.is_open || table->length_doubt.is_open;
  return is_open && has_evidence && !finish_csv(parser) ? LINE_UNCLEAR : LINE_REQUEST;
}

const struct format format_csv = {.name = "csv",
                                  .offset_unit = 1,
                                  .length_unit = 1,
                                  .recognises = recognises_csv,
                                  .begin = begin_csv,
                                  .parse = parse_csv,
                                  .finish = finish_csv};
