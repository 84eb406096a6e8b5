/* The results as people read them, on a terminal or in the report. */
#pragma once

#include "tools/sim/output/advice.h"
#include "tools/sim/output/figures.h"

#define TABLE_COLUMNS 13
#define TABLE_WORD_COLUMNS 2 /* the first ones, which are aligned left */

struct row {
  struct figure cells[TABLE_COLUMNS];
};

const struct time_unit *table_time_unit(const struct study *study);
struct row table_heading(void);
struct row table_row(const struct study *study, const struct run *run);
/* The listed runs by size, then mode, then policy, so that rivals stand together. */
const struct run *table_run_at(const struct study *study, size_t index);

/* The first line holds the trace's file name, which must be escaped before it goes into a page. */
struct summary {
  char lines[3][PATH_MAX + 128];
};

void summarise(const struct settings *settings, const struct load *load, struct summary *summary);

void print_table(FILE *out, const struct study *study);
/* Hits and SSD writes as ratios to the baseline's, a row for each policy. */
void print_relative_table(FILE *out, const struct study *study);
void print_advice(FILE *out, const struct advice *advice);
