/* What the udev rule runs. The device is the one that udev describes in the environment. */
#pragma once

#include "core/base/error.h"

/* Prints properties that say whether the device is an instance's cached device, or is to be hidden:
 * a configured HDD, its partitions, and whatever was stacked on them. */
int udev_identify(struct error *error);
/* Notes the UUID on a cached device or on its partition, by which the bare one is known again even
 * under a name that the instance's file does not have. */
int udev_remember(struct error *error);
