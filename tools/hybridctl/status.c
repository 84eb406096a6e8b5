#include <errno.h>

#include "tools/hybridctl/client.h"
#include "tools/hybridctl/instance.h"
#include "tools/hybridctl/offline.h"
#include "tools/hybridctl/report.h"

static int read_stopped(const struct arguments *arguments, struct report *report) {
  struct assembly assembly;
  int status = offline_prepare(arguments, HDD_OPTIONAL, &assembly);
  if (status)
    return status;
  if (arguments->name && !arguments->flag[FLAG_STATE_DIR])
    fail(&report->target, 0, "%s", arguments->name);
  else if (*assembly.options.hdd)
    report->target = disk_flags(&assembly.options, true);
  struct error error;
  int result = arguments->name ? offline_open_ssd_alone(&assembly, ACCESS_READ_ONLY, &error)
                               : offline_open(&assembly, OPEN_TO_INSPECT, &error);
  if (!result)
    cache_status(assembly.cache, &report->status);
  report->status.memory_bytes = 0; /* this process's, which says nothing of a server's */
  return conclude(offline_close(&assembly, result, &error), &error);
}

static int read_running(const struct arguments *arguments, struct report *report) {
  if (arguments->flag[FLAG_STATE_DIR])
    return complain(EXIT_USAGE, "--state-dir is for a stopped cache: leave it out");
  if (!arguments->name && !arguments->flag[FLAG_CONTROL])
    return complain(EXIT_USAGE, "which cache? Give an instance's name, --control SOCKET, or --ssd "
                                "SSD for a stopped one");
  struct server server;
  struct error error;
  int status = server_find(arguments, &server);
  if (status)
    return status;
  report->target = server_words(&server);
  int result = server_status(&server, &report->status, &error);
  struct options options;
  if (result == -ENOTCONN && arguments->name && !server_is_running(&server) &&
      !config_load(arguments->name, &options, NULL))
    return complain(EXIT_FAILED, "%s, or read the stopped cache with `hybridctl status %s%s`",
                    error.text, disk_flags(&options, false).text,
                    arguments->flag[FLAG_JSON]         ? " --json"
                    : arguments->flag[FLAG_PROMETHEUS] ? " --prometheus"
                                                       : "");
  return conclude(result, &error);
}

/* With --json or --prometheus, a NAME never falls back to the disks. Programs poll with those, and
 * a poll that had the SSD open could keep the server from starting. */
static bool asks_about_stopped(const struct arguments *arguments) {
  const char *const *flag = arguments->flag;
  if (flag[FLAG_SSD] || flag[FLAG_HDD])
    return true;
  struct server server;
  return arguments->name && !flag[FLAG_JSON] && !flag[FLAG_PROMETHEUS] &&
         !server_find(arguments, &server) && !server_is_running(&server);
}

static int run_status(const struct arguments *arguments) {
  const char *const *flag = arguments->flag;
  if (flag[FLAG_JSON] && flag[FLAG_PROMETHEUS])
    return complain(EXIT_USAGE, "give --json or --prometheus, not both");
  struct report report = {.running = !asks_about_stopped(arguments), .name = arguments->name};
  int status = report.running ? read_running(arguments, &report) : read_stopped(arguments, &report);
  if (status)
    return status;
  if (flag[FLAG_JSON])
    report_json(stdout, &report);
  else if (flag[FLAG_PROMETHEUS])
    report_prometheus(stdout, &report);
  else
    report_text(stdout, &report);
  return EXIT_DONE;
}

const struct command status_command = {
    .name = "status",
    .summary = "show hit rates, dirty data, latency and errors",
    .help = "Usage: hybridctl status NAME|--control SOCKET [--json|--prometheus]\n"
            "       hybridctl status --ssd SSD [--hdd HDD] [--json|--prometheus]\n\n"
            "Shows what a cache is doing. Counters run from the server's start. With --ssd\n"
            "it reads a stopped cache, writes nothing, and says whether the HDD is safe to\n"
            "use alone. So does a stopped instance's NAME, without --json or --prometheus.\n\n"
            "  --control SOCKET  the path given to the server as control=\n"
            "  --ssd SSD         a stopped cache\n"
            "  --hdd HDD         also check that this is its HDD\n"
            "  --state-dir DIR   the server's state-dir=, if it had one\n"
            "  --json            one flat JSON object\n"
            "  --prometheus      Prometheus's text format\n\n"
            "Example:\n"
            "  hybridctl status --control control.sock --json\n\n"
            "Exit status: 0 shown, 1 failed, 2 bad usage, 3 the metadata is damaged.\n",
    .flags = TAKES(FLAG_CONTROL) | TAKES_DISKS | TAKES(FLAG_STATE_DIR) | TAKES(FLAG_JSON) |
             TAKES(FLAG_PROMETHEUS),
    .run = run_status,
};
