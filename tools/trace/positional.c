/* The formats that have fixed columns and no header. */
#include "tools/trace/format.h"

static enum line_kind bad_shape(struct parser *parser, const struct fields *fields,
                                const char *shape) {
  return bad_line(parser, "expected %s, not \"%s\"", shape, text_excerpt(fields->line).text);
}

static bool is_op(struct text text) {
  bool is_write;
  return classify_op(text, &is_write) != LINE_BAD;
}

static bool are_numbers(const struct fields *fields, size_t first, size_t last) {
  for (size_t i = first; i <= last; i++)
    if (!text_is_number(fields->at[i]))
      return false;
  return true;
}

static enum line_kind read_request(struct parser *parser, struct text op, struct text offset,
                                   struct text length, struct record *record) {
  enum line_kind kind = read_op(parser, op, record);
  return kind == LINE_REQUEST ? read_extent(parser, offset, length, record) : kind;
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
  if (!has_spc_shape(fields))
    return bad_shape(parser, fields, "unit,sector,bytes,r|w,seconds");
  if (!read_disk_number(parser, fields->at[0], record))
    return LINE_BAD;
  return read_request(parser, fields->at[3], fields->at[1], fields->at[2], record);
}

const struct format format_spc = {.name = "spc",
                                  .offset_unit = SECTOR,
                                  .length_unit = 1,
                                  .is_positional = true,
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
  record->disk_key = key_with_name(key_with_name(0, fields->at[1]), fields->at[2]);
  return read_request(parser, fields->at[3], fields->at[4], fields->at[5], record);
}

const struct format format_msr = {.name = "msr",
                                  .offset_unit = 1,
                                  .length_unit = 1,
                                  .is_positional = true,
                                  .recognises = recognises_msr,
                                  .parse = parse_msr};

static bool recognises_disksim(const struct parser *parser, const struct fields *fields) {
  (void)parser;
  uint64_t device, flags;
  return fields->count == 5 && text_is_time(fields->at[0]) &&
         !text_to_number(fields->at[1], &device) && device < TRACE_MAX_DISKS &&
         are_numbers(fields, 2, 3) && !text_to_number(fields->at[4], &flags) && flags < 10;
}

static enum line_kind parse_disksim(struct parser *parser, const struct fields *fields,
                                    struct record *record) {
  uint64_t flags;
  if (fields->count != 5 || !text_is_time(fields->at[0]))
    return bad_shape(parser, fields, "time device sector sectors flags");
  if (!read_disk_number(parser, fields->at[1], record) ||
      !read_number(parser, fields->at[4], "flags field", &flags))
    return LINE_BAD;
  record->is_write = !(flags & 1);
  return read_extent(parser, fields->at[2], fields->at[3], record);
}

const struct format format_disksim = {.name = "disksim",
                                      .offset_unit = SECTOR,
                                      .length_unit = SECTOR,
                                      .is_positional = true,
                                      .recognises = recognises_disksim,
                                      .parse = parse_disksim};

static bool recognises_lis(const struct parser *parser, const struct fields *fields) {
  (void)parser;
  uint64_t unused;
  return fields->count == 4 && are_numbers(fields, 0, 3) &&
         !text_to_number(fields->at[2], &unused) && unused == 0;
}

static enum line_kind parse_lis(struct parser *parser, const struct fields *fields,
                                struct record *record) {
  if (fields->count != 4 || !are_numbers(fields, 2, 3))
    return bad_shape(parser, fields, "sector sectors 0 sequence");
  return read_extent(parser, fields->at[0], fields->at[1], record);
}

const struct format format_lis = {.name = "lis",
                                  .offset_unit = SECTOR,
                                  .length_unit = SECTOR,
                                  .is_positional = true,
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
  record->length = 1;
  return read_number(parser, fields->at[0], "block", &record->offset) ? LINE_REQUEST : LINE_BAD;
}

const struct format format_blocks = {.name = "blocks",
                                     .offset_unit = UNIT_BLOCK,
                                     .length_unit = 1,
                                     .is_positional = true,
                                     .recognises = recognises_blocks,
                                     .parse = parse_blocks};
