/* What the engine can tell about a pair of disks that it has refused. Nothing here writes. */
#pragma once

#include "core/device.h"

/* Whether the SSD held a cache until cache_wipe, and its start has not been written since. */
bool cache_was_wiped(struct device *ssd);
/* Whether the SSD has a good superblock, but is now too short for the cache that it describes. */
bool cache_is_cut_short(struct device *ssd);
/* Stores the eight digits that cache_setup.vouched_identity takes for this disk. */
bool cache_identify_hdd(struct device *hdd, char identity[9]);
