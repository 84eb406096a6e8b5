/* The logs of fio and nbdkit. */
#include <string.h>

#include "tools/trace/format.h"

/* fio: [time] file action [offset length]. Version 3 has the time. A file's name may hold spaces,
 * so a line is read from its end. */

static bool recognises_fio(const struct parser *parser, const struct fields *fields) {
  (void)parser;
  return fields->count == 4 && text_is(fields->at[0], "fio") && text_is(fields->at[1], "version") &&
         text_is(fields->at[3], "iolog");
}

static enum line_kind begin_fio(struct parser *parser, const struct fields *fields) {
  if (!recognises_fio(parser, fields) || !text_is_any(fields->at[2], "2 3"))
    return unclear_line(parser, "expected \"fio version 2 iolog\" or version 3, not \"%s\"",
                        text_excerpt(fields->line).text);
  parser->has_timestamps = text_is(fields->at[2], "3");
  return LINE_BOOKKEEPING;
}

static enum line_kind parse_fio(struct parser *parser, const struct fields *fields,
                                struct record *record) {
  /* fio appends to a log that exists, header and all. */
  if (recognises_fio(parser, fields))
    return begin_fio(parser, fields);
  size_t name = parser->has_timestamps ? 1 : 0, count = fields->count;
  if (count >= name + 2 && text_is_any(fields->at[count - 1], "add open close"))
    return LINE_BOOKKEEPING;
  if (count < name + 4 || (parser->has_timestamps && !text_is_number(fields->at[0])))
    return bad_line(parser, "expected %sfile action offset length, not \"%s\"",
                    parser->has_timestamps ? "time " : "", text_excerpt(fields->line).text);
  if (text_is(fields->at[count - 3], "wait"))
    return LINE_BOOKKEEPING;
  enum line_kind kind = read_op(parser, fields->at[count - 3], record);
  if (kind != LINE_REQUEST)
    return kind;
  if (parser->has_timestamps)
    record->time = text_to_time(fields->at[0], IN_MICROSECONDS);
  record->disk_key = key_with_path(0, text_between(fields->at[name], fields->at[count - 4]));
  return read_extent(parser, fields->at[count - 2], fields->at[count - 1], record);
}

const struct format format_fio = {.name = "fio",
                                  .offset_unit = 1,
                                  .length_unit = 1,
                                  .recognises = recognises_fio,
                                  .begin = begin_fio,
                                  .parse = parse_fio};

/* nbdkit: date time [connection=N] Action key=value ... A reply's action starts with dots. */

static bool has_nbdkit_stamp(const struct fields *fields) {
  return fields->count >= 3 && text_is_time(fields->at[0]) && text_has(fields->at[0], '-') &&
         text_is_time(fields->at[1]) && text_has(fields->at[1], ':');
}

static bool recognises_nbdkit(const struct parser *parser, const struct fields *fields) {
  (void)parser;
  return has_nbdkit_stamp(fields) &&
         (text_starts(fields->at[2], "connection=") || text_starts(fields->at[2], "...") ||
          text_is_any(fields->at[2], "ready fork preconnect listexports"));
}

/* The index of the field that starts with `key`, or the count of fields. */
static size_t find_key(const struct fields *fields, const char *key) {
  size_t index = 0;
  while (index < fields->count && !text_starts(fields->at[index], key))
    index++;
  return index;
}

static struct text value_of(const struct fields *fields, const char *key) {
  size_t index = find_key(fields, key);
  return index < fields->count ? text_after(fields->at[index], strlen(key)) : text_of("");
}

/* The default export has the key 0. A connection whose Connect line is not in the log gets it too.
 */
static uint64_t export_key(const struct fields *fields) {
  size_t first = find_key(fields, "export="), end = find_key(fields, "tls=");
  if (first >= end)
    return 0;
  struct text name = text_between(value_of(fields, "export="), fields->at[end - 1]);
  return text_is(name, "\"\"") ? 0 : key_with_path(0, name);
}

/* Stores `key` when a connection starts, and looks it up for its requests. Nothing is stored until
 * a named export appears, to save memory. Returns false if memory is short. */
static bool track_export(struct parser *parser, uint64_t connection, bool connects, uint64_t *key) {
  if (*key == 0 && parser->exports.count == 0)
    return true;
  uint64_t *known = number_map_at(&parser->exports, connection % UINT64_MAX);
  if (!known)
    return false;
  if (connects)
    *known = *key;
  *key = *known;
  return true;
}

static unsigned two_digits(const char *text) {
  return (unsigned)(text[0] - '0') * 10 + (unsigned)(text[1] - '0');
}

/* Reads "2025-01-02" and "03:04:05.000001", which nbdkit writes in UTC. */
static uint64_t read_stamp(struct text date, struct text clock) {
  if (date.length != strlen("2025-01-02") || clock.length < strlen("03:04:05"))
    return NO_TIME;
  uint64_t seconds = text_to_time(text_after(clock, strlen("03:04:")), IN_SECONDS);
  /* With years that start in March, the leap day comes last and the months follow a formula. */
  uint64_t month = (two_digits(date.start + 5) + 9) % 12;
  uint64_t year = 4 + two_digits(date.start + 2) - month / 10;
  uint64_t days = year * 365 + year / 4 + (month * 153 + 2) / 5 + two_digits(date.start + 8);
  uint64_t minutes = (days * 24 + two_digits(clock.start)) * 60 + two_digits(clock.start + 3);
  return seconds == NO_TIME ? NO_TIME : minutes * 60 * 1000000000 + seconds;
}

static enum line_kind parse_nbdkit(struct parser *parser, const struct fields *fields,
                                   struct record *record) {
  if (!has_nbdkit_stamp(fields))
    return bad_line(parser, "\"%s\" is not a line of nbdkit's log",
                    text_excerpt(fields->line).text);
  if (!text_starts(fields->at[2], "connection="))
    return LINE_BOOKKEEPING;
  struct text action = fields->count > 3 ? fields->at[3] : text_of("");
  if (text_starts(action, "...") || text_is(action, "disconnect"))
    return LINE_BOOKKEEPING;
  if (text_is(action, "extents"))
    return LINE_OTHER_OP;

  uint64_t connection;
  if (!read_number(parser, value_of(fields, "connection="), "connection", &connection))
    return LINE_BAD;
  bool connects = text_is(action, "connect");
  record->disk_key = connects ? export_key(fields) : 0;
  if (!track_export(parser, connection, connects, &record->disk_key))
    return unclear_line(parser, "out of memory");
  if (connects)
    return LINE_BOOKKEEPING;
  enum line_kind kind = read_op(parser, action, record);
  if (kind != LINE_REQUEST)
    return kind;
  record->time = read_stamp(fields->at[0], fields->at[1]);
  record->is_fua = record->is_write && text_is(value_of(fields, "fua="), "1");
  return read_extent(parser, value_of(fields, "offset="), value_of(fields, "count="), record);
}

const struct format format_nbdkit = {.name = "nbdkit",
                                     .offset_unit = 1,
                                     .length_unit = 1,
                                     .recognises = recognises_nbdkit,
                                     .parse = parse_nbdkit};
