/* Serves hybridctl. No client can stall the cache, another client or control_close. */
#pragma once

#include "core/engine/cache.h"

struct control;

/* Creates the socket and starts no thread, so a fork may follow. Clients wait for control_start. */
int control_open(struct control **opened, const char *path, struct error *error);
int control_start(struct control *control, struct cache *cache, const struct logger *logger,
                  struct error *error);
/* Interrupts drains, ends the threads and removes the socket. Accepts NULL. */
void control_close(struct control *control);
