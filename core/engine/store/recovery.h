/* What the three steps of a start share: scan.c finds the journal's end, recover.c rebuilds the
 * map, and resume.c makes the first writes. */
#pragma once

#include "core/engine/store/private.h"

#define PAGES_AT_ONCE 256
#define BOTH_COPIES 3u

/* The newest whole page at one place in the ring. */
struct sighting {
  struct page_header header;
  uint8_t copies;     /* one bit for each copy that holds it; 0 if there is no page */
  uint8_t garbled;    /* one bit for each copy that is neither whole nor blank here */
  uint8_t unreadable; /* one bit for each copy */
  /* What a damaged page in copy B says of itself, unverified. */
  bool ruin_has_changes;
  bool ruin_is_legible; /* its number suits this place, or it was never written */
  uint64_t ruined_sequence;
};

struct recovery {
  struct store *store;
  struct layout layout; /* of the journal that is read */
  struct sighting *ring;
  uint32_t scan_first, scan_count; /* the places that were read in both copies */
  uint8_t *buffer;
  uint8_t *draft; /* the newest draft of the page after the last, if there is one */
  struct page_header draft_header; /* its `draft` is 0 if there is none */
  struct page_header last;
  uint64_t first;      /* the page from which to replay */
  uint64_t mirror_end; /* past the newest page in copy B; 0 if that has none */
  bool sealed;
  /* The changes that the last commit was the first to sync. */
  struct change *tail;
  uint32_t tail_count;
};

static inline struct sighting *place_of(const struct recovery *recovery, uint64_t sequence) {
  return &recovery->ring[sequence % recovery->layout.ring_pages];
}

/* NULL if the page has not been seen. */
static inline const struct sighting *sighting_of(const struct recovery *recovery,
                                                 uint64_t sequence) {
  const struct sighting *seen = place_of(recovery, sequence);
  return seen->copies && seen->header.sequence == sequence ? seen : NULL;
}

/* Each may wait. */
int scan_transfer(struct store *store, bool write, uint8_t *buffer, uint32_t pages,
                  uint64_t offset);
int scan_sync(struct store *store);
int scan_find_end(struct recovery *recovery, struct error *error);
/* Reads and verifies some pages from `sequence` on into the buffer, and says how many. Fails with
 * -EBADMSG if the first is in neither copy. */
int scan_read_run(struct recovery *recovery, uint64_t sequence, uint32_t *count);

/* May wait. Writes the data of an unsealed last commit again, and syncs. */
int recover_rewrite_tail(struct recovery *recovery);

int scan_damaged(const struct recovery *recovery, uint64_t sequence, struct error *error);
int scan_unreadable(const struct recovery *recovery, int result, struct error *error);
