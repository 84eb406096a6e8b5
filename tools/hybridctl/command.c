#include "tools/hybridctl/command.h"

#include <errno.h>
#include <getopt.h>
#include <signal.h>
#include <stdarg.h>
#include <stdatomic.h>
#include <stdio.h>
#include <string.h>

#include "core/base/options_text.h"
#include "core/server/config.h"

#define DEVICE_FOLDER "/dev/hybrid/"
#define FIRST_CODE 256 /* past getopt's own results */
#define VALUE(flag, name) [flag] = {name, required_argument, NULL, FIRST_CODE + (flag)}
#define SWITCH(flag, name) [flag] = {name, no_argument, NULL, FIRST_CODE + (flag)}

static const struct option flags[FLAGS + 2] = {
    VALUE(FLAG_CONTROL, "control"),
    VALUE(FLAG_SSD, "ssd"),
    VALUE(FLAG_HDD, "hdd"),
    VALUE(FLAG_HDD_IDENTITY, "hdd-identity"),
    VALUE(FLAG_STATE_DIR, "state-dir"),
    VALUE(FLAG_MAP_RAM, "map-ram"),
    VALUE(FLAG_BLOCK_SIZE, "block-size"),
    VALUE(FLAG_INTERVAL, "interval"),
    VALUE(FLAG_COUNT, "count"),
    SWITCH(FLAG_FORCE, "force"),
    SWITCH(FLAG_ABANDON_DIRTY, "abandon-dirty"),
    SWITCH(FLAG_JSON, "json"),
    SWITCH(FLAG_PROMETHEUS, "prometheus"),
    SWITCH(FLAG_SAVE, "save"),
    [FLAGS] = {"help", no_argument, NULL, 'h'},
};

static atomic_bool asked_to_end;

int complain(enum exit_status status, const char *format, ...) {
  char line[2 * sizeof(struct error)];
  va_list values;
  va_start(values, format);
  vsnprintf(line, sizeof line, format, values);
  va_end(values);
  make_printable(line);
  fflush(stdout);
  fprintf(stderr, "hybridctl: %s\n", line);
  return (int)status;
}

int conclude(int result, const struct error *error) {
  if (result == -EINTR)
    return complain(EXIT_INTERRUPTED, "interrupted: nothing is lost, and it can be run again");
  if (result)
    return complain(result == -EBADMSG ? EXIT_DAMAGE : EXIT_FAILED, "%s", error->text);
  return EXIT_DONE;
}

static void note_interrupt(int number) {
  (void)number;
  asked_to_end = true;
}

void catch_interrupts(void) {
  struct sigaction action = {.sa_handler = note_interrupt,
                             .sa_flags = (int)(SA_RESTART | SA_RESETHAND)};
  sigaction(SIGINT, &action, NULL);
  sigaction(SIGTERM, &action, NULL);
  struct sigaction before;
  if (sigaction(SIGHUP, NULL, &before) == 0 && before.sa_handler != SIG_IGN) /* not under nohup */
    sigaction(SIGHUP, &action, NULL);
}

bool interrupted(void) {
  return asked_to_end;
}

static int refuse_unknown_flag(const struct command *command, const char *typed,
                               struct error *error) {
  struct phrase without_value, word;
  snprintf(without_value.text, sizeof without_value.text, "%.*s", (int)strcspn(typed, "="), typed);
  struct guess guess = {.typed = without_value.text};
  for (int flag = 0; flag <= FLAGS; flag++) {
    snprintf(word.text, sizeof word.text, "--%s", flags[flag].name);
    if (flag == FLAGS || command->flags & TAKES(flag))
      guess_offer(&guess, word.text);
  }
  return fail(error, EINVAL, "unknown option %s%s", excerpt(typed).text, guess.text);
}

static int store_flag(const struct command *command, int code, char **argv,
                      struct arguments *arguments, struct error *error) {
  if (code == ':')
    return fail(error, EINVAL, "%s needs a value", excerpt(argv[optind - 1]).text);
  if (code < FIRST_CODE && optopt > 0 && optopt < FIRST_CODE)
    return fail(error, EINVAL, "unknown option -%c", optopt);
  if (code < FIRST_CODE)
    return refuse_unknown_flag(command, argv[optind - 1], error);
  int flag = code - FIRST_CODE;
  if (!(command->flags & TAKES(flag)))
    return fail(error, EINVAL, "%s does not take --%s", command->name, flags[flag].name);
  if (optarg && !*optarg)
    return fail(error, EINVAL, "--%s needs a value", flags[flag].name);
  if (optarg && arguments->flag[flag])
    return fail(error, EINVAL, "--%s is given twice", flags[flag].name);
  arguments->flag[flag] = optarg ? optarg : "";
  return 0;
}

static int store_words(const struct command *command, char **words, int count,
                       struct arguments *arguments, struct error *error) {
  const char *const *flag = arguments->flag;
  bool has_target = flag[FLAG_CONTROL] || flag[FLAG_SSD] || flag[FLAG_HDD];
  if (flag[FLAG_CONTROL] && (flag[FLAG_SSD] || flag[FLAG_HDD]))
    return fail(error, EINVAL,
                "--control is for a running cache, --ssd and --hdd for a stopped one: choose one");
  if (count && !command->takes_no_name && !strchr(*words, '=')) {
    if (has_target && !command->name_beside_disks)
      return fail(error, EINVAL, "unexpected argument '%s': %s%s names the cache already",
                  excerpt(*words).text,
                  command->takes_settings ? "a setting is KEY=VALUE, and " : "",
                  flag[FLAG_CONTROL] ? "--control"
                  : flag[FLAG_SSD]   ? "--ssd"
                                     : "--hdd");
    arguments->name = *words++;
    count--;
    if (!strncmp(arguments->name, DEVICE_FOLDER, strlen(DEVICE_FOLDER)))
      arguments->name += strlen(DEVICE_FOLDER);
    if (strchr(arguments->name, '/'))
      return fail(error, EINVAL, "'%s' is not an instance's name: a path goes after %s",
                  excerpt(arguments->name).text,
                  command->flags & TAKES(FLAG_CONTROL) ? "--control" : "--ssd or --hdd");
    if (config_check_name(arguments->name, error))
      return -EINVAL;
  }
  for (int i = 0; i < count; i++)
    if (!command->takes_settings || !strchr(words[i], '='))
      return fail(error, EINVAL, "unexpected argument '%s'%s", excerpt(words[i]).text,
                  command->takes_settings ? ": a setting is KEY=VALUE" : "");
  arguments->settings = words;
  arguments->setting_count = count;
  return 0;
}

bool read_arguments(const struct command *command, int argc, char **argv,
                    struct arguments *arguments, int *status) {
  struct error error;
  int result = 0;
  *arguments = (struct arguments){.command = command};
  for (int code; !result && (code = getopt_long(argc, argv, ":h", flags, NULL)) != -1;) {
    if (code == 'h') {
      fputs(command->help, stdout);
      if (command->more_help)
        command->more_help();
      *status = EXIT_DONE;
      return false;
    }
    result = store_flag(command, code, argv, arguments, &error);
  }
  if (!result)
    result = store_words(command, argv + optind, argc - optind, arguments, &error);
  if (result)
    *status = complain(EXIT_USAGE, "%s; see hybridctl %s --help", error.text, command->name);
  return !result;
}
