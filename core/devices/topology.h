/* How partitions, mappings, loop devices and files lie on each other, as sysfs tells it. */
#pragma once

#include <limits.h>
#include <stdbool.h>
#include <sys/stat.h>

bool storage_overlaps(const struct stat *first, const struct stat *second);
/* Stores the name, such as "loop3", of a loop device that is attached to the file. */
bool find_loop_device(const struct stat *file, char name[NAME_MAX + 1]);

/* These take the path of a block device or a file, and the directory at which sysfs is mounted. */

/* Whether the device is zoned, and fails any write that is not at a zone's write pointer. */
bool storage_is_host_managed(const char *sysfs, const char *path);

enum encryption { ENCRYPTED_NOWHERE, ENCRYPTED_IN_PART, ENCRYPTED_THROUGHOUT };
/* How much of the storage lies on dm-crypt mappings that cryptsetup made, through any stack of
 * filesystems, loop devices, partitions, LVM and RAID. */
enum encryption storage_encryption(const char *sysfs, const char *path);
