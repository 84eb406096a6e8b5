/* What libblkid cannot tell about a disk's contents. */
#pragma once

#include "core/devices/device.h"

/* QEMU's name for the image format whose header starts the disk, such as "qcow2", or NULL. */
const char *contents_image_format(struct device *device);
/* Whether samples from all over the disk hold only zeroes, or only the ones of erased flash. A disk
 * that cannot be read is not blank. */
bool contents_look_blank(struct device *device);
