/* What the reader and the trace formats share. */
#pragma once

#include "tools/trace/number_map.h"
#include "tools/trace/text.h"
#include "tools/trace/trace.h"

#define SECTOR 512

/* What a line turned out to be. The reader counts every kind. */
enum line_kind {
  LINE_REQUEST,
  LINE_BLANK,
  LINE_COMMENT,
  LINE_TITLE,
  LINE_BOOKKEEPING, /* part of the format, but no request */
  LINE_OTHER_OP,    /* a flush, a trim or the like */
  LINE_EMPTY_REQUEST,
  LINE_BAD,    /* `problem` says why; --skip-bad-lines passes over it */
  LINE_UNCLEAR /* `problem` says why; a flag has to settle it */
};

/* A request in the trace's own units. */
struct record {
  uint64_t offset, length;
  uint64_t disk_key; /* equal for the same disk, and below UINT64_MAX */
  bool is_write;
};

enum role { ROLE_OFFSET, ROLE_LENGTH, ROLE_OP, ROLE_DISK, ROLE_HOST, ROLE_COUNT };

#define NO_COLUMN SIZE_MAX

/* Evidence against bytes, for a column whose name gives no unit. */
struct unit_doubt {
  bool is_open;
  uint64_t values, unaligned;
  uint64_t first_line, first_value; /* the first that is no multiple of a sector */
};

struct table {
  size_t column[ROLE_COUNT];
  size_t least_fields, most_fields;
  bool has_header;
  uint64_t offset_name_key;
  char read_op;
  struct unit_doubt offset_doubt, length_doubt;
};

struct parser {
  struct trace_options options;
  uint32_t offset_unit, length_unit; /* bytes */
  uint64_t line_number;
  struct error problem;

  struct table table;        /* csv */
  bool has_timestamps;       /* fio */
  struct number_map exports; /* nbdkit: a connection's disk key */
};

#define UNIT_BLOCK UINT32_MAX

struct format {
  const char *name;
  uint32_t offset_unit, length_unit; /* bytes, or UNIT_BLOCK */
  bool is_positional;                /* columns of numbers: any separator, and comments after */
  /* Whether a trace of this format can start with the line. */
  bool (*recognises)(const struct parser *parser, const struct fields *fields);
  /* Optional: takes the first line. Returns LINE_BOOKKEEPING for a header, LINE_REQUEST for a line
   * that `parse` should have, or LINE_UNCLEAR. */
  enum line_kind (*begin)(struct parser *parser, const struct fields *fields);
  enum line_kind (*parse)(struct parser *parser, const struct fields *fields,
                          struct record *record);
  /* Optional: false, with `problem` set, if the trace as a whole is unclear. */
  bool (*finish)(struct parser *parser);
};

extern const struct format format_spc, format_msr, format_disksim, format_lis, format_blocks;
extern const struct format format_blkparse, format_fio, format_nbdkit;
extern const struct format format_csv;

/* Each sets `problem`, with the line's number in front, and returns its kind. */
enum line_kind bad_line(struct parser *parser, const char *format, ...)
    __attribute__((format(printf, 2, 3)));
enum line_kind unclear_line(struct parser *parser, const char *format, ...)
    __attribute__((format(printf, 2, 3)));

/* False, with `problem` set, unless the field is a number. `what` names the field. */
bool read_number(struct parser *parser, struct text field, const char *what, uint64_t *value);
/* Reads the offset and the length: LINE_REQUEST or LINE_BAD. */
enum line_kind read_extent(struct parser *parser, struct text offset, struct text length,
                           struct record *record);
/* LINE_REQUEST for a word that means read or write, LINE_OTHER_OP, or LINE_BAD. */
enum line_kind classify_op(struct text op, bool *is_write);
/* The same, with `problem` set. */
enum line_kind read_op(struct parser *parser, struct text op, struct record *record);

/* Folds one more part of a disk's name into its key, which starts at 0. */
uint64_t key_with_name(uint64_t key, struct text name);
/* The same where letter case and a number's spelling matter. */
uint64_t key_with_path(uint64_t key, struct text path);
