#include "tests/crash/model.h"

#include <assert.h>
#include <inttypes.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include "core/base/util.h"
#include "tests/crash/report.h"

#define NOT_YET UINT32_MAX
#define ANY_EARLIER UINT32_MAX /* the value after a trim */
#define RECOVERED 0            /* `began` and `ended` of what may have survived the last restart */
#define NONE 0                 /* ends a list */

/* One thing that a piece may hold. A read may return it unless it was replaced before the read
 * began. A power cut may bring it back unless it was replaced before a successful flush began. */
struct version {
  stamp value;
  stamp began, ended; /* of the request that made it */
  stamp replaced;     /* when a request that began after `ended` was answered */
  stamp newest;       /* the newest stamp that ANY_EARLIER stands for */
  uint32_t next;
};

static struct version *versions;
static uint32_t version_count, version_room, free_versions;
static uint32_t *heads; /* by piece */
/* By sector: it changed since the last restart; it changed since it was last seen on the HDD. */
static uint8_t *changed, *unchecked;
static uint64_t sector_count;

static stamp now, durable;
static bool unflushed_may_be_lost;
static struct reading *readings;

#define EACH_VERSION(version, piece)                                                               \
  for (struct version *version = &versions[heads[piece]]; (version) != &versions[NONE];            \
       (version) = &versions[(version)->next])

static void add(uint32_t piece, struct version version) {
  uint32_t index = free_versions;
  if (index != NONE) {
    free_versions = versions[index].next;
  } else {
    if (version_count >= version_room) {
      version_room = 2 * version_room + 1024;
      versions = reallocarray(versions, version_room, sizeof *versions);
      assert(versions);
    }
    index = version_count++;
  }
  version.next = heads[piece];
  versions[index] = version;
  heads[piece] = index;
}

static void drop_replaced_before(uint32_t piece, stamp time) {
  for (uint32_t *link = &heads[piece]; *link != NONE;) {
    uint32_t index = *link;
    if (versions[index].replaced >= time) {
      link = &versions[index].next;
      continue;
    }
    *link = versions[index].next;
    versions[index].next = free_versions;
    free_versions = index;
  }
}

static struct version recovered(stamp value, stamp replaced) {
  return (struct version){
      .value = value, .began = RECOVERED, .ended = RECOVERED, .replaced = replaced};
}

void model_reset(const uint8_t *hdd_image, uint64_t sectors) {
  free(heads);
  free(changed);
  free(unchecked);
  heads = calloc(sectors * PIECES_PER_SECTOR, sizeof *heads);
  changed = calloc(sectors, 1);
  unchecked = calloc(sectors, 1);
  assert(heads && changed && unchecked);
  sector_count = sectors;
  version_count = NONE + 1;
  free_versions = NONE;
  now = durable = FIRST_STAMP + 1;
  unflushed_may_be_lost = false;
  readings = NULL;
  for (uint32_t piece = 0; piece < sectors * PIECES_PER_SECTOR; piece++) {
    bool has_data = hdd_image[(uint64_t)(piece / PIECES_PER_SECTOR) * SECTOR];
    add(piece, recovered(has_data ? FIRST_STAMP : 0, NOT_YET));
  }
}

stamp model_tick(void) {
  return ++now;
}

/* ---- Changes ---- */

static stamp horizon_of(const struct reading *reading) {
  return unflushed_may_be_lost ? reading->durable : reading->began;
}

stamp model_begin_change(struct stretch span, enum change_kind change) {
  stamp began = model_tick(), needed_from = durable;
  for (const struct reading *reading = readings; reading; reading = reading->next)
    needed_from = (stamp)min_u64(needed_from, reading->durable);
  stamp value = change == CHANGE_WRITE ? began : change == CHANGE_ZERO ? 0 : ANY_EARLIER;
  for (uint32_t piece = span.first; piece < span.end; piece++) {
    drop_replaced_before(piece, needed_from);
    add(piece, (struct version){.value = value,
                                .began = began,
                                .ended = NOT_YET,
                                .replaced = NOT_YET,
                                .newest = NOT_YET});
    changed[piece / PIECES_PER_SECTOR] = unchecked[piece / PIECES_PER_SECTOR] = true;
  }
  return began;
}

/* A failed change replaces nothing, and may show or not until another replaces it. */
void model_end_change(struct stretch span, stamp began, enum outcome outcome) {
  stamp ended = model_tick();
  for (uint32_t piece = span.first; piece < span.end; piece++) {
    EACH_VERSION(version, piece) {
      if (version->began == began) {
        version->ended = version->newest = ended;
        if (outcome == REFUSED_UNTOUCHED)
          version->replaced = 0;
        else if (outcome == FAILED)
          version->began = NOT_YET;
      } else if (outcome == DONE && version->ended < began && version->replaced == NOT_YET) {
        version->replaced = ended;
      }
    }
    unchecked[piece / PIECES_PER_SECTOR] = true;
  }
}

void model_flushed(stamp began) {
  durable = (stamp)max_u64(durable, began);
}

void model_allow_unflushed_loss(void) {
  unflushed_may_be_lost = true;
}

/* The next sector from `*sector` on whose flag is set. */
static bool next_flagged(const uint8_t *flags, uint64_t *sector) {
  const uint8_t *found = memchr(flags + *sector, true, sector_count - *sector);
  if (found)
    *sector = found - flags;
  return found;
}

void model_restart(void) {
  for (uint64_t sector = 0; next_flagged(changed, &sector); sector++) {
    changed[sector] = false;
    for (uint32_t i = 0, piece = (uint32_t)sector * PIECES_PER_SECTOR; i < PIECES_PER_SECTOR; i++) {
      drop_replaced_before(piece + i, durable);
      EACH_VERSION(version, piece + i) {
        version->began = version->ended = RECOVERED;
        version->replaced = NOT_YET;
        version->newest = (stamp)min_u64(version->newest, now);
      }
    }
  }
  durable = model_tick();
  unflushed_may_be_lost = false;
  readings = NULL;
}

/* ---- Checks ---- */

void model_begin_reading(struct reading *reading) {
  *reading = (struct reading){.began = model_tick(), .durable = durable, .next = readings};
  readings = reading;
}

void model_end_reading(const struct reading *reading) {
  struct reading **link = &readings;
  while (*link != reading)
    link = &(*link)->next;
  *link = reading->next;
}

static bool explains(const struct version *version, stamp value, stamp horizon) {
  return version->replaced >= horizon &&
         (version->value == value || (version->value == ANY_EARLIER && value <= version->newest));
}

static void require_allowed(uint32_t piece, stamp value, stamp horizon, const char *source) {
  EACH_VERSION(version, piece) {
    if (explains(version, value, horizon))
      return;
  }
  char allowed[512] = "";
  EACH_VERSION(version, piece) {
    size_t used = strlen(allowed);
    if (version->replaced >= horizon)
      snprintf(allowed + used, sizeof allowed - used,
               version->value == ANY_EARLIER ? " trimmed" : " #%" PRIu32, version->value);
  }
  violation("%s has #%" PRIu32 " at %" PRIu64 ", where the promises allow:%s", source, value,
            piece_offset(piece), allowed);
}

/* Once a piece has shown how it came back from a restart, or from a flushed trim, it stays so. */
static void pin_down(const struct reading *reading, uint32_t piece, stamp value) {
  struct version *match = NULL;
  EACH_VERSION(version, piece) {
    if (!explains(version, value, horizon_of(reading)))
      continue;
    if (match && (match->began != RECOVERED || version->began != RECOVERED))
      return;
    match = version;
  }
  assert(match);
  if (match->began == RECOVERED) {
    EACH_VERSION(version, piece) {
      if (version != match && version->began == RECOVERED)
        version->replaced = 0;
    }
    match->value = value;
    drop_replaced_before(piece, 1);
  } else if (match->value == ANY_EARLIER && match->began != NOT_YET &&
             match->ended < reading->durable && !unflushed_may_be_lost) {
    struct version pinned = *match;
    pinned.value = value;
    match->replaced = match->ended;
    add(piece, pinned);
  } else {
    return;
  }
  unchecked[piece / PIECES_PER_SECTOR] = true;
}

static void check_piece(const struct reading *reading, uint32_t piece, stamp value) {
  const struct version *only = &versions[heads[piece]];
  if (only->next == NONE && only->value == value)
    return;
  require_allowed(piece, value, horizon_of(reading), "a read");
  pin_down(reading, piece, value);
}

void model_check_read(const struct reading *reading, struct stretch span, const uint8_t *data) {
  for (uint32_t piece = span.first, count; piece < span.end; piece += count) {
    stamp values[PIECES_PER_SECTOR];
    count = piece % PIECES_PER_SECTOR == 0 && piece + 1 < span.end ? PIECES_PER_SECTOR : 1;
    REQUIRE(count == 1 ? pattern_read_piece(data, piece, values)
                       : pattern_read_sector(data, piece / PIECES_PER_SECTOR, values),
            "a read has damaged, mixed or misplaced data at %" PRIu64, piece_offset(piece));
    for (uint32_t i = 0; i < count; i++)
      check_piece(reading, piece + i, values[i]);
    data += count == 1 ? piece_offset(piece + 1) - piece_offset(piece) : SECTOR;
  }
}

void model_check_hole(const struct reading *reading, struct stretch span) {
  for (uint32_t piece = span.first; piece < span.end; piece++)
    require_allowed(piece, 0, horizon_of(reading), "a hole");
}

static void read_hdd_sector(uint64_t sector, const uint8_t *content, stamp *values) {
  REQUIRE(pattern_read_sector(content, sector, values),
          "the HDD got damaged, mixed or misplaced data at %" PRIu64, sector * SECTOR);
}

static stamp hdd_horizon;

static void check_hdd_sector(uint64_t sector, const uint8_t *content) {
  stamp values[PIECES_PER_SECTOR];
  read_hdd_sector(sector, content, values);
  for (uint32_t i = 0; i < PIECES_PER_SECTOR; i++)
    require_allowed((uint32_t)sector * PIECES_PER_SECTOR + i, values[i], hdd_horizon,
                    "the HDD alone");
}

/* Whether a later check could ask more of this sector than the present one. */
static bool is_unsettled(uint64_t sector) {
  for (uint32_t i = 0; i < PIECES_PER_SECTOR; i++)
    EACH_VERSION(version, sector * PIECES_PER_SECTOR + i) {
      if (version->replaced >= hdd_horizon && version->replaced != NOT_YET)
        return true;
    }
  return false;
}

void model_check_hdd(const struct reading *reading, const struct disk *hdd) {
  hdd_horizon = reading->began;
  disk_each_unsynced(hdd, check_hdd_sector);
  for (uint64_t sector = 0; next_flagged(unchecked, &sector); sector++) {
    check_hdd_sector(sector, hdd->image + sector * SECTOR);
    unchecked[sector] = is_unsettled(sector);
  }
}

void model_hdd_changed(const struct disk *hdd, uint64_t sector) {
  stamp values[PIECES_PER_SECTOR];
  read_hdd_sector(sector, hdd->image + sector * SECTOR, values);
  unchecked[sector] = true;
}
