#include "plugin/messages.h"

#include <errno.h>
#include <inttypes.h>
#include <nbdkit-plugin.h>
#include <stdatomic.h>
#include <string.h>
#include <sys/stat.h>
#include <syslog.h>
#include <unistd.h>

#include "core/base/options.h"
#include "core/base/options_text.h"
#include "core/base/platform.h"

static pid_t first_pid;

/* nbdkit tells no plugin that it has gone into the background. */
static bool is_daemon(void) {
  struct stat output, nowhere;
  return getpid() != first_pid && fstat(STDERR_FILENO, &output) == 0 &&
         stat("/dev/null", &nowhere) == 0 && output.st_rdev == nowhere.st_rdev;
}

static void write_log(void *context, enum log_level level, const char *text) {
  (void)context;
  struct error line;
  fail(&line, 0, "%s", text);
  make_printable(line.text);
  /* nbdkit logs only errors and debugging, so a note has to take another way. */
  if (level == LOG_TROUBLE)
    nbdkit_error("%s", line.text);
  else if (is_daemon())
    syslog(LOG_DAEMON | LOG_INFO, "hybrid: %s", line.text);
  else
    fprintf(stderr, "nbdkit: hybrid: %s\n", line.text);
}

struct logger messages_logger(void) {
  first_pid = getpid();
  return (struct logger){write_log, NULL};
}

int report(int result, const struct error *error) {
  if (result)
    write_log(NULL, LOG_TROUBLE, error->text);
  return result ? -1 : 0;
}

int answer(int result, const char *verb, uint32_t count, uint64_t offset) {
  static atomic_uint_least64_t quiet_until; /* a failed disk must not flood the log */
  if (!result)
    return 0;
  if (clock_now() >= quiet_until) {
    quiet_until = clock_now() + SECOND;
    if (count)
      nbdkit_error("%s of %" PRIu32 " bytes at offset %" PRIu64 " failed: %s", verb, count, offset,
                   strerror(-result));
    else
      nbdkit_error("%s failed: %s", verb, strerror(-result));
  }
  /* nbdkit turns what NBD cannot express into EINVAL, which would blame the client. */
  bool expressible = result == -ENOSPC || result == -EDQUOT || result == -EFBIG ||
                     result == -EROFS || result == -ENOMEM;
  nbdkit_set_error(expressible ? -result : EIO);
  return -1;
}

void write_help(char *text, size_t size) {
  FILE *out = fmemopen(text, size - 1, "w");
  if (!out)
    return;
  fputs("Example:\n"
        "  hybridctl format --ssd /dev/SSD --hdd /dev/HDD\n"
        "  nbdkit -U nbd.sock hybrid ssd=/dev/SSD hdd=/dev/HDD control=control.sock\n\n"
        "To mount it on the same machine, add lock-memory=on, and then run:\n"
        "  nbd-client -unix nbd.sock /dev/nbd0\n"
        "  echo none >/sys/block/nbd0/queue/scheduler\n"
        "Under an I/O scheduler, Linux 6.12 can drop the connection when a program that\n"
        "is writing gets a signal.\n\n"
        "Parameters, with their defaults. ssd and hdd are required, and hybridctl set\n"
        "changes the live ones while the cache serves.\n",
        out);
  options_print_help(out, false);
  fclose(out);
}
