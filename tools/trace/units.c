#include "tools/trace/units.h"

#include <inttypes.h>
#include <stdio.h>

/* Fewer values can all be multiples of 512 by chance. */
#define VALUES_THAT_RAISE_DOUBT 3

static bool is_mostly_unaligned(const struct measure *measure) {
  return measure->unaligned * 2 > measure->values;
}

static bool refuse(struct parser *parser, const struct units *units, enum role role,
                   bool doubts_both) {
  const struct measure *measure = role == ROLE_OFFSET ? &units->offset : &units->length;
  const char *name = role == ROLE_OFFSET ? "offset" : "length";
  const char *other = role == ROLE_OFFSET ? "length" : "offset";
  parser->line_number = measure->first_line;
  unclear_line(parser,
               "the %s %" PRIu64 " is no multiple of 512, so its unit is unclear; add --%s-unit "
               "bytes|sectors|blocks%s%s%s",
               name, measure->first_value, name, doubts_both ? ", and --" : "",
               doubts_both ? other : "", doubts_both ? "-unit likewise" : "");
  return false;
}

bool units_confirm(const struct units *units, struct parser *parser) {
  const struct measure *offset = &units->offset, *length = &units->length;
  /* An application may read at any byte, so a table may have a few odd numbers of bytes. That is
   * not so if its offsets are in larger units, or if the format is more often in sectors. */
  bool allows_odd_bytes = offset->bytes == 1 && parser->length_unit != UNIT_SECTORS_OR_BYTES;
  bool doubts_offset =
      offset->is_guessed && (allows_odd_bytes ? is_mostly_unaligned(offset) : offset->unaligned);
  bool doubts_length =
      length->is_guessed && (allows_odd_bytes ? is_mostly_unaligned(length) : length->unaligned);
  if (!doubts_offset && !doubts_length)
    return true;
  bool doubts_both =
      (doubts_offset && doubts_length) ||
      (parser->length_unit == UNIT_SECTORS_OR_BYTES && offset->is_guessed && length->is_guessed);
  return refuse(parser, units, doubts_offset ? ROLE_OFFSET : ROLE_LENGTH, doubts_both);
}

/* Whether the columns that may be in either unit look like bytes. If only some of their values do,
 * this says yes, and units_confirm then asks the user. */
static bool looks_like_bytes(const struct units *units, const struct trace_options *options) {
  const struct measure *offset = &units->offset, *length = &units->length;
  if (options->length_unit)
    return offset->values > 0 && offset->unaligned == 0;
  if (length->unaligned == 0)
    return true;
  return !options->offset_unit && offset->values > 0 && !is_mostly_unaligned(offset) &&
         !is_mostly_unaligned(length);
}

static void settle(struct measure *measure, uint32_t unit, bool likes_bytes, uint32_t block_size) {
  if (unit == UNIT_SECTORS_OR_BYTES)
    unit = likes_bytes ? UNIT_LIKELY_BYTES : SECTOR;
  measure->is_guessed = unit == UNIT_LIKELY_BYTES;
  if (measure->is_guessed || unit == UNIT_NO_LENGTH)
    measure->bytes = 1;
  else
    measure->bytes = unit == UNIT_BLOCK ? block_size : unit;
}

bool units_settle(struct units *units, struct parser *parser) {
  const struct trace_options *options = &parser->options;
  bool likes_bytes = looks_like_bytes(units, options);
  uint32_t offset_unit = options->offset_unit ? options->offset_unit : parser->offset_unit;
  uint32_t length_unit = options->length_unit ? options->length_unit : parser->length_unit;
  /* Next to offsets that are known to be bytes, a table's "size" is bytes too. */
  if (offset_unit == 1 && length_unit == UNIT_LIKELY_BYTES)
    length_unit = 1;
  settle(&units->offset, offset_unit, likes_bytes, options->block_size);
  settle(&units->length, length_unit, likes_bytes, options->block_size);
  return units_confirm(units, parser);
}

struct unit_text unit_text(uint32_t bytes) {
  struct unit_text name;
  if (bytes == 1 || bytes == SECTOR)
    snprintf(name.text, sizeof name.text, "%s", bytes == 1 ? "bytes" : "sectors");
  else
    snprintf(name.text, sizeof name.text, "units of %s", size_text(bytes).text);
  return name;
}

static void log_doubt(const struct measure *measure, const char *name,
                      const struct logger *logger) {
  if (measure->values < VALUES_THAT_RAISE_DOUBT)
    return;
  if (measure->bytes > 1 && measure->unaligned == 0)
    log_line(logger, LOG_TROUBLE,
             "every %s is a multiple of 512; if they are bytes, add --%s-unit bytes", name, name);
  if (measure->bytes == 1 && is_mostly_unaligned(measure))
    log_line(logger, LOG_TROUBLE,
             "most %ss are no multiples of 512; if they are sectors, add --%s-unit sectors", name,
             name);
}

void units_log_notes(const struct units *units, const struct parser *parser,
                     const struct logger *logger) {
  const struct trace_options *options = &parser->options;
  bool has_lengths = parser->length_unit != UNIT_NO_LENGTH;
  if (parser->length_unit == UNIT_SECTORS_OR_BYTES &&
      (units->offset.is_guessed || units->length.is_guessed))
    log_line(logger, LOG_NOTE,
             "the numbers are all multiples of 512, so they are taken as bytes; if they are "
             "sectors, add --offset-unit sectors --length-unit sectors");
  if (parser->offset_unit == UNIT_BLOCK && !options->offset_unit && has_lengths &&
      parser->length_unit != UNIT_BLOCK)
    log_line(logger, LOG_NOTE,
             "some tools call a sector a block; if this one does, add --offset-unit sectors");
  if (units->long_offsets >= VALUES_THAT_RAISE_DOUBT && units->round_offsets == units->long_offsets)
    log_line(logger, LOG_TROUBLE,
             "every large offset ends in 000, so a spreadsheet may have rounded them; if it has, "
             "the results are wrong, so export the trace again from its source");
  if (!options->offset_unit)
    log_doubt(&units->offset, "offset", logger);
  if (!options->length_unit && has_lengths)
    log_doubt(&units->length, "length", logger);
}
