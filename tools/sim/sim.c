#include "tools/sim/sim.h"

#include <errno.h>
#include <string.h>

#include "core/base/options_text.h"
#include "tools/sim/output/records.h"
#include "tools/sim/output/report.h"
#include "tools/sim/output/table.h"

enum { STATUS_SUCCESS, STATUS_FAILURE, STATUS_USAGE };

static void print_note(void *context, enum log_level level, const char *line) {
  (void)context;
  (void)level;
  fprintf(stderr, "hybridctl sim: %s\n", line);
}

static const struct logger notes = {.write = print_note};

/* With --json or --csv the summary goes to standard error, so that scripts read only records. */
static void print_summary(const struct settings *settings, const struct load *load) {
  struct summary summary;
  summarise(settings, load, &summary);
  if (settings->output != OUTPUT_TABLE) {
    log_line(&notes, LOG_NOTE, "%s", summary.lines[0]);
    return;
  }
  for (size_t i = 0; i < COUNT_OF(summary.lines); i++)
    puts(summary.lines[i]);
  fflush(stdout);
}

static int present(struct study *study, struct error *error) {
  const struct settings *settings = study->scene.settings;
  struct advice advice = advise(study);
  if (settings->output == OUTPUT_JSON) {
    if (print_json(stdout, study, error) < 0)
      return -ENOMEM;
  } else if (settings->output == OUTPUT_CSV) {
    print_csv(stdout, study);
  } else if (settings->baseline) {
    print_relative_table(stdout, study);
  } else {
    print_table(stdout, study);
    print_advice(stdout, &advice);
  }
  if (fflush(stdout) != 0 || ferror(stdout))
    return fail(error, EIO, "cannot write the results: %s", strerror(errno));
  return settings->report ? report_write(study, &advice, &notes, error) : 0;
}

static int simulate(const struct settings *settings, struct error *error) {
  int result = settings->report ? report_check_path(settings, error) : 0;
  if (result < 0)
    return result;
  struct load load;
  result = load_read(&load, settings, &notes, error);
  if (result == 0) {
    print_summary(settings, &load);
    struct study study;
    result = study_run(&study, settings, &load, error);
    if (result == 0)
      result = present(&study, error);
    study_free(&study);
  }
  load_free(&load);
  return result;
}

int sim_main(int argc, char **argv) {
  struct settings settings;
  struct error error;
  int status = STATUS_SUCCESS;
  if (settings_parse(&settings, argc, argv, &error) < 0)
    status = STATUS_USAGE;
  else if (settings.wants_help)
    settings_print_help(stdout);
  else if (simulate(&settings, &error) < 0)
    status = STATUS_FAILURE;
  if (status != STATUS_SUCCESS) {
    make_printable(error.text);
    log_line(&notes, LOG_TROUBLE, "%s%s", error.text,
             status == STATUS_USAGE ? " (see hybridctl sim --help)" : "");
  }
  return status;
}
