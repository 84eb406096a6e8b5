#include <errno.h>
#include <stdlib.h>
#include <string.h>

#include "core/base/platform.h"
#include "tools/hybridctl/client.h"
#include "tools/hybridctl/instance.h"
#include "tools/hybridctl/offline.h"
#include "tools/hybridctl/progress.h"

static void observe_reply(void *context, const char *name, const char *value) {
  const struct observer *observer = context;
  char *rest;
  uint64_t first = strtoull(value, &rest, 10), second = strtoull(rest, NULL, 10);
  if (!strcmp(name, "progress"))
    observer->progress(observer->context, first, second);
  else if (!strcmp(name, "range"))
    observer->range(observer->context, first, second);
}

static int drain_running(const struct server *server) {
  struct error error;
  struct progress progress;
  progress_begin(&progress, "draining", "damaged");
  int result = server_ask(server, "drain\n", NEVER,
                          (struct reply_reader){observe_reply, &progress.observer}, &error);
  progress_end(&progress);
  /* Abandoning is not offered here, as it would also lose what clients write from now on. */
  const char *name = server->arguments->name;
  if (result == -EBADMSG && name)
    return complain(EXIT_DAMAGE,
                    "%s. Overwrite each whole through the cache, or run " STOP_COMMAND
                    " and then `hybridctl check %s`, which names the other ways out",
                    error.text, name, name);
  if (result == -EBADMSG)
    return complain(EXIT_DAMAGE,
                    "%s. Overwrite each whole through the cache, or stop the server and run "
                    "hybridctl check, which names the other ways out",
                    error.text);
  if (!result)
    puts("Drained: the HDD has every write so far. In mode=writeback, new writes make the\n"
         "cache dirty again.");
  return conclude(result, &error);
}

static int drain_stopped(const struct arguments *arguments) {
  struct assembly assembly;
  int status = offline_prepare(arguments, HDD_REQUIRED, &assembly);
  if (status)
    return status;
  struct error error;
  assembly.vouched_identity = arguments->flag[FLAG_HDD_IDENTITY];
  bool force = arguments->flag[FLAG_FORCE];
  int result = offline_open(&assembly, force ? OPEN_TO_WRITE_CHANGED_HDD : OPEN_TO_WRITE, &error);
  if (!result)
    result = offline_drain(&assembly, &error);
  if (!result && assembly.ssd_is_read_only)
    offline_point_to_note(&assembly);
  result = offline_close(&assembly, result, &error);
  if (!result)
    puts("Drained: the HDD is complete, and safe to use alone.");
  return conclude(result, &error);
}

static int run_drain(const struct arguments *arguments) {
  const char *const *flag = arguments->flag;
  catch_interrupts();
  if (flag[FLAG_SSD] || flag[FLAG_HDD])
    return drain_stopped(arguments);
  if (!arguments->name && !flag[FLAG_CONTROL])
    return complain(EXIT_USAGE, "which cache? Give an instance's name, --control SOCKET, or --ssd "
                                "and --hdd for a stopped one");
  struct server server;
  int status = server_find(arguments, &server);
  if (status)
    return status;
  if (arguments->name && !server_is_running(&server))
    return drain_stopped(arguments);
  if (flag[FLAG_FORCE] || flag[FLAG_HDD_IDENTITY] || flag[FLAG_STATE_DIR])
    return complain(
        EXIT_USAGE,
        "--force, --hdd-identity and --state-dir are for a stopped cache: leave them out");
  return drain_running(&server);
}

const struct command drain_command = {
    .name = "drain",
    .summary = "write all dirty data to the HDD",
    .help = "Usage: hybridctl drain NAME|--control SOCKET\n"
            "       hybridctl drain --ssd SSD --hdd HDD [--force] [--hdd-identity ID]\n\n"
            "Writes all dirty data to the HDD, and syncs it. The cache stays warm, and a\n"
            "running one goes on serving. It is safe to interrupt. Damaged dirty blocks are\n"
            "never written: their offsets and lengths are printed, in bytes.\n\n"
            "  --control SOCKET  the path given to the server as control=\n"
            "  --ssd, --hdd      the disks of a stopped cache\n"
            "  --state-dir DIR   the server's state-dir=, if it had one\n"
            "  --force           drain even though the HDD was written without the cache:\n"
            "                    the SSD's dirty data wins\n"
            "  --hdd-identity ID the same, onto a disk that is refused as the wrong HDD with\n"
            "                    this identity. If it is the wrong one, both are ruined\n\n"
            "Example:\n"
            "  hybridctl drain --ssd /dev/nvme0n1 --hdd /dev/sdb\n\n"
            "Exit status: 0 drained, 1 failed or refused, 2 bad usage, 3 damage found,\n"
            "130 interrupted.\n",
    .flags = TAKES(FLAG_CONTROL) | TAKES_DISKS | TAKES(FLAG_STATE_DIR) | TAKES(FLAG_FORCE) |
             TAKES(FLAG_HDD_IDENTITY),
    .run = run_drain,
};
