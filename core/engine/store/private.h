/* What the store's files share. Each calls only later ones: store, resume, recover, patrol,
 * scan, checkpoint, load, write, journal, packing, space, health. */
#pragma once

#include "core/engine/store/store.h"
#include "core/ondisk/bytes.h"

struct journal {
  uint64_t epoch, next_sequence;
  uint32_t slice, history; /* of the last page */
  uint64_t anchor;         /* the page that the anchors name */
  bool lacks_anchor;

  uint8_t *pages;      /* the unmirrored pages, then those of the commit under way */
  uint32_t unmirrored; /* pages that are synced in copy A and missing from copy B */
  uint32_t submitted;  /* pages of a commit that has not synced */
  bool is_draft;       /* said of that commit */
  uint32_t drafts;     /* how many the next page has had */
  /* The changes that those drafts have synced, then those of the commit under way. */
  struct change *changes;
  uint32_t drafted, change_count;

  uint64_t passes_begun, passes_done; /* a pass commits until no change is left over */
  bool busy;
  bool backlog;  /* the pass needs several commits, and new writes wait so that it can end */
  bool unsealed; /* the last commit changed something */
  bool needs_sync;
  bool is_closing;                     /* no draft will follow in this epoch */
  uint64_t unverified, unverified_end; /* pages whose copy B the start has not read */
};

/* Where the next page of a head goes. Both count pages from the start of the data. */
struct cursor {
  uint64_t next, end;
};

enum segment_set {
  READY,   /* free, and discarded if it is going to be */
  VICTIMS, /* the collector is emptying these */
  TRIED,   /* has been a victim since it was last filled */
  SEGMENT_SETS
};

struct space {
  struct cursor heads[OPEN_SEGMENTS];
  struct slot_set sets[SEGMENT_SETS];
  uint32_t next_segment;
  uint32_t rounds; /* of choosing victims */
  uint32_t credit; /* steps that the collector may take unasked */
  uint64_t discard_at;
};

#define PACKED_PAGES 128

/* Pages that small entries share. They wait in RAM, in a ring, until a commit writes them. */
struct packing {
  uint8_t *data;
  uint64_t addresses[PACKED_PAGES]; /* in pages from the start of the data */
  uint32_t oldest, count;
  uint32_t submitted;     /* the oldest ones, which the commit under way is writing */
  unsigned room;          /* sectors left in the newest */
  uint64_t recent_pieces; /* of dirty data, since the last commit was built */
  uint64_t small_flushes; /* in a row */
};

struct store {
  struct common *common;
  struct map *map;
  struct device *ssd;
  const struct layout *layout;
  struct journal journal;
  struct space space;
  struct packing packing;
  uint32_t promised_slots;
  struct samples samples;
  bool samples_changed;                  /* since the last commit was built */
  uint32_t submitted_flux, durable_flux; /* as the commit under way, and every live one, has it */
  uint32_t bad_loads;                    /* entries in a row that did not read back */
  uint32_t logged_damage;
};

static inline uint64_t data_page_offset(const struct store *store, uint64_t page) {
  return store->layout->data_offset + page * PAGE_BYTES;
}

static inline uint32_t segment_of_page(const struct store *store, uint64_t page) {
  return (uint32_t)(page / (store->layout->segment_bytes / PAGE_BYTES));
}

/* ---- checkpoint.c. It is called without the mutex. ---- */

/* Writes and syncs one copy of a new journal that describes `map`, or an empty cache for NULL.
 * `last` gets the header of its last page. */
int checkpoint_write(struct device *ssd, const struct layout *layout, int copy,
                     const struct map *map, const struct samples *samples,
                     struct page_header *last);

/* ---- journal.c ---- */

static inline uint32_t journal_buffer_pages(const struct layout *layout) {
  return UNMIRRORED_COMMITS * layout->commit_pages;
}

static inline uint32_t journal_most_changes(const struct layout *layout) {
  return layout->commit_pages * page_most_changes(layout);
}

/* A ring this short is always read whole, and needs no anchor. */
static inline bool ring_is_short(const struct layout *layout) {
  return layout->version == 1 || layout->ring_pages <= ANCHOR_REACH + 2 * MOST_COMMIT_PAGES;
}

/* Goes on after this page. */
void journal_resume(struct store *store, const struct page_header *last);
/* May wait. Writes the first commit of an epoch, even if nothing has changed. */
int journal_open_epoch(struct store *store);
/* Puts the slice of the table that the header names on a page. */
void journal_put_slice(const struct layout *layout, const struct map *map,
                       const struct page_header *header, uint8_t *page);

/* ---- packing.c ---- */

/* Copies a piece into the newest page, or into a new one at `*page` if it does not fit. */
void packing_add(struct store *store, struct piece *piece, const uint64_t *page);
/* Whether a write of this many dirty pieces should wait in RAM too, as a flush is likely to follow.
 */
bool packing_expects_flush(const struct store *store, uint32_t pieces);
/* The entry's data if it is still in RAM, or NULL. */
const uint8_t *packing_find(const struct store *store, const struct entry *entry);
/* Closes all pages, for the commit that is being built. The timer's is not asked for. */
void packing_submit(struct store *store, bool is_asked_for);
void packing_add_transfers(const struct store *store, struct io *batch, size_t *count);
/* That commit has synced. */
void packing_settle(struct store *store);

/* ---- space.c ---- */

/* After recovery, finds the segments that no entry uses. */
void space_survey(struct store *store);
/* How many segments a head may open. */
uint32_t space_available(struct store *store, enum head head);
void space_open_segment(struct store *store, enum head head);

/* ---- health.c ---- */

/* Notes that a write or a sync has failed, and returns the error for the client. */
int health_write_failed(struct store *store, int result, bool was_sync);
/* Notes how a load went, in its part too. */
void health_judge_load(struct store *store, const struct load *load, bool quietly);
