/* An assembly is a cache opened on real disks, together with its options and its control socket.
 * The plugin, the library and hybridctl all open a cache through one. */
#pragma once

#include "core/devices/open.h"
#include "core/engine/cache.h"

#define HELD_LINES 8

/* Its parts keep pointers to it, so it must not be moved or copied between assembly_init and
 * assembly_close. */
struct assembly {
  struct options options;
  struct device *ssd, *hdd; /* NULL where `options` names none */
  struct marker_store *markers;
  struct cache *cache;
  struct control *control;
  const char *vouched_identity; /* as in struct cache_setup */
  /* Set by a caller that only drains or detaches. An SSD that takes no writes is then opened all
   * the same, and `ssd_is_read_only` says so. */
  bool accepts_read_only_ssd;
  bool ssd_is_read_only;
  bool has_default_state_dir;
  unsigned nbdkit_threads; /* for each connection; 0 if nbdkit does not serve this cache */
  bool must_stop;          /* the cache may have written */

  struct logger logger;
  /* Log lines are held back while the cache opens. If it is refused they are dropped, so that the
   * user sees only the one line that says why. */
  bool holding;
  size_t held_count;
  struct {
    enum log_level level;
    struct error line;
  } held[HELD_LINES];
};

/* The caller then fills in `options`. */
void assembly_init(struct assembly *assembly, struct logger logger);
/* Ends the threads and all writing, but keeps the disks open. Returns what cache_stop does. */
int assembly_stop(struct assembly *assembly, struct error *error);
/* Stops the cache if it still runs, and frees everything. Call it after a failure too. */
int assembly_close(struct assembly *assembly, struct error *error);

/* ---- Serving ---- */

/* Opens the disks and the control socket, and recovers. Starts no thread, so a fork may follow. */
int assembly_open(struct assembly *assembly, struct error *error);
int assembly_start(struct assembly *assembly, struct error *error);

/* ---- The steps of assembly_open, for work on a stopped cache ---- */

enum open_purpose { OPEN_TO_WRITE, OPEN_TO_WRITE_CHANGED_HDD, OPEN_TO_INSPECT };

int assembly_refuse_overlap(const struct options *options, struct error *error);
int assembly_open_disks(struct assembly *assembly, enum device_access ssd_access,
                        enum device_access hdd_access, struct error *error);
/* Fails as cache_open does, with -EEXIST if the SSD has been put to another use, or with -EXDEV if
 * the disks are swapped. */
int assembly_open_cache(struct assembly *assembly, enum open_purpose purpose, struct error *error);

/* ---- For a process that does nothing but serve ---- */

/* Checks that process_protect can work. Call it before the fork: after that, the user would not see
 * the refusal. */
int process_check_protection(const struct options *options, struct error *error);
/* Keeps memory reclaim from waiting on this process. Call after the fork, before any thread. */
int process_protect(const struct options *options, struct error *error);
