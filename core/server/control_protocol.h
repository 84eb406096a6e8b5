/* What hybridctl and a server say to each other. Nothing here does I/O.
 *
 * A connection carries one request: a line of words separated by tabs. The reply is lines of the
 * form "NAME VALUE", and ends with "ok" or "error ERRNO MESSAGE". A client skips names that it does
 * not know, so that it can talk to a server of another version.
 *
 *   status            one line a field
 *   set KEY=VALUE...  all or none; then one line a live parameter, with its value
 *   drain             "progress DONE TOTAL" and "range OFFSET LENGTH"; hanging up interrupts it
 */
#pragma once

#include "core/base/status.h"

#define CONTROL_LINE_SIZE 4096 /* the longest line, with its newline */

enum control_verb { CONTROL_STATUS, CONTROL_SET, CONTROL_DRAIN };

/* This holds no pointers, so it can be copied by assignment. */
struct control_request {
  enum control_verb verb;
  char settings[CONTROL_LINE_SIZE]; /* separated by tabs */
};

/* The bytes may be anything. Returns -EAGAIN, with no message, if they are the start of a request
 * whose rest has yet to arrive. */
int control_parse(const char *bytes, size_t length, struct control_request *request,
                  struct error *error);
/* Applies all of a request's settings, or on failure none. */
int control_apply(const struct control_request *request, struct options *options,
                  struct error *error);

void control_print_status(FILE *out, const struct cache_status *status);
/* Reads one line of control_print_status back into `status`. */
void control_read_status(struct cache_status *status, const char *name, const char *value);
void control_print_settings(FILE *out, const struct options *options);
