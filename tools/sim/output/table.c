#include "tools/sim/output/table.h"

#include <inttypes.h>
#include <string.h>

#include "core/base/options_text.h"

#define TEXT_WIDTH 96

static struct figure word_figure(const char *word) {
  struct figure figure;
  snprintf(figure.text, sizeof figure.text, "%s", word);
  return figure;
}

struct row table_heading(void) {
  return (struct row){{{"policy"},
                       {"mode"},
                       {"size"},
                       {"blocks"},
                       {"hits"},
                       {"read hits"},
                       {"SSD writes"},
                       {"HDD reads"},
                       {"HDD writes"},
                       {"read time"},
                       {"write time"},
                       {"total time"},
                       {"average"}}};
}

const struct time_unit *table_time_unit(const struct study *study) {
  return time_unit_for(study_bare_time(study));
}

struct row table_row(const struct study *study, const struct run *run) {
  const struct time_unit *unit = table_time_unit(study);
  struct times times = run_times(run, &study->scene.settings->costs);
  return (struct row){{
      word_figure(run->policy->name),
      word_figure(mode_name(run->mode)),
      word_figure(study_size_text(study, run->blocks).text),
      count_figure(run->blocks),
      percent_figure(run_hit_rate(run)),
      percent_figure(run_read_hit_rate(run)),
      count_figure(run->ssd_writes),
      count_figure(run->hdd_reads),
      count_figure(run->hdd_writes),
      time_figure(times.read, unit),
      time_figure(times.write, unit),
      time_figure(times.total, unit),
      time_figure(times.total / (double)run_accesses(run), time_unit_for(1)),
  }};
}

const struct run *table_run_at(const struct study *study, size_t index) {
  size_t runs_per_policy = study->listed_count / study->policy_count;
  return &study->runs[index % study->policy_count * runs_per_policy + index / study->policy_count];
}

void summarise(const struct settings *settings, const struct load *load, struct summary *summary) {
  const size_t size = sizeof summary->lines[0];
  if (settings->path)
    snprintf(summary->lines[0], size, "%s: %s trace, %s request%s, %" PRIu32 " disk%s",
             strcmp(settings->path, "-") == 0 ? "standard input" : settings->path, load->format,
             count_figure(load->requests).text, plural(load->requests), load->disk_count,
             plural(load->disk_count));
  else
    snprintf(summary->lines[0], size, "%s workload, seed %.0f, %s request%s",
             settings->workload.kind->name, settings->plugin.tunables.seed,
             count_figure(load->requests).text, plural(load->requests));
  make_printable(summary->lines[0]);
  double accesses = (double)load->accesses;
  snprintf(summary->lines[1], size, "Accesses: %s in blocks of %s, %s of them reads",
           count_figure(load->accesses).text, size_text(settings->block_size).text,
           percent_figure((double)load->read_accesses / accesses).text);
  snprintf(summary->lines[2], size, "Compulsory misses: %s (%s), for %s of data touched",
           count_figure(load->distinct_blocks).text,
           percent_figure((double)load->distinct_blocks / accesses).text,
           size_text(load->distinct_blocks * settings->block_size).text);
}

/* Leaves out the columns whose width is 0. */
static void print_row(FILE *out, const struct row *row, const int *widths) {
  for (size_t i = 0; i < TABLE_COLUMNS; i++)
    if (widths[i])
      fprintf(out, "%s%*s", i ? "  " : "", i < TABLE_WORD_COLUMNS ? -widths[i] : widths[i],
              row->cells[i].text);
  fputc('\n', out);
}

void print_table(FILE *out, const struct study *study) {
  const size_t mode_column = 1;
  const struct settings *settings = study->scene.settings;
  struct row heading = table_heading();
  int widths[TABLE_COLUMNS] = {0};
  for (size_t r = 0; r <= study->listed_count; r++) {
    struct row row = r ? table_row(study, &study->runs[r - 1]) : heading;
    for (size_t i = 0; i < TABLE_COLUMNS; i++)
      widths[i] = (int)max_u64((uint64_t)widths[i], strlen(row.cells[i].text));
  }
  fprintf(out, "Time on the HDD alone: %s\n",
          time_figure(study_bare_time(study), table_time_unit(study)).text);
  if (settings->mode_count == 1) {
    fprintf(out, "Mode: %s\n", mode_name(settings->modes[0]));
    widths[mode_column] = 0;
  }
  fputc('\n', out);
  print_row(out, &heading, widths);
  size_t runs_per_size = study->listed_count / study->sizes.count;
  for (size_t i = 0; i < study->listed_count; i++) {
    if (i > 0 && runs_per_size > 1 && i % runs_per_size == 0)
      fputc('\n', out);
    struct row row = table_row(study, table_run_at(study, i));
    print_row(out, &row, widths);
  }
}

static void print_ratios(FILE *out, const struct study *study, enum mode mode, bool of_hits) {
  const struct policy_info *baseline = study->scene.settings->baseline;
  fprintf(out, "\n%s relative to %s, in %s mode\n%-12s", of_hits ? "Hits" : "SSD writes",
          baseline->name, mode_name(mode), "size");
  for (size_t s = 0; s < study->sizes.count; s++)
    fprintf(out, " %11s", study_size_text(study, study->sizes.at[s]).text);
  fprintf(out, "\n%-12s", "blocks");
  for (size_t s = 0; s < study->sizes.count; s++)
    fprintf(out, " %11s", count_figure(study->sizes.at[s]).text);
  for (size_t p = 0; p < study->policy_count; p++) {
    fprintf(out, "\n%-12s", study->policies[p]->name);
    for (size_t s = 0; s < study->sizes.count; s++) {
      const struct run *run = study_find(study, study->policies[p], study->sizes.at[s], mode);
      const struct run *base = study_find(study, baseline, run->blocks, mode);
      double value = of_hits ? ratio((double)run_hits(run), (double)run_hits(base))
                             : ratio((double)run->ssd_writes, (double)base->ssd_writes);
      fprintf(out, " %11s", ratio_figure(value).text);
    }
  }
  fputc('\n', out);
}

void print_relative_table(FILE *out, const struct study *study) {
  const struct settings *settings = study->scene.settings;
  for (size_t m = 0; m < settings->mode_count; m++) {
    print_ratios(out, study, settings->modes[m], true);
    print_ratios(out, study, settings->modes[m], false);
  }
}

void print_advice(FILE *out, const struct advice *advice) {
  fputs("\nAdvice\n", out);
  for (size_t i = 0; i < advice->sentence_count; i++) {
    for (const char *text = advice->sentences[i]; *text;) {
      const char *space = strlen(text) > TEXT_WIDTH ? memrchr(text, ' ', TEXT_WIDTH) : NULL;
      size_t length = space ? (size_t)(space - text) : strlen(text);
      fprintf(out, "  %.*s\n", (int)length, text);
      text += length + (space != NULL);
    }
  }
  if (advice->command[0])
    fprintf(out, "    %s\n", advice->command);
}
