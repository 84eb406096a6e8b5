#include "tools/trace/columns.h"

const char *const role_names[ROLE_COUNT] = {"offset", "length", "op", "disk", "host"};

/* Column names in lower case without punctuation. For each role, an earlier row wins. */
static const struct column_name {
  const char *names;
  enum role role;
  uint32_t unit;
  char read_op;
} column_names[] = {
    {"byteoffset offsetbytes minoffset", ROLE_OFFSET, 1, 0},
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
    {"disks diskno diskname devicename devicenumber devname devid drive vol volid nsid minor",
     ROLE_DISK, 0, 0},
    {"host hostname", ROLE_HOST, 0, 0},
    {"major", ROLE_HOST, 0, 0},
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

/* What a cell of the header means. */
struct heading {
  const struct column_name *known; /* NULL for an unknown name */
  uint32_t unit;
  bool is_time;
};

#define MAX_NAME 48

/* Copies the cell's letters and digits to `letters`. */
static struct text plain_name(struct text cell, char letters[MAX_NAME]) {
  struct text name = {letters, 0};
  for (size_t i = 0; i < cell.length && name.length < MAX_NAME; i++)
    if (is_letter(cell.start[i]) || is_digit(cell.start[i]))
      letters[name.length++] = cell.start[i];
  return name;
}

size_t column_called(const struct fields *header, const char *name) {
  char letters[MAX_NAME];
  for (size_t i = 0; i < header->count; i++)
    if (text_is(plain_name(header->at[i], letters), name))
      return i;
  return NO_COLUMN;
}

static struct heading read_heading(struct text cell) {
  char letters[MAX_NAME];
  struct text name = plain_name(cell, letters);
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

/* Whether the cell names the time of a request together with its unit, as "Time (ms)" does. */
static bool read_time_heading(struct text cell, enum time_scale *scale) {
  static const struct {
    const char *names;
    enum time_scale scale;
  } units[] = {{"s sec secs seconds", IN_SECONDS},
               {"ms msec", IN_MILLISECONDS},
               {"us usec \xc2\xb5s \xce\xbcs \xb5s", IN_MICROSECONDS},
               {"ns nsec", IN_NANOSECONDS}};
  static const char punctuation[] = " _-([])";
  while (cell.length > 0 && strchr(punctuation, cell.start[cell.length - 1]))
    cell.length--;
  size_t start = cell.length;
  while (start > 0 && !strchr(punctuation, cell.start[start - 1]))
    start--;
  char letters[MAX_NAME];
  struct text name = plain_name((struct text){cell.start, start}, letters);
  if (!text_is_any(name, "time timestamp ts inittime starttime issuetime arrivaltime"))
    return false;
  for (size_t i = 0; i < COUNT_OF(units); i++)
    if (text_is_any(text_after(cell, start), units[i].names)) {
      *scale = units[i].scale;
      return true;
    }
  return false;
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

static bool has_role(const struct table *table, size_t column) {
  for (size_t role = 0; role < ROLE_COUNT; role++)
    if (table->column[role] == column)
      return true;
  return false;
}

static bool is_unknown(const struct fields *fields, const struct table *table, size_t column) {
  struct heading heading = read_heading(fields->at[column]);
  return !heading.known && !heading.is_time && fields->at[column].length > 0 &&
         !has_role(table, column);
}

static bool has_unknown_column(const struct fields *fields, const struct table *table) {
  for (size_t i = 0; i < fields->count; i++)
    if (is_unknown(fields, table, i))
      return true;
  return false;
}

/* A column that is not read may still tell disks apart if it has a disk's name, or if its meaning
 * is unknown and no other column names the disk. */
static size_t find_possible_disk(const struct fields *fields, const struct table *table) {
  for (size_t i = 0; i < fields->count; i++) {
    const struct column_name *known = read_heading(fields->at[i]).known;
    if (known ? known->role == ROLE_DISK && !has_role(table, i)
              : table->column[ROLE_DISK] == NO_COLUMN && is_unknown(fields, table, i))
      return i;
  }
  return NO_COLUMN;
}

static size_t find_time(const struct fields *fields, enum time_scale *scale) {
  for (size_t i = 0; i < fields->count; i++)
    if (read_time_heading(fields->at[i], scale))
      return i;
  return NO_COLUMN;
}

static void find_columns(const struct fields *fields, const struct choices *choices,
                         struct table *table) {
  table->has_header = !has_number(fields);
  for (enum role role = 0; role < ROLE_COUNT; role++)
    table->column[role] = choices->of[role].start ? chosen_column(fields, choices->of[role])
                          : table->has_header     ? named_column(fields, role)
                                                  : NO_COLUMN;
}

bool recognises_table(const struct parser *parser, const struct fields *fields) {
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

static enum line_kind read_units(struct parser *parser, const struct fields *fields) {
  const struct table *table = &parser->table;
  parser->offset_unit = heading_of(table, fields, ROLE_OFFSET).unit;
  parser->length_unit = table->column[ROLE_LENGTH] == NO_COLUMN
                            ? UNIT_NO_LENGTH
                            : heading_of(table, fields, ROLE_LENGTH).unit;
  bool has_offset_unit = parser->offset_unit || parser->options.offset_unit;
  if (has_offset_unit && (parser->length_unit || parser->options.length_unit))
    return table->has_header ? LINE_BOOKKEEPING : LINE_REQUEST;
  enum role role = has_offset_unit ? ROLE_LENGTH : ROLE_OFFSET;
  return unclear_line(parser, "the column \"%s\" has no unit; add --%s-unit bytes|sectors|blocks",
                      text_excerpt(fields->at[table->column[role]]).text, role_names[role]);
}

enum line_kind begin_table(struct parser *parser, const struct fields *fields) {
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
  table->time_column = find_time(fields, &table->time_scale);
  table->possible_disk_column =
      choices.of[ROLE_DISK].start ? NO_COLUMN : find_possible_disk(fields, table);
  return read_units(parser, fields);
}
