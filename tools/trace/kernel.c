/* The Linux block layer's events, as blkparse, ftrace, trace-cmd and perf print them. */
#include "tools/trace/format.h"

/* A request appears once for each stage, so only one stage may count. Unless --event names it, that
 * is the earliest one in the trace, which is nearest to what the application asked for. */
static bool counts_stage(struct parser *parser, char stage) {
  static const char earliest_first[] = "qdc";
  if (parser->options.event)
    parser->stage = lower(parser->options.event);
  if (parser->options.event || stage == parser->stage)
    return stage == parser->stage;
  const char *place = strchr(earliest_first, stage);
  if (!place || (parser->stage && place > strchr(earliest_first, parser->stage)))
    return false;
  parser->stage = stage;
  return true;
}

/* Reads the "sector + sectors" that starts at one of the fields from `first` to `last`. */
static enum line_kind read_sectors(struct parser *parser, const struct fields *fields, size_t first,
                                   size_t last, struct record *record) {
  for (size_t i = first; i <= last && i + 2 < fields->count; i++)
    if (text_is(fields->at[i + 1], "+"))
      return read_extent(parser, fields->at[i], fields->at[i + 2], record);
  /* A bare flush or a SCSI command has no extent, but its line is complete. */
  if (fields->line.start[fields->line.length - 1] == ']')
    return LINE_OTHER_OP;
  return bad_line(parser, "the request has no \"sector + sectors\"");
}

/* blkparse: device cpu sequence time pid stage rwbs sector + sectors [process] */

static bool recognises_blkparse(const struct parser *parser, const struct fields *fields) {
  (void)parser;
  return fields->count >= 7 && is_device_number(fields->at[0]) && text_is_number(fields->at[1]) &&
         text_is_time(fields->at[3]) && fields->at[5].length >= 1 && fields->at[5].length <= 2 &&
         is_letter(fields->at[5].start[0]);
}

static bool is_blkparse_summary(const struct fields *fields) {
  if (text_starts(fields->line, "Input file "))
    return true;
  return text_has(fields->line, ':') &&
         (text_starts(fields->at[0], "CPU") ||
          text_is_any(fields->at[0],
                      "total reads read writes write io pc throughput events skips:"));
}

static enum line_kind parse_blkparse(struct parser *parser, const struct fields *fields,
                                     struct record *record) {
  if (!recognises_blkparse(parser, fields))
    return is_blkparse_summary(fields) ? LINE_BOOKKEEPING
                                       : bad_line(parser, "\"%s\" is not blkparse's default output",
                                                  text_excerpt(fields->line).text);
  if (fields->at[5].length != 1 || !counts_stage(parser, lower(fields->at[5].start[0])))
    return LINE_BOOKKEEPING;
  enum line_kind kind = read_op(parser, fields->at[6], record);
  if (kind != LINE_REQUEST)
    return kind;
  record->time = text_to_time(fields->at[3], IN_SECONDS);
  record->disk_key = key_with_name(0, fields->at[0]);
  return read_sectors(parser, fields, 7, 7, record);
}

const struct format format_blkparse = {.name = "blkparse",
                                       .offset_unit = SECTOR,
                                       .length_unit = SECTOR,
                                       .has_stages = true,
                                       .recognises = recognises_blkparse,
                                       .parse = parse_blkparse};

/* ftrace and perf: process [cpu] ... seconds: event: device rwbs [bytes] [(command)] sector +
 * sectors ... What comes before the time depends on the tool and its options. perf puts the
 * subsystem in front of the event's name, and may put a count of samples before that. */

struct event {
  struct text time, name; /* without their colons */
  size_t arguments;       /* the index of the first field after the name */
};

static bool ends_with_colon(struct text text) {
  return text.length > 1 && text.start[text.length - 1] == ':';
}

/* A function or a system call has no colon after its name, so it is known by the [cpu] before it.
 */
static bool find_event(const struct fields *fields, struct event *event) {
  bool has_cpu = false;
  for (size_t i = 0; i + 1 < fields->count; i++) {
    has_cpu |= i > 0 && text_starts(fields->at[i], "[");
    if (!ends_with_colon(fields->at[i]))
      continue;
    event->time = (struct text){fields->at[i].start, fields->at[i].length - 1};
    size_t name = i + 2 < fields->count && text_is_number(fields->at[i + 1]) ? i + 2 : i + 1;
    bool has_colon = ends_with_colon(fields->at[name]);
    if (text_is_time(event->time) && !text_has(event->time, ':') && (has_colon || has_cpu)) {
      event->name = (struct text){fields->at[name].start, fields->at[name].length - has_colon};
      event->arguments = name + 1;
      return true;
    }
  }
  return false;
}

static bool recognises_ftrace(const struct parser *parser, const struct fields *fields) {
  (void)parser;
  struct event event;
  return find_event(fields, &event) &&
         (text_has(event.time, '.') || text_starts(event.name, "block"));
}

static bool recognises_perf(const struct parser *parser, const struct fields *fields) {
  struct event event;
  return recognises_ftrace(parser, fields) && find_event(fields, &event) &&
         text_has(event.name, ':');
}

/* The stage that blkparse would name, or 0 for any other event. */
static char stage_of(struct text name) {
  if (text_starts(name, "block:"))
    name = text_after(name, strlen("block:"));
  if (text_is(name, "block_bio_queue"))
    return 'q';
  if (text_is(name, "block_rq_issue"))
    return 'd';
  return text_is(name, "block_rq_complete") ? 'c' : '\0';
}

static enum line_kind parse_other_line(struct parser *parser, const struct fields *fields) {
  for (size_t i = 0; i < fields->count; i++)
    if (text_is_any(fields->at[i], "[lost dropped] perf_record_lost"))
      return LINE_LOSS;
  struct text first = fields->at[0];
  bool is_stack_frame = text_is(first, "=>") || fields->line.start[fields->line.length - 1] == ')';
  if (is_stack_frame || text_is(first, "^C") || text_starts(first, "cpus="))
    return LINE_BOOKKEEPING;
  return bad_shape(parser, fields, "process [cpu] seconds: event: arguments");
}

static enum line_kind parse_event(struct parser *parser, const struct fields *fields,
                                  struct record *record) {
  struct event event;
  if (!find_event(fields, &event))
    return parse_other_line(parser, fields);
  char stage = stage_of(event.name);
  if (!stage || !counts_stage(parser, stage))
    return LINE_BOOKKEEPING;
  size_t device = event.arguments;
  if (device + 2 >= fields->count || !is_device_number(fields->at[device]))
    return bad_line(parser, "the event does not start with \"major,minor operation\"");
  enum line_kind kind = read_op(parser, fields->at[device + 1], record);
  if (kind != LINE_REQUEST)
    return kind;
  /* A time without a fraction comes from a clock that counts cycles or events. */
  if (text_has(event.time, '.'))
    record->time = text_to_time(event.time, IN_SECONDS);
  record->disk_key = key_with_name(0, fields->at[device]);
  return read_sectors(parser, fields, device + 2, fields->count, record);
}

const struct format format_ftrace = {.name = "ftrace",
                                     .offset_unit = SECTOR,
                                     .length_unit = SECTOR,
                                     .has_stages = true,
                                     .recognises = recognises_ftrace,
                                     .parse = parse_event};

const struct format format_perf = {.name = "perf",
                                   .offset_unit = SECTOR,
                                   .length_unit = SECTOR,
                                   .has_stages = true,
                                   .recognises = recognises_perf,
                                   .parse = parse_event};
