/* The two copies of the superblock, in any version. */
#pragma once

#include "core/base/error.h"
#include "core/devices/device.h"
#include "core/ondisk/layout.h"

/* -ENODATA, -EBADMSG or -EPROTONOSUPPORT. */
int superblock_decode(const uint8_t *page, struct layout *layout);

/* Reads the first copy that is good. Bit N of `damaged` says that copy N is not the same as that.
 */
int superblock_load(struct device *ssd, struct layout *layout, unsigned *damaged,
                    struct error *error);
/* Writes and syncs the copies whose bits are set, in the present version. */
int superblock_store(struct device *ssd, const struct layout *layout, unsigned copies);
/* Writes the good copy over the damaged one, in whichever version it is, and syncs. */
int superblock_mend(struct device *ssd, const struct layout *layout, unsigned damaged);

/* Whether the first copy is whole, of any version. If not, either may have left remains. */
bool superblock_is_present(struct device *ssd, bool *has_remains);
/* Erases both copies. */
int superblock_wipe(struct device *ssd, struct error *error);
