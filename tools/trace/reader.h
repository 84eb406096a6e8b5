/* The state of an open trace, which the reader's own files share. */
#pragma once

#include "tools/trace/input.h"
#include "tools/trace/units.h"

/* The reader holds back this many requests at the start, until they have shown the trace's units
 * and the stage to count. */
#define LOOKAHEAD 1000

struct tally {
  uint64_t count, first_line;
};

/* A line that is a request, a flush, a trim or the like. */
struct entry {
  enum line_kind kind;
  uint64_t line_number;
  struct record record;
};

/* What the requests so far add up to. */
struct totals {
  uint64_t writes, flushes, fua_writes;
  uint64_t end;                   /* of the request that reaches furthest on any disk */
  uint64_t first_time, last_time; /* on the trace's clock; the first is NO_TIME until one is read */
  struct tally late;              /* requests that are far out of the order of time */
};

struct trace {
  char *name;
  int fd; /* -1 unless the trace opened it */
  struct unpacker *unpacker;
  struct input *input;

  const struct format *wanted, *format;
  char separator;
  struct parser parser;
  struct fields fields;
  bool has_waiting_line; /* detection left a request in `fields` */

  struct entry ahead[LOOKAHEAD];
  size_t ahead_count, ahead_taken;
  bool is_settled;
  struct units units;

  struct number_map disks; /* a disk's number plus one, by its key */
  uint64_t last_disk_key;  /* Requests come in runs on one disk, so this saves most lookups. */
  uint32_t last_disk;
  bool has_waiting_flush;
  struct totals totals;
  struct tally lines[LINE_UNCLEAR + 1];
  struct error first_bad_line;
};

/* detect.c */

/* NULL for an unknown name. */
const struct format *format_named(const char *name);
/* Reads up to the first line of a known format, and starts that format. */
int detect_format(struct trace *trace, struct error *error);

/* lines.c */

static inline void tally_line(struct tally *tally, uint64_t line_number) {
  if (tally->count++ == 0 || line_number < tally->first_line)
    tally->first_line = line_number;
}

/* Fails with the parser's `problem`. */
int fail_with_problem(const struct trace *trace, struct error *error);
/* Counts the parser's present line, or fails if its kind must stop the reader. */
int account_for_line(struct trace *trace, enum line_kind kind, struct error *error);
/* Returns 1 with a line, 0 at the end, or a negative errno. */
int read_line(struct trace *trace, struct text *line, struct error *error);
/* Whether the line has anything besides separators and quotes. */
bool has_content(struct text line);
bool is_comment(struct text line);
/* Fills the trace's `fields`. */
void split_line(struct trace *trace, const struct format *format, char separator, struct text line);
/* Returns 1 with the next entry, 0 at the end, or a negative errno. It counts all other lines. */
int read_entry(struct trace *trace, struct entry *entry, struct error *error);
