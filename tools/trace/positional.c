/* The formats that have fixed columns and no header. */
#include "tools/trace/format.h"

static bool is_between(struct text field, uint64_t least, uint64_t most) {
  uint64_t value;
  return !text_to_number(field, &value) && value >= least && value <= most;
}

/* Whether the field is a Unix time between 2014 and 2096. */
static bool is_recent(struct text field, enum time_scale scale) {
  uint64_t seconds = text_to_time(field, scale) / 1000000000;
  return seconds >= 1400000000 && seconds < 4000000000;
}

static bool read_disk_number(struct parser *parser, struct text field, struct record *record) {
  if (!read_number(parser, field, "disk", &record->disk_key))
    return false;
  record->disk_key %= UINT64_MAX;
  return true;
}

/* The SPC format allows further columns of any kind. */
static bool has_spc_shape(const struct fields *fields) {
  return fields->count == 4 || (fields->count > 4 && text_is_time(fields->at[4]));
}

static bool recognises_spc(const struct parser *parser, const struct fields *fields) {
  (void)parser;
  return fields->count > 4 && has_spc_shape(fields) && are_numbers(fields, 0, 2) &&
         is_op(fields->at[3]);
}

static enum line_kind parse_spc(struct parser *parser, const struct fields *fields,
                                struct record *record) {
  if (fields->count > 4)
    record->time = text_to_time(fields->at[4], IN_SECONDS);
  if (record->time == NO_TIME && !has_spc_shape(fields))
    return bad_shape(parser, fields, "unit,sector,bytes,r|w,seconds");
  if (!read_disk_number(parser, fields->at[0], record))
    return LINE_BAD;
  return read_request(parser, fields->at[3], fields->at[1], fields->at[2], record);
}

const struct format format_spc = {.name = "spc",
                                  .offset_unit = SECTOR,
                                  .length_unit = 1,
                                  .layout = LAYOUT_NUMBERS,
                                  .recognises = recognises_spc,
                                  .parse = parse_spc};

static bool has_msr_shape(const struct fields *fields) {
  return fields->with_empty >= 7 && fields->count >= 6 && fields->count <= 7;
}

static bool recognises_msr(const struct parser *parser, const struct fields *fields) {
  (void)parser;
  return has_msr_shape(fields) && text_is_time(fields->at[0]) && !text_is_number(fields->at[1]) &&
         text_is_number(fields->at[2]) && is_op(fields->at[3]) && are_numbers(fields, 4, 5);
}

static enum line_kind parse_msr(struct parser *parser, const struct fields *fields,
                                struct record *record) {
  if (!has_msr_shape(fields) || fields->at[1].length == 0)
    return bad_shape(parser, fields, "time,host,disk,Read|Write,offset,bytes,response");
  if (!read_disk_number(parser, fields->at[2], record))
    return LINE_BAD;
  record->time = text_to_time(fields->at[0], IN_WINDOWS_TICKS);
  record->disk_key = key_with_name(key_with_name(0, fields->at[1]), fields->at[2]);
  return read_request(parser, fields->at[3], fields->at[4], fields->at[5], record);
}

const struct format format_msr = {.name = "msr",
                                  .offset_unit = 1,
                                  .length_unit = 1,
                                  .layout = LAYOUT_NUMBERS,
                                  .recognises = recognises_msr,
                                  .parse = parse_msr};

/* Many tables have columns like Alibaba's and Tencent's, so each is known by its kind of time. */
static bool recognises_alibaba(const struct parser *parser, const struct fields *fields) {
  (void)parser;
  return fields->count == 5 && text_is_number(fields->at[0]) && is_op(fields->at[1]) &&
         are_numbers(fields, 2, 3) && is_recent(fields->at[4], IN_MICROSECONDS);
}

static enum line_kind parse_alibaba(struct parser *parser, const struct fields *fields,
                                    struct record *record) {
  if (fields->count != 5)
    return bad_shape(parser, fields, "disk,R|W,offset,bytes,microseconds");
  if (!read_disk_number(parser, fields->at[0], record))
    return LINE_BAD;
  record->time = text_to_time(fields->at[4], IN_MICROSECONDS);
  return read_request(parser, fields->at[1], fields->at[2], fields->at[3], record);
}

const struct format format_alibaba = {.name = "alibaba",
                                      .offset_unit = 1,
                                      .length_unit = 1,
                                      .layout = LAYOUT_NUMBERS,
                                      .recognises = recognises_alibaba,
                                      .parse = parse_alibaba};

static bool has_tencent_shape(const struct fields *fields) {
  return fields->count == 5 && is_between(fields->at[3], 0, 1);
}

/* A DiskSim request of one sector has the same shape, with its offset where the length is here. */
static bool recognises_tencent(const struct parser *parser, const struct fields *fields) {
  (void)parser;
  return has_tencent_shape(fields) && is_recent(fields->at[0], IN_SECONDS) &&
         are_numbers(fields, 0, 4) && is_between(fields->at[2], 0, 32 * MIB / SECTOR);
}

static enum line_kind parse_tencent(struct parser *parser, const struct fields *fields,
                                    struct record *record) {
  if (!has_tencent_shape(fields))
    return bad_shape(parser, fields, "seconds,sector,sectors,0|1,volume");
  if (!read_disk_number(parser, fields->at[4], record))
    return LINE_BAD;
  record->time = text_to_time(fields->at[0], IN_SECONDS);
  record->is_write = is_between(fields->at[3], 1, 1);
  return read_extent(parser, fields->at[1], fields->at[2], record);
}

const struct format format_tencent = {.name = "tencent",
                                      .offset_unit = SECTOR,
                                      .length_unit = SECTOR,
                                      .layout = LAYOUT_NUMBERS,
                                      .recognises = recognises_tencent,
                                      .parse = parse_tencent};

/* DiskSim counts in sectors. LinnOS and its successors use the same columns for bytes. */
static bool recognises_disksim(const struct parser *parser, const struct fields *fields) {
  (void)parser;
  return fields->count == 5 && text_is_time(fields->at[0]) &&
         is_between(fields->at[1], 0, TRACE_MAX_DISKS - 1) && are_numbers(fields, 2, 3) &&
         is_between(fields->at[4], 0, 9);
}

static enum line_kind parse_disksim(struct parser *parser, const struct fields *fields,
                                    struct record *record) {
  uint64_t flags;
  record->time = text_to_time(fields->at[0], IN_MILLISECONDS);
  if (fields->count != 5 || (record->time == NO_TIME && !text_is_time(fields->at[0])))
    return bad_shape(parser, fields, "time device sector sectors flags");
  if (!read_disk_number(parser, fields->at[1], record) ||
      !read_number(parser, fields->at[4], "flags field", &flags))
    return LINE_BAD;
  /* DiskSim's milliseconds have a fraction. Other simulators put whole nanoseconds here. */
  if (!text_has(fields->at[0], '.') && !text_has(fields->at[0], ','))
    record->time = NO_TIME;
  record->is_write = !(flags & 1);
  return read_extent(parser, fields->at[2], fields->at[3], record);
}

const struct format format_disksim = {.name = "disksim",
                                      .offset_unit = UNIT_SECTORS_OR_BYTES,
                                      .length_unit = UNIT_SECTORS_OR_BYTES,
                                      .layout = LAYOUT_NUMBERS,
                                      .recognises = recognises_disksim,
                                      .parse = parse_disksim};

/* DiskMon's time may be a time of day that ends in AM or PM, so a line is read from its end. */
static bool has_diskmon_shape(const struct fields *fields) {
  return (fields->count == 7 || (fields->count == 8 && text_is_any(fields->at[2], "am pm"))) &&
         text_is_time(fields->at[1]) && text_is_time(fields->at[fields->count - 5]);
}

static bool recognises_diskmon(const struct parser *parser, const struct fields *fields) {
  (void)parser;
  size_t count = fields->count;
  return has_diskmon_shape(fields) && text_is_number(fields->at[0]) &&
         text_is_number(fields->at[count - 4]) &&
         text_is_any(fields->at[count - 3], "read write") &&
         are_numbers(fields, count - 2, count - 1);
}

static enum line_kind parse_diskmon(struct parser *parser, const struct fields *fields,
                                    struct record *record) {
  if (!has_diskmon_shape(fields))
    return bad_shape(parser, fields, "number time duration disk Read|Write sector sectors");
  const struct text *end = fields->at + fields->count;
  if (!read_disk_number(parser, end[-4], record))
    return LINE_BAD;
  record->time = text_to_time(fields->at[1], IN_SECONDS);
  return read_request(parser, end[-3], end[-2], end[-1], record);
}

const struct format format_diskmon = {.name = "diskmon",
                                      .offset_unit = SECTOR,
                                      .length_unit = SECTOR,
                                      .layout = LAYOUT_NUMBERS,
                                      .recognises = recognises_diskmon,
                                      .parse = parse_diskmon};

/* A process's name may hold spaces, so a line of FIU's is read from its end. */
static bool has_fiu_shape(const struct fields *fields) {
  return fields->count >= 9 && are_numbers(fields, 0, 1) &&
         are_numbers(fields, fields->count - 3, fields->count - 2);
}

static bool recognises_fiu(const struct parser *parser, const struct fields *fields) {
  (void)parser;
  size_t count = fields->count;
  return has_fiu_shape(fields) && are_numbers(fields, count - 6, count - 5) &&
         text_is_any(fields->at[count - 4], "r w");
}

static enum line_kind parse_fiu(struct parser *parser, const struct fields *fields,
                                struct record *record) {
  if (!has_fiu_shape(fields))
    return bad_shape(parser, fields, "time pid process sector sectors R|W major minor hash");
  const struct text *end = fields->at + fields->count;
  record->time = text_to_time(fields->at[0], IN_NANOSECONDS);
  record->disk_key = key_with_name(key_with_name(0, end[-3]), end[-2]);
  return read_request(parser, end[-4], end[-6], end[-5], record);
}

const struct format format_fiu = {.name = "fiu",
                                  .offset_unit = SECTOR,
                                  .length_unit = SECTOR,
                                  .layout = LAYOUT_COLUMNS,
                                  .recognises = recognises_fiu,
                                  .parse = parse_fiu};

static bool recognises_lis(const struct parser *parser, const struct fields *fields) {
  (void)parser;
  return fields->count == 4 && are_numbers(fields, 0, 3) && is_between(fields->at[2], 0, 0);
}

static enum line_kind parse_lis(struct parser *parser, const struct fields *fields,
                                struct record *record) {
  if (fields->count != 4 || !are_numbers(fields, 2, 3))
    return bad_shape(parser, fields, "sector sectors 0 sequence");
  return read_extent(parser, fields->at[0], fields->at[1], record);
}

const struct format format_lis = {.name = "lis",
                                  .offset_unit = UNIT_SECTORS_OR_BYTES,
                                  .length_unit = UNIT_SECTORS_OR_BYTES,
                                  .layout = LAYOUT_NUMBERS,
                                  .recognises = recognises_lis,
                                  .parse = parse_lis};

/* "1,0" may be two columns, so it is not taken for the number 1. */
static bool has_blocks_shape(const struct fields *fields) {
  return fields->count == 1 && !text_has(fields->at[0], ',');
}

static bool recognises_blocks(const struct parser *parser, const struct fields *fields) {
  (void)parser;
  return has_blocks_shape(fields) && text_is_number(fields->at[0]);
}

static enum line_kind parse_blocks(struct parser *parser, const struct fields *fields,
                                   struct record *record) {
  if (!has_blocks_shape(fields))
    return bad_shape(parser, fields, "one block number");
  return read_extent(parser, fields->at[0], text_of("1"), record);
}

const struct format format_blocks = {.name = "blocks",
                                     .offset_unit = UNIT_BLOCK,
                                     .length_unit = UNIT_NO_LENGTH,
                                     .layout = LAYOUT_NUMBERS,
                                     .recognises = recognises_blocks,
                                     .parse = parse_blocks};
