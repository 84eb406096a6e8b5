#include "tools/trace/format.h"

#include <inttypes.h>
#include <stdarg.h>
#include <stdio.h>
#include <string.h>

__attribute__((format(printf, 2, 0))) static void
set_problem(struct parser *parser, const char *format, va_list arguments) {
  char *text = parser->problem.text;
  int used = snprintf(text, sizeof parser->problem.text, "line %" PRIu64 ": ", parser->line_number);
  vsnprintf(text + used, sizeof parser->problem.text - (size_t)used, format, arguments);
}

enum line_kind bad_line(struct parser *parser, const char *format, ...) {
  va_list arguments;
  va_start(arguments, format);
  set_problem(parser, format, arguments);
  va_end(arguments);
  return LINE_BAD;
}

enum line_kind unclear_line(struct parser *parser, const char *format, ...) {
  va_list arguments;
  va_start(arguments, format);
  set_problem(parser, format, arguments);
  va_end(arguments);
  return LINE_UNCLEAR;
}

enum line_kind bad_shape(struct parser *parser, const struct fields *fields, const char *shape) {
  return bad_line(parser, "expected %s, not \"%s\"", shape, text_excerpt(fields->line).text);
}

bool read_number(struct parser *parser, struct text field, const char *what, uint64_t *value) {
  const char *fault = text_to_number(field, value);
  if (fault)
    bad_line(parser, "the %s \"%s\" %s", what, text_excerpt(field).text, fault);
  return !fault;
}

enum line_kind read_extent(struct parser *parser, struct text offset, struct text length,
                           struct record *record) {
  if (!text_to_number(offset, &record->offset) && !text_to_number(length, &record->length))
    return LINE_REQUEST;
  if (read_number(parser, offset, "offset", &record->offset))
    read_number(parser, length, "length", &record->length);
  /* Rounding hits all the large numbers, so skipping those lines would leave a different load. */
  return text_is_rounded(offset) || text_is_rounded(length) ? LINE_UNCLEAR : LINE_BAD;
}

/* The kernel's RWBS letters are an optional F for a flush, the operation, then modifiers, among
 * which F means FUA. */
static enum line_kind classify_rwbs(struct text op, struct record *record) {
  bool flushes = op.length > 0 && lower(op.start[0]) == 'f', is_fua = false;
  if (flushes && op.length > 1)
    op = text_after(op, 1);
  /* Recent kernels write WZ for zeroing, and ZR and the like for commands to a zone. */
  if (text_starts(op, "wz") ||
      (text_starts(op, "z") && text_is_any(op, "za zas zr zrs zra zras zo zos zc zcs zf zfs")))
    return LINE_OTHER_OP;
  if (op.length == 0 || !strchr("rwdnf", lower(op.start[0])))
    return LINE_BAD;
  for (size_t i = 1; i < op.length; i++) {
    if (!strchr("fabsmeu", lower(op.start[i])))
      return LINE_BAD;
    is_fua |= lower(op.start[i]) == 'f';
  }
  record->flushes = flushes;
  record->is_write = lower(op.start[0]) == 'w';
  record->is_fua = is_fua && record->is_write;
  return record->is_write || lower(op.start[0]) == 'r' ? LINE_REQUEST : LINE_OTHER_OP;
}

enum line_kind classify_op(struct text op, struct record *record) {
  if (text_is(op, "r") || text_is(op, "w") || text_is(op, "read") || text_is(op, "write")) {
    record->is_write = lower(op.start[0]) == 'w';
    return LINE_REQUEST;
  }
  enum line_kind kind = classify_rwbs(op, record);
  if (kind != LINE_BAD)
    return kind;
  record->is_write = text_is_any(op, "wr diskwrite");
  if (record->is_write || text_is_any(op, "rd diskread"))
    return LINE_REQUEST;
  record->flushes = text_is_any(op, "flush sync datasync");
  return record->flushes || text_is_any(op, "sync_file_range trim discard unmap zero cache")
             ? LINE_OTHER_OP
             : LINE_BAD;
}

enum line_kind read_op(struct parser *parser, struct text op, struct record *record) {
  enum line_kind kind = classify_op(op, record);
  if (kind == LINE_BAD)
    bad_line(parser, "the operation \"%s\" is neither a read nor a write", text_excerpt(op).text);
  return kind;
}

enum line_kind read_request(struct parser *parser, struct text op, struct text offset,
                            struct text length, struct record *record) {
  enum line_kind kind = read_op(parser, op, record);
  return kind == LINE_REQUEST ? read_extent(parser, offset, length, record) : kind;
}

bool is_op(struct text text) {
  return classify_op(text, &(struct record){0}) != LINE_BAD;
}

bool are_numbers(const struct fields *fields, size_t first, size_t last) {
  for (size_t i = first; i <= last; i++)
    if (!text_is_number(fields->at[i]))
      return false;
  return true;
}

bool is_device_number(struct text text) {
  size_t commas = 0;
  for (size_t i = 0; i < text.length; i++) {
    if (text.start[i] != ',' && !is_digit(text.start[i]))
      return false;
    commas += text.start[i] == ',';
  }
  return commas == 1 && text.length >= 3;
}

static uint64_t key_with_number(uint64_t key, uint64_t number) {
  key = (key + number + 1) * UINT64_C(0x9e3779b97f4a7c15);
  key = (key ^ (key >> 32)) * UINT64_C(0xbf58476d1ce4e5b9);
  return (key ^ (key >> 29)) >> 1;
}

uint64_t key_with_name(uint64_t key, struct text name) {
  uint64_t number;
  /* "8,0" is a device's major and minor, not the number 8. */
  if (!text_has(name, ',') && !text_to_number(name, &number))
    return key_with_number(key_with_number(key, 0), number);
  for (size_t i = 0; i < name.length; i++)
    key = key_with_number(key, (unsigned char)lower(name.start[i]));
  return key;
}

uint64_t key_with_path(uint64_t key, struct text path) {
  for (size_t i = 0; i < path.length; i++)
    key = key_with_number(key, (unsigned char)path.start[i]);
  return key;
}
