/* Real devices: files, block devices and NBD servers. Opening starts no thread, and a device works
 * in the child of a fork as long as only one side goes on using it. */
#pragma once

#include <string.h>

#include "core/base/options.h"
#include "core/devices/device.h"

enum device_role { ROLE_SSD, ROLE_HDD };
enum device_access { ACCESS_READ_WRITE, ACCESS_READ_ONLY };

/* Opens a path or, for the HDD only, an NBD URI. Of `options` it reads buffers, flushers, io_uring,
 * direct and hdd_timeout. `name` and `logger` are copied; the logger may be NULL.
 *
 * Either access is exclusive, except that readers of a file may share it. A device in use is
 * retried for two seconds, and then gives -EBUSY. A read-only device fails changes with -EROFS. */
int device_open(struct device **device, const char *name, enum device_role role,
                enum device_access access, const struct options *options,
                const struct logger *logger, struct error *error);
/* Accepts NULL. */
void device_close(struct device *device);

/* Inline, so that the helper in the initramfs does not link libnbd for it. */
static inline bool device_name_is_uri(const char *name) {
  size_t scheme = strspn(name, "abcdefghijklmnopqrstuvwxyz+");
  return !strncmp(name, "nbd", 3) && !strncmp(name + scheme, "://", 3);
}

/* Whether two names share any storage: one file or block device twice, a disk and its partition, a
 * loop device and its file. False if either does not exist. Ask before opening them, since the
 * second open would only report a busy device. */
bool device_names_overlap(const char *first, const char *second);

/* What libblkid finds, to follow "holds": "an ext4 filesystem", "a gpt partition table". */
struct device_contents {
  char text[128];
  bool is_partition_table;
};
/* 1 if it finds something, 0 if not, or a negative errno. A remote device gives -ENOTSUP. */
int device_probe(struct device *device, struct device_contents *contents, struct error *error);
/* Erases every signature that libblkid finds on a local device, as wipefs --all does. */
int device_wipe_signatures(struct device *device, struct error *error);

/* Markers as files in `directory`, which is created at the first save. Until then nothing is
 * touched. A relative path is resolved now. */
int marker_store_open(struct marker_store **store, const char *directory, struct error *error);
/* Whether this process could save a marker now: 0 or a negative errno. Writes nothing. */
int marker_store_check(struct marker_store *store);
/* Accepts NULL. */
void marker_store_close(struct marker_store *store);
