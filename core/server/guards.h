/* The guards refuse disks whose use would destroy data, and say what to do instead. The engine
 * states only the cause of a refusal; all advice is added here. Advice names a step that loses data
 * only when no other step can save it.
 *
 * An assembly that is passed here must have its disks open. Nothing here writes to them. */
#pragma once

#include "core/server/assembly.h"

/* Before cache_open: -EEXIST if the SSD has been put to another use, -EXDEV if the disks are
 * swapped as well. */
int guard_open(const struct assembly *assembly, struct error *error);
/* After cache_open has failed with `result`: adds the remedy to `error`. Returns `result`, or
 * -EXDEV if the disks are swapped. */
int guard_explain_refusal(const struct assembly *assembly, int result, struct error *error);
/* After an SSD that can be read has refused to be written: adds the remedy to `error`. */
void guard_explain_read_only_ssd(const struct assembly *assembly, struct error *error);
/* After a drain or a check has found damaged dirty blocks: adds the remedy to `error`. */
void guard_explain_damage(const struct assembly *assembly, struct error *error);
/* The same, after a check has found clean blocks that differ from the HDD. */
void guard_explain_difference(const struct assembly *assembly, struct error *error);

/* Whether the SSD may be made a cache for the HDD. `force` lifts the refusals that protect what the
 * SSD holds, unless the disks are certainly swapped and there is dirty data to lose. */
int guard_format(const struct assembly *assembly, bool force, struct error *error);
/* Refuses disks on which no cache can work, whatever they hold. */
int guard_hardware(const struct assembly *assembly, struct error *error);

/* These only log warnings. They must not refuse, because a cache that exists may hold the only copy
 * of some data, which would then be out of reach. */
void guard_warn_at_setup(const struct assembly *assembly);
void guard_warn_at_start(const struct assembly *assembly);
/* The part of guard_warn_at_setup that needs only the names of the disks. */
void guard_warn_of_clear_cache(const struct options *options, const struct logger *logger);
