#include <errno.h>
#include <string.h>

#include "tools/hybridctl/offline.h"
#include "tools/hybridctl/progress.h"
#include "tools/hybridctl/service.h"

/* A cache that cannot be wiped is retired by a note in state-dir. */
static int retire(struct assembly *assembly, struct error *error) {
  if (!assembly->cache)
    return fail(error, EIO,
                "the cache on %s can be neither read nor wiped: use the HDD alone, check any "
                "filesystem on it, and do not use that SSD again",
                assembly->ssd->name);
  assembly->ssd_is_read_only = true;
  /* retirement_finish must not take a missing state-dir for a missing SSD. */
  if (cache_retire(assembly->cache, error))
    return -EROFS;
  offline_point_to_note(assembly);
  return 0;
}

/* Abandoned data is not discarded, since the SSD has its only copy. */
static int wipe(struct assembly *assembly, bool abandons, bool *may_be_readable,
                struct error *error) {
  *may_be_readable = true;
  if (interrupted())
    return -EINTR;
  if (assembly->ssd_is_read_only ||
      (abandons ? cache_wipe(assembly->ssd, error)
                : cache_wipe_and_discard(assembly->ssd, may_be_readable, error)))
    return retire(assembly, error);
  if (!assembly->cache)
    return 0;
  /* The marker goes last: had the wipe been cut short, it would keep the cache from serving stale
   * blocks. One that cannot be removed is harmless, since no cache will have its id again. */
  struct cache_status status;
  cache_status(assembly->cache, &status);
  assembly->markers->remove(assembly->markers, status.id);
  return 0;
}

static void tell_of_readable_data(const struct assembly *assembly) {
  printf("Cached data may still be readable on %s.\n%s\n", assembly->ssd->name,
         assembly->ssd_is_read_only ? "It cannot be erased, so do not pass that SSD on."
                                    : "Erase it before you pass it on, for example with shred.");
}

static int drain_and_wipe(struct assembly *assembly, struct error *error) {
  struct check_result found;
  bool may_be_readable;
  int result = offline_open(assembly, OPEN_TO_WRITE, error);
  if (!result)
    result = offline_drain(assembly, error);
  if (!result)
    result = offline_check(assembly, &found, error);
  if (!result)
    result = assembly_stop(assembly, error);
  if (!result)
    result = wipe(assembly, false, &may_be_readable, error);
  if (result)
    return result;
  printf("Detached: the HDD is complete and safe to use alone%s.\n",
         assembly->ssd_is_read_only ? "" : ", and the SSD is free");
  if (may_be_readable)
    tell_of_readable_data(assembly);
  return 0;
}

/* An HDD that is plainly not the cache's means that a name was mistyped. One that cannot be opened
 * is no reason to refuse, since the right one may be mounted or gone. */
static int refuse_wrong_pair(const struct options *options, struct error *error) {
  return offline_try_pair(options, error) == -EXDEV ? -EXDEV : 0;
}

/* The HDD's data stays as it is. */
static int abandon_and_wipe(struct assembly *assembly, struct error *error) {
  int result = assembly_refuse_overlap(&assembly->options, error);
  if (result)
    return result;
  result = offline_open_ssd_alone(assembly, ACCESS_READ_WRITE, error);
  bool unreadable = assembly->ssd && (result == -EBADMSG || result == -EIO);
  if (result && !(unreadable && cache_signature(assembly->ssd) != SIGNATURE_NONE))
    return result;

  struct progress list;
  progress_begin(&list, "listing", "abandoned");
  if (!unreadable)
    cache_list_dirty(assembly->cache, &list.observer);
  if (fflush(stdout) != 0 || ferror(stdout))
    return fail(error, EIO, "cannot write the list of abandoned data (%s), so nothing was wiped",
                strerror(errno));
  bool may_be_readable;
  if ((result = wipe(assembly, unreadable || list.range_bytes, &may_be_readable, error)))
    return result;
  if (unreadable)
    puts("Detached. The metadata was damaged, so what was abandoned cannot be listed:\n"
         "check any filesystem on the HDD before you mount it.");
  else if (list.range_bytes)
    printf("Detached, and abandoned %s of dirty data. The HDD has older data there:\n"
           "check any filesystem on it before you mount it.\n",
           size_text(list.range_bytes).text);
  else
    puts("Detached. Nothing was dirty, so nothing was abandoned.");
  if (may_be_readable)
    tell_of_readable_data(assembly);
  return 0;
}

static int run_detach(const struct arguments *arguments) {
  bool abandon = arguments->flag[FLAG_ABANDON_DIRTY];
  struct assembly assembly;
  int status = offline_prepare(arguments, abandon ? HDD_OPTIONAL : HDD_REQUIRED, &assembly);
  if (status)
    return status;
  struct retirement plan;
  retirement_plan(&plan, arguments->name, assembly.options.ssd);
  catch_interrupts();
  struct error error;
  int result =
      abandon && arguments->flag[FLAG_HDD] ? refuse_wrong_pair(&assembly.options, &error) : 0;
  if (!result)
    result = abandon ? abandon_and_wipe(&assembly, &error) : drain_and_wipe(&assembly, &error);
  result = offline_close(&assembly, result, &error);
  return conclude(retirement_finish(&plan, result, abandon, &error), &error);
}

const struct command detach_command = {
    .name = "detach",
    .summary = "drain and remove a stopped cache, leaving a plain HDD",
    .help = "Usage: hybridctl detach NAME|--ssd SSD --hdd HDD [--abandon-dirty]\n\n"
            "Drains a stopped cache, verifies the HDD against it, and only then wipes the\n"
            "cache's signature and has the SSD discard the cached data. It says so if that\n"
            "data may still be readable. It is safe to interrupt. An instance that used\n"
            "the cache is disabled, and its HDD is no longer hidden.\n\n"
            "  --ssd, --hdd     the cache's disks\n"
            "  --state-dir DIR  the server's state-dir=, if it had one\n"
            "  --abandon-dirty  LOSES the dirty data: lists it and wipes the cache without\n"
            "                   writing to the HDD. Drain first to save what can be saved.\n"
            "                   With NAME, it frees the HDD even if the SSD is gone.\n\n"
            "Example:\n"
            "  hybridctl detach --ssd /dev/nvme0n1 --hdd /dev/sdb\n\n"
            "Exit status: 0 detached, 1 failed or refused, 2 bad usage, 3 damage found and\n"
            "nothing wiped, 130 interrupted.\n",
    .flags = TAKES_DISKS | TAKES(FLAG_STATE_DIR) | TAKES(FLAG_ABANDON_DIRTY),
    .run = run_detach,
};
