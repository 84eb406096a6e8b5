/* tools/trace/ owns the reading of block traces: it streams the requests of a trace in any
 * supported format, encoding and compression. This header is its interface. It knows nothing of
 * caches or of the commands that use it. */
#pragma once

#include <stddef.h>

#include "core/base/error.h"
#include "core/base/util.h"
#include "tools/trace/request.h"

#define TRACE_MAX_LINE MIB
#define TRACE_MAX_LENGTH GIB
#define TRACE_MAX_END (UINT64_C(1) << 63)
#define TRACE_MAX_DISKS 65536

/* Zero or NULL leaves a choice to the reader. The strings must outlive the trace. */
struct trace_options {
  const char *format;
  const char *columns; /* "offset=NAME,length=3,..." for a table */
  uint32_t offset_unit, length_unit;
  uint32_t block_size; /* the unit of block numbers; 4096 by default */
  char read_op;        /* '0' or '1': which of the two means a read in a table */
  char event;          /* the stage to count in a kernel trace: 'Q', 'D' or 'C' */
  bool skip_bad_lines;
};

struct trace;

/* `path` is "-" for standard input; `options` may be NULL. Returns NULL and fills `error` if the
 * input cannot be read or its format is unknown. */
struct trace *trace_open(const char *path, const struct trace_options *options,
                         struct error *error);
/* The same for bytes in memory, which must outlive the trace. */
struct trace *trace_open_memory(const void *data, size_t size, const struct trace_options *options,
                                struct error *error);
/* Returns 1 with a request, 0 at the end, or a negative errno. A trace without requests fails. */
int trace_next(struct trace *trace, struct io_request *request, struct error *error);
void trace_close(struct trace *trace);

const char *trace_format(const struct trace *trace);
/* How much of the file has been read, from 0 to 1. It is 1 throughout for a pipe. */
double trace_share_read(const struct trace *trace);
/* Logs what was understood so far (format, units, disks, span and share of writes), then a line for
 * each assumption made and each kind of line left out. Every command shows these to its user. */
void trace_log_notes(const struct trace *trace, const struct logger *logger);

/* NULL past the end. */
const char *trace_format_at(size_t index);
bool trace_columns_are_valid(const char *columns);
