/* The trace readers. The first byte of an input picks the flags, and the rest is the file. */
#include <stdlib.h>
#include <string.h>

#include "tools/trace/trace.h"

/* A few compressed bytes can stand for any number of requests. */
#define MOST_REQUESTS 20000

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size);

static void require(bool condition) {
  if (!condition)
    abort();
}

static void require_one_clean_line(const char *text) {
  require(*text != '\0');
  for (; *text; text++)
    require(*text >= ' ' && *text < 0x7f);
}

static void check_note(void *context, enum log_level level, const char *line) {
  (void)context;
  (void)level;
  require_one_clean_line(line);
}

static struct trace_options options_of(uint8_t bits) {
  static const char *const columns[] = {"offset=2,length=3,op=1", "offset=a,op=none,disk=1"};
  struct trace_options options = {.skip_bad_lines = bits & 0x80};
  unsigned choice = bits & 0x1f;
  if (choice >= 30)
    options.columns = columns[choice - 30];
  else if (choice > 0)
    options.format = trace_format_at(choice - 1);
  if (bits & 0x40)
    options.offset_unit = options.length_unit = 512;
  if (bits & 0x20)
    options.read_op = '1';
  return options;
}

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size) {
  if (size == 0)
    return 0;
  struct trace_options options = options_of(data[0]);
  struct error error = {""};
  struct trace *trace = trace_open_memory(data + 1, size - 1, &options, &error);
  int result = trace ? 1 : -1;
  uint32_t disks = 0;
  uint64_t time = 0;
  for (int count = 0; result == 1 && count < MOST_REQUESTS; count++) {
    struct io_request request;
    result = trace_next(trace, &request, &error);
    require(result != 0 || count > 0);
    if (result != 1)
      break;
    require(request.length > 0 && request.length <= TRACE_MAX_LENGTH);
    require(request.offset <= TRACE_MAX_END - request.length);
    require(request.disk <= disks && request.disk < TRACE_MAX_DISKS);
    require(request.time >= time && (count > 0 || request.time == 0));
    require(request.is_write || !request.is_fua);
    disks += request.disk == disks;
    time = request.time;
  }
  if (result < 0)
    require_one_clean_line(error.text);
  if (trace)
    trace_log_notes(trace, &(struct logger){.write = check_note});
  trace_close(trace);
  return 0;
}
