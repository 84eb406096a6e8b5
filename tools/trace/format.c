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

bool read_number(struct parser *parser, struct text field, const char *what, uint64_t *value) {
  const char *fault = text_to_number(field, value);
  if (fault)
    bad_line(parser, "the %s \"%s\" %s", what, text_excerpt(field).text, fault);
  return !fault;
}

enum line_kind read_extent(struct parser *parser, struct text offset, struct text length,
                           struct record *record) {
  bool is_read = read_number(parser, offset, "offset", &record->offset) &&
                 read_number(parser, length, "length", &record->length);
  return is_read ? LINE_REQUEST : LINE_BAD;
}

/* The kernel's RWBS letters: an optional flush, the operation, then modifiers. */
static enum line_kind classify_rwbs(struct text op, bool *is_write) {
  if (op.length > 1 && lower(op.start[0]) == 'f')
    op = text_after(op, 1);
  if (op.length == 0 || !strchr("rwdnf", lower(op.start[0])))
    return LINE_BAD;
  for (size_t i = 1; i < op.length; i++)
    if (!strchr("fabsmeu", lower(op.start[i])))
      return LINE_BAD;
  *is_write = lower(op.start[0]) == 'w';
  return *is_write || lower(op.start[0]) == 'r' ? LINE_REQUEST : LINE_OTHER_OP;
}

enum line_kind classify_op(struct text op, bool *is_write) {
  if (op.length == 1 && (lower(op.start[0]) == 'r' || lower(op.start[0]) == 'w')) {
    *is_write = lower(op.start[0]) == 'w';
    return LINE_REQUEST;
  }
  enum line_kind kind = classify_rwbs(op, is_write);
  if (kind != LINE_BAD)
    return kind;
  *is_write = text_is_any(op, "write wr diskwrite");
  if (*is_write || text_is_any(op, "read rd diskread"))
    return LINE_REQUEST;
  return text_is_any(op, "flush sync datasync sync_file_range trim discard unmap zero cache")
             ? LINE_OTHER_OP
             : LINE_BAD;
}

enum line_kind read_op(struct parser *parser, struct text op, struct record *record) {
  enum line_kind kind = classify_op(op, &record->is_write);
  if (kind == LINE_BAD)
    bad_line(parser, "the operation \"%s\" is neither a read nor a write", text_excerpt(op).text);
  return kind;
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
