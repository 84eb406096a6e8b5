/* To free memory, the kernel may write to a filesystem that lies on this server. If the server
 * needs memory to answer, each waits for the other for ever. The settings that prevent this apply
 * to the whole process, so the library leaves them to the program that uses it. */
#include <errno.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>
#include <sys/prctl.h>
#include <sys/resource.h>
#include <unistd.h>

#include "core/base/util.h"
#include "core/server/assembly.h"

/* Every later mapping, each thread's stack included, counts against the limit in full. */
#define AMPLE_LOCK_LIMIT (64 * GIB)

/* CAP_IPC_LOCK lifts the limit, except inside a user namespace. So the only sure test is to try
 * locking more than the limit. */
static bool can_lock_past(uint64_t limit) {
  size_t size = limit + MIB;
  void *probe = mmap(NULL, size, PROT_READ, MAP_PRIVATE | MAP_ANONYMOUS | MAP_NORESERVE, -1, 0);
  if (probe == MAP_FAILED)
    return false;
  bool locked = mlock2(probe, size, MLOCK_ONFAULT) == 0;
  munmap(probe, size);
  return locked;
}

int process_check_protection(const struct options *options, struct error *error) {
  struct rlimit limit;
  if (!options->lock_memory || getrlimit(RLIMIT_MEMLOCK, &limit) != 0 ||
      limit.rlim_cur == RLIM_INFINITY || limit.rlim_cur >= AMPLE_LOCK_LIMIT ||
      can_lock_past(limit.rlim_cur))
    return 0;
  return fail(error, EPERM,
              "lock-memory=on may lock only %s here: lift the limit (ulimit -l unlimited, or "
              "LimitMEMLOCK=infinity), or use lock-memory=off",
              size_text(limit.rlim_cur).text);
}

/* Pages in all code and memory now, so that no request has to. It skips the unnamed mapping below
 * the heap, where nbdkit has 192 MiB of scratch space that it hardly touches. */
static int populate_mappings(void) {
  FILE *maps = fopen("/proc/self/maps", "re");
  if (!maps)
    return mlockall(MCL_CURRENT);
  char *line = NULL;
  int result = 0;
  for (size_t size = 0; !result && getline(&line, &size, maps) > 0;) {
    void *start, *end;
    char readable;
    if (sscanf(line, "%p-%p %c", &start, &end, &readable) != 3 || readable != 'r')
      continue;
    bool is_file = strchr(line, '/'), is_kernels = strstr(line, "[v");
    if (is_file || strstr(line, "[heap]") || (!is_kernels && start > sbrk(0)))
      result = mlock(start, (char *)end - (char *)start) && errno == EAGAIN ? -1 : 0;
  }
  int cause = errno;
  free(line);
  fclose(maps);
  errno = cause;
  return result;
}

int process_protect(const struct options *options, struct error *error) {
  prctl(PR_SET_IO_FLUSHER, 1, 0, 0, 0); /* needs CAP_SYS_RESOURCE; threads inherit it */
  /* Later mappings are mostly stack that is never touched, so they are locked as they are used. */
  if (options->lock_memory && (mlockall(MCL_CURRENT | MCL_ONFAULT) || populate_mappings() ||
                               mlockall(MCL_FUTURE | MCL_ONFAULT)))
    return fail(error, errno, "cannot lock the server's memory: %s; use lock-memory=off",
                strerror(errno));
  return 0;
}
