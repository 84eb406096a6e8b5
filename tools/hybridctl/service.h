/* Tells systemd, udev and the initramfs that an instance has come or gone. */
#pragma once

#include "core/server/config.h"

/* Starts the instance, now and at every boot. */
int service_enable(const char *name, struct error *error);
/* Undoes service_enable, as far as it got. */
void service_disable(const char *name);

/* An instance whose cache is detached has nothing to serve, and no reason to hide its HDD. */
struct retirement {
  char name[INSTANCE_NAME_LIMIT + 1]; /* "" if no instance uses the SSD */
  struct options options;
};

/* Finds the instance that is called `name` or, if that is NULL, that uses `ssd`. */
void retirement_plan(struct retirement *plan, const char *name, const char *ssd);
/* Call with the disks closed, and the outcome of `detach`, which it returns unless this fails. With
 * `abandon`, an SSD that is gone or holds no cache is no failure. */
int retirement_finish(const struct retirement *plan, int result, bool abandon, struct error *error);
