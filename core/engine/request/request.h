/* This room serves clients: reads, writes, zeroes, trims and extents. It owns the streams that
 * bypass follows, the RAM tier, the read buffer, and the requests' workspaces.
 *
 * The common mutex guards it, except that the RAM tier and the read buffer each have their own.
 * Unlike other rooms, it is called without the mutex, and every call may wait. */
#pragma once

#include "core/engine/cleaner/cleaner.h"
#include "core/engine/common/ram.h"

size_t requests_memory(const struct layout *layout, const struct options *options);
struct requests *requests_create(struct common *common, struct map *map, struct store *store,
                                 struct volume *volume, struct residency *residency,
                                 struct cleaner *cleaner);
void requests_free(struct requests *requests);
/* Gives the RAM tier new pages, and returns the old ones. */
struct ram_pages *requests_swap_ram(struct requests *requests, struct ram_pages *pages);

/* Reads or writes a range within the HDD. A NULL buffer warms the cache, or writes zeroes. */
int request_transfer(struct requests *requests, enum access access, uint8_t *buffer,
                     uint64_t length, uint64_t offset);
/* Zeroes or trims whole blocks. */
int request_erase(struct requests *requests, struct span span, enum erasure erasure,
                  unsigned zero_flags);
/* As cache_extent. */
uint64_t request_extent(struct requests *requests, uint64_t length, uint64_t offset, bool *is_hole);
