#include <errno.h>
#include <stdio.h>
#include <string.h>

#include "core/base/options_text.h"
#include "core/base/util.h"
#include "tools/hybridctl/command.h"
#include "tools/hybridctl/instance.h"
#include "tools/sim/sim.h"

static const struct command sim_command = {
    .name = "sim",
    .summary = "try policies and cache sizes on a trace or a generated load",
    .main = sim_main,
};

static const struct command *const commands[] = {
    &format_command, &enable_command, &list_command,  &status_command, &top_command,
    &set_command,    &drain_command,  &check_command, &detach_command, &sim_command,
};

static void print_overview(FILE *out) {
  fputs("Usage: hybridctl COMMAND [ARGUMENT...]\n\n"
        "Manages an nbdkit-hybrid cache: an SSD in front of a hard disk.\n\n",
        out);
  for (size_t i = 0; i < COUNT_OF(commands); i++)
    if (commands[i]->summary)
      fprintf(out, "  %-8s %s\n", commands[i]->name, commands[i]->summary);
  fputs("\nhybridctl COMMAND --help tells more, and hybridctl --version gives the version.\n"
        "An instance's NAME may also be given as /dev/hybrid/NAME.\n\n"
        "Example:\n"
        "  hybridctl format --ssd /dev/nvme0n1 --hdd /dev/sdb\n"
        "  nbdkit -U nbd.sock hybrid ssd=/dev/nvme0n1 hdd=/dev/sdb control=control.sock\n"
        "  hybridctl status --control control.sock\n\n"
        "Exit status: 0 done, 1 failed or refused, 2 bad usage, 3 damage found,\n"
        "130 interrupted.\n",
        out);
}

static int run_with_arguments(const struct command *command, int argc, char **argv) {
  struct arguments arguments;
  int status;
  if (!read_arguments(command, argc, argv, &arguments, &status))
    return status;
  /* Programs poll with the first two, and --save warns of what is left when it has written. */
  const char *const *flag = arguments.flag;
  if (arguments.name && !flag[FLAG_JSON] && !flag[FLAG_PROMETHEUS] && !flag[FLAG_SAVE])
    instance_warn_of_repeats(arguments.name);
  return command->run(&arguments);
}

static int run_command(int argc, char **argv) {
  struct guess guess = {.typed = argv[0]};
  for (size_t i = 0; i < COUNT_OF(commands); i++) {
    const struct command *command = commands[i];
    if (!strcmp(argv[0], command->name))
      return command->main ? command->main(argc, argv) : run_with_arguments(command, argc, argv);
    guess_offer(&guess, command->name);
  }
  guess_offer(&guess, "help");
  guess_offer(&guess, "--help");
  guess_offer(&guess, "--version");
  return complain(EXIT_USAGE, "unknown command '%s'%s: hybridctl --help lists them",
                  excerpt(argv[0]).text, guess.text);
}

static int run(int argc, char **argv) {
  if (argc < 2) {
    print_overview(stderr);
    return EXIT_USAGE;
  }
  if (!strcmp(argv[1], "--version") || !strcmp(argv[1], "-V")) {
    puts("hybridctl " HYBRID_VERSION);
    return EXIT_DONE;
  }
  if (strcmp(argv[1], "--help") != 0 && strcmp(argv[1], "-h") != 0 && strcmp(argv[1], "help") != 0)
    return run_command(argc - 1, argv + 1);
  if (argc > 2)
    return run_command(2, (char *[]){argv[2], "--help", NULL});
  print_overview(stdout);
  return EXIT_DONE;
}

int main(int argc, char **argv) {
  int status = run(argc, argv);
  if ((fflush(stdout) != 0 || ferror(stdout)) && status == EXIT_DONE)
    return complain(EXIT_FAILED, "cannot write the output: %s", strerror(errno));
  return status;
}
