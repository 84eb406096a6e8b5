#include "core/devices/open.h"

#include <string.h>

#include "core/devices/kinds.h"
#include "core/devices/probe.h"
#include "core/devices/topology.h"

int device_open(struct device **device, const char *name, enum device_role role,
                enum device_access access, const struct options *options,
                const struct logger *logger, struct error *error) {
  struct open_request request = {
      .name = name,
      .role = role == ROLE_SSD ? "SSD" : "HDD",
      .is_read_only = access == ACCESS_READ_ONLY,
      .options = options,
      .logger = logger ? *logger : (struct logger){0},
  };
  *device = NULL;
  if (!device_name_is_uri(name))
    return local_open(device, &request, error);
  if (role == ROLE_SSD)
    return fail(error, EINVAL,
                "the SSD %s is an NBD URI, which only the HDD may be; name a local disk or file",
                name);
  return remote_open(device, &request, error);
}

void device_close(struct device *device) {
  if (device)
    device->ops->close(device);
}

bool device_names_overlap(const char *first, const char *second) {
  if (device_name_is_uri(first) || device_name_is_uri(second))
    return !strcmp(first, second);
  struct stat one, other;
  return !stat(first, &one) && !stat(second, &other) && storage_overlaps(&one, &other);
}

int device_probe(struct device *device, struct device_contents *contents, struct error *error) {
  *contents = (struct device_contents){0};
  if (device->is_remote)
    return fail(error, ENOTSUP, "cannot tell what the remote disk %s holds; look on its server",
                device->name);
  int result = device->size ? probe_contents(local_descriptor(device), contents) : 0;
  if (result < 0)
    return fail(error, -result, "cannot read %s to tell what it holds; check the disk",
                device->name);
  return result;
}

int device_wipe_signatures(struct device *device, struct error *error) {
  int result = device->is_remote ? -ENOTSUP : probe_wipe(local_descriptor(device));
  if (result)
    return fail(error, -result,
                "cannot erase the old signatures on %s: %s; check the disk, and format it again",
                device->name, strerror(-result));
  return 0;
}
