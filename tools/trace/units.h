/* Settles the units of a trace's offsets and lengths. Disks move whole sectors, so numbers of bytes
 * are multiples of 512, and numbers of sectors mostly are not. */
#pragma once

#include "tools/trace/format.h"

/* What is known of the offsets, or of the lengths. */
struct measure {
  uint32_t bytes;  /* the unit, once it is settled */
  bool is_guessed; /* Only the values say that the unit is bytes. */

  uint64_t values, unaligned;       /* not counting zeros; `unaligned` are no multiples of 512 */
  uint64_t first_line, first_value; /* the first unaligned one */
};

struct units {
  struct measure offset, length;
  /* A spreadsheet keeps six digits, so an offset of nine or more that it has rounded ends in 000.
   */
  uint64_t long_offsets, round_offsets;
};

static inline void weigh_value(struct measure *measure, uint64_t value, uint64_t line) {
  measure->values += value != 0;
  if (value % SECTOR && measure->unaligned++ == 0) {
    measure->first_line = line;
    measure->first_value = value;
  }
}

static inline void units_weigh(struct units *units, const struct record *record, uint64_t line) {
  weigh_value(&units->offset, record->offset, line);
  weigh_value(&units->length, record->length, line);
  /* One long offset that is not round settles it, and the count stops there to save time. */
  if (units->round_offsets == units->long_offsets && record->offset >= 100000000) {
    units->long_offsets++;
    units->round_offsets += record->offset % 1000 == 0;
  }
}

/* Sets the units from the flags, the format and the values weighed so far. Returns false, with the
 * parser's `problem` set, if they leave a unit in doubt. */
bool units_settle(struct units *units, struct parser *parser);
/* Returns false likewise if the values of the whole trace refute a guess from its start. */
bool units_confirm(const struct units *units, struct parser *parser);

/* "sectors" or "units of 4 KiB". Use as unit_text(...).text within one expression. */
struct unit_text {
  char text[48];
};
struct unit_text unit_text(uint32_t bytes);

/* Logs each guess, and each unit that the values speak against. */
void units_log_notes(const struct units *units, const struct parser *parser,
                     const struct logger *logger);
