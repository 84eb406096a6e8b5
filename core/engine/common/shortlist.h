/* Keeps the lowest of the numbers that it is offered. The map is not sorted, so whoever wants its
 * entries in some order scans them all, takes a shortlist, and scans again when that is used up. */
#pragma once

#include "core/engine/common/common.h"

struct shortlist {
  uint32_t size, count;
  uint32_t next; /* the first that the owner has not used yet */
  uint64_t *keys;
};

size_t shortlist_memory(uint32_t slots);
bool shortlist_init(struct shortlist *list, uint32_t slots);

/* Says whether the slot belongs on the list, and with which key. It may set `slot` higher to pass
 * over some, or to NO_SLOT to end the scan. */
typedef bool key_finder(void *context, slot_no *slot, uint64_t *key);

/* May wait. Fills the list anew, in ascending order, from a scan that starts at slot 0. Each key
 * is listed once. */
void shortlist_fill(struct shortlist *list, struct common *common, key_finder *find, void *context);
