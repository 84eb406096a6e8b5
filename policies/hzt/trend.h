/* A block's trend is what its accesses would cost on the SSD, less what they would cost on the HDD.
 * So a negative trend favours the SSD. */
#pragma once

#include "policies/policy.h"

enum temperature { COLD, WARM, HOT };

/* Zeroed, a cold zone that has never been used. */
struct zone_state {
  uint16_t reviewed_heat;
  uint8_t temperature;
  uint8_t changes; /* arrivals at hot or cold; wraps */
};

enum tier { TIER_RAM, TIER_DISK };

/* 16 bytes for each cached or tracked block. */
struct history {
  uint8_t accesses[2][2]; /* by tier and access; all four are halved when one would overflow */
  float carried;
  uint64_t last_access : 54;
  uint64_t seen_changes : 8; /* the block is `changed` while this lags its zone's count */
  uint64_t place : 2;        /* which ring the block is on; not used here */
};

/* Ends a period: the zone gets one step warmer if its heat rose, and one step colder if it fell. */
void zone_review(struct zone_state *zone, uint16_t heat);

struct history history_start(const struct zone_state *zone, uint64_t now);
void history_add_absorbed(struct history *history, const struct history *other);
/* Counts an access at time `now`, in accesses, and returns the block's trend. */
double history_record(struct history *history, const struct zone_state *zone, uint64_t now,
                      enum tier tier, enum access access, const struct policy_config *config);
