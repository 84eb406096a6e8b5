/* What the subcommands share. Each is one file, and one row in main.c. */
#pragma once

#include <stdbool.h>

#include "core/base/error.h"

enum exit_status {
  EXIT_DONE = 0,
  EXIT_FAILED = 1,
  EXIT_USAGE = 2,
  EXIT_DAMAGE = 3,
  EXIT_INTERRUPTED = 130,
};

enum flag {
  FLAG_CONTROL,
  FLAG_SSD,
  FLAG_HDD,
  FLAG_HDD_IDENTITY,
  FLAG_STATE_DIR,
  FLAG_MAP_RAM,
  FLAG_BLOCK_SIZE,
  FLAG_INTERVAL,
  FLAG_COUNT,
  FLAG_FORCE,
  FLAG_ABANDON_DIRTY,
  FLAG_JSON,
  FLAG_PROMETHEUS,
  FLAG_SAVE,
  FLAGS
};

#define TAKES(flag) (1U << (flag))
#define TAKES_DISKS (TAKES(FLAG_SSD) | TAKES(FLAG_HDD))

struct arguments {
  const struct command *command;
  const char *flag[FLAGS]; /* NULL if absent; "" for one that takes no value */
  const char *name;        /* of an instance, or NULL */
  char **settings;         /* each has an equals sign */
  int setting_count;
};

struct command {
  const char *name, *summary;
  const char *help; /* usage, flags, an example and the exit codes */
  void (*more_help)(void);
  unsigned flags;
  bool takes_settings;
  bool takes_no_name;
  bool name_beside_disks; /* the name is a new one, and no substitute for --ssd and --hdd */
  /* One of these; `main` reads its own arguments, --help included. Both return an exit status. */
  int (*run)(const struct arguments *arguments);
  int (*main)(int argc, char **argv);
};

extern const struct command format_command, status_command, top_command, set_command, drain_command,
    check_command, detach_command, enable_command, list_command;

/* Prints the help or one line if it returns false, and `status` is then the exit status. */
bool read_arguments(const struct command *command, int argc, char **argv,
                    struct arguments *arguments, int *status);

/* Prints one line on standard error, and returns `status`. */
int complain(enum exit_status status, const char *format, ...)
    __attribute__((format(printf, 2, 3)));
/* The exit status for 0 or a negative errno, after printing the error if there is one. */
int conclude(int result, const struct error *error);

/* After this, the first SIGINT, SIGTERM or SIGHUP only asks for an end. A second one kills. */
void catch_interrupts(void);
bool interrupted(void);
