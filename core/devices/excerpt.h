/* libblkid reads only from descriptors, which a remote disk does not have. An excerpt stands in for
 * the disk: a sparse file in memory, of the same size, with the places where signatures lie. */
#pragma once

#include "core/devices/device.h"

/* Returns a descriptor for the caller to close, or a negative errno. The disk's first 64 KiB must
 * be readable. Any other place that cannot be read is left as zeroes. */
int excerpt_open(struct device *device);
