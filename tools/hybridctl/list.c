#include <errno.h>
#include <string.h>
#include <unistd.h>

#include "core/base/options_text.h"
#include "core/base/util.h"
#include "tools/hybridctl/command.h"
#include "tools/hybridctl/instance.h"

struct columns {
  size_t name, ssd; /* their widths */
};

static bool widen(const char *name, const struct options *options, void *context) {
  struct columns *columns = context;
  columns->name = max_u64(columns->name, max_u64(strlen(name), strlen("NAME")));
  columns->ssd = max_u64(columns->ssd, max_u64(strlen(options->ssd), strlen("SSD")));
  return false;
}

static void print_row(const struct columns *columns, const char *name, const char *state,
                      const char *ssd, const char *hdd) {
  char row[3 * PATH_MAX];
  snprintf(row, sizeof row, "%-*s  %-7s  %-*s  %s", (int)columns->name, name, state,
           (int)columns->ssd, *ssd ? ssd : "-", *hdd ? hdd : "-");
  make_printable(row);
  puts(row);
}

static bool print_instance(const char *name, const struct options *options, void *columns) {
  static const char *const states[] = {[INSTANCE_STOPPED] = "stopped",
                                       [INSTANCE_RUNNING] = "running",
                                       [INSTANCE_UNKNOWN] = "unknown"};
  print_row(columns, name, states[instance_state(name)], options->ssd, options->hdd);
  return false;
}

static bool warn_of_file(const char *name, const struct options *options, void *context) {
  (void)options;
  (void)context;
  struct options again;
  struct error error;
  if (config_load(name, &again, &error))
    complain(EXIT_DONE, "warning: %s", error.text);
  instance_warn_of_repeats(name);
  return false;
}

static int run_list(const struct arguments *arguments) {
  (void)arguments;
  struct path folder = config_path("", "");
  if (access(folder.text, R_OK | X_OK) && errno != ENOENT)
    return complain(EXIT_FAILED, "cannot read %s: %s; run as root", folder.text, strerror(errno));
  struct columns columns = {0};
  config_find(widen, &columns);
  if (!columns.name)
    return complain(EXIT_DONE,
                    "there is no instance: `hybridctl enable --help` shows how to make one");
  print_row(&columns, "NAME", "STATE", "SSD", "HDD");
  config_find(print_instance, &columns);
  config_find(warn_of_file, NULL);
  return EXIT_DONE;
}

const struct command list_command = {
    .name = "list",
    .summary = "show the instances, their disks, and whether they run",
    .help = "Usage: hybridctl list\n\n"
            "Shows each instance in /etc/nbdkit-hybrid, with its state and its disks, and\n"
            "warns of mistakes in its file. It opens no disk. The state is running, stopped,\n"
            "or unknown if you may not ask the server. A server that was started by hand is\n"
            "no instance.\n\n"
            "Example:\n"
            "  hybridctl list\n\n"
            "Exit status: 0 shown, 1 failed, 2 bad usage.\n",
    .takes_no_name = true,
    .run = run_list,
};
