/* Works out what a table's columns are, from its header or from --columns. */
#pragma once

#include "tools/trace/format.h"

/* As --columns spells them. */
extern const char *const role_names[ROLE_COUNT];

/* These are a format's `recognises` and `begin`. The second fills in the parser's `table`. */
bool recognises_table(const struct parser *parser, const struct fields *fields);
enum line_kind begin_table(struct parser *parser, const struct fields *fields);

/* The column whose letters and digits spell `name`, or NO_COLUMN. */
size_t column_called(const struct fields *header, const char *name);
