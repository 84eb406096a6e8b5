/* What the reader and the trace formats share. */
#pragma once

#include "tools/trace/number.h"
#include "tools/trace/number_map.h"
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
  LINE_LOSS,   /* the tracing tool says that it dropped events */
  LINE_BAD,    /* `problem` says why; --skip-bad-lines passes over it */
  LINE_UNCLEAR /* `problem` says why; it stops the reader whatever the flags */
};

/* A request in the trace's own units. */
struct record {
  uint64_t offset, length;
  uint64_t disk_key; /* equal for the same disk, and below UINT64_MAX */
  uint64_t time;     /* nanoseconds from any start, or NO_TIME */
  bool is_write, is_fua;
  bool flushes; /* The line is a flush, or a request that starts with one. */
};

/* A unit is a number of bytes, or one of these. */
#define UNIT_UNKNOWN 0
#define UNIT_BLOCK UINT32_MAX                  /* --block-size */
#define UNIT_LIKELY_BYTES (UINT32_MAX - 1)     /* bytes, if the values bear that out */
#define UNIT_SECTORS_OR_BYTES (UINT32_MAX - 2) /* whichever the values show */
#define UNIT_NO_LENGTH (UINT32_MAX - 3)        /* every request is one block */

enum role { ROLE_OFFSET, ROLE_LENGTH, ROLE_OP, ROLE_DISK, ROLE_HOST, ROLE_COUNT };

#define NO_COLUMN SIZE_MAX

struct table {
  size_t column[ROLE_COUNT];
  size_t time_column, count_column;
  size_t possible_disk_column; /* one that is not read, though it may tell disks apart */
  enum time_scale time_scale;
  size_t least_fields, most_fields;
  bool has_header;
  bool groups_digits; /* 8.192 and 8,192 are known to mean 8192. */
  uint64_t offset_name_key;
  char read_op;
};

struct parser {
  struct trace_options options;
  uint32_t offset_unit, length_unit; /* as the format or the header has them */
  uint64_t line_number;
  struct error problem;

  char stage;                /* kernel traces: the stage that is counted, or 0 before the first */
  struct table table;        /* tables */
  bool has_timestamps;       /* fio */
  struct number_map exports; /* nbdkit: a connection's disk key */
};

enum layout {
  LAYOUT_WORDS,   /* Spaces separate the fields. */
  LAYOUT_COLUMNS, /* Any separator does, since the file may have been through a spreadsheet. */
  LAYOUT_NUMBERS, /* As columns, but no field is free text, so a # starts a comment anywhere. */
  LAYOUT_TABLE    /* As columns, and a quoted cell may hold line breaks. */
};

struct format {
  const char *name;
  enum layout layout;
  uint32_t offset_unit, length_unit;
  bool has_stages; /* A request appears once for each stage that it passes in the kernel. */
  /* Whether a trace of this format can start with the line. */
  bool (*recognises)(const struct parser *parser, const struct fields *fields);
  /* Optional: takes the first line. Returns LINE_BOOKKEEPING for a header, LINE_REQUEST for a line
   * that `parse` should have, or LINE_UNCLEAR. */
  enum line_kind (*begin)(struct parser *parser, const struct fields *fields);
  enum line_kind (*parse)(struct parser *parser, const struct fields *fields,
                          struct record *record);
  /* Optional: logs what the format had to assume. */
  void (*log_notes)(const struct parser *parser, const struct logger *logger);
};

/* positional.c */
extern const struct format format_spc, format_msr, format_alibaba, format_tencent, format_disksim,
    format_diskmon, format_fiu, format_lis, format_blocks;
/* kernel.c */
extern const struct format format_blkparse, format_ftrace, format_perf;
/* snoop.c */
extern const struct format format_iosnoop, format_biosnoop;
/* logs.c */
extern const struct format format_fio, format_nbdkit;
/* csv.c */
extern const struct format format_csv, format_wpa;

/* Each sets `problem`, with the line's number in front, and returns its kind. */
enum line_kind bad_line(struct parser *parser, const char *format, ...)
    __attribute__((format(printf, 2, 3)));
enum line_kind unclear_line(struct parser *parser, const char *format, ...)
    __attribute__((format(printf, 2, 3)));

/* A bad line whose problem is that it lacks the form `shape`. */
enum line_kind bad_shape(struct parser *parser, const struct fields *fields, const char *shape);

/* False, with `problem` set, unless the field is a number. `what` names the field. */
bool read_number(struct parser *parser, struct text field, const char *what, uint64_t *value);
/* Reads the offset and the length. Returns LINE_REQUEST, or a failure with `problem` set. */
enum line_kind read_extent(struct parser *parser, struct text offset, struct text length,
                           struct record *record);
/* Returns LINE_REQUEST for a word that means read or write, LINE_OTHER_OP, or LINE_BAD. */
enum line_kind classify_op(struct text op, struct record *record);
/* The same, with `problem` set. */
enum line_kind read_op(struct parser *parser, struct text op, struct record *record);
/* Reads the operation and, if that is a read or a write, its extent. */
enum line_kind read_request(struct parser *parser, struct text op, struct text offset,
                            struct text length, struct record *record);

bool is_op(struct text text);
/* Whether the fields from `first` to `last`, inclusive, are numbers. */
bool are_numbers(const struct fields *fields, size_t first, size_t last);
/* Whether the field is a Linux device's major and minor number, such as 8,16. */
bool is_device_number(struct text text);

/* Folds one more part of a disk's name into its key, which starts at 0. */
uint64_t key_with_name(uint64_t key, struct text name);
/* The same for a file's name, in which A differs from a, and 01 from 1. */
uint64_t key_with_path(uint64_t key, struct text path);
