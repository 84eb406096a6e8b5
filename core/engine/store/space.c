/* Hands the SSD out in segments. Each is written once from front to back, falls free as a whole and
 * is then discarded, which leaves the SSD's own garbage collection little to do. */
#include "core/engine/store/private.h"

#define STEPS_EARNED_BY_A_CHUNK 12
#define LARGEST_DISCARD (64 * MIB)
/* Some SSDs serve nothing else during a discard, so discards get at most a fifth of the time. */
#define PAUSE_PER_DISCARD_TIME 4
#define FULLNESS_STEPS 64

static uint32_t whole_segments(const struct store *store) {
  return (uint32_t)(store->layout->data_bytes / store->layout->segment_bytes);
}

/* Segments that are free and not yet discarded. A short last segment, which a cache of format 1 may
 * have used, is never filled again. */
static struct slot_set *emptied(struct store *store) {
  struct slot_set *set = map_emptied_segments(store->map); /* Rule 1 */
  slot_set_remove(set, whole_segments(store));
  return set;
}

static uint32_t free_segments(struct store *store) {
  return store->space.sets[READY].count + emptied(store)->count;
}

/* Pages beyond the last entry of a segment may be torn, so no head goes on where it was. */
void space_survey(struct store *store) {
  slot_set_clear(emptied(store));
  for (uint32_t segment = 0; segment < whole_segments(store); segment++)
    if (!map_segment_use(store->map, segment).references)
      slot_set_add(&store->space.sets[READY], segment);
}

/* The collector needs somewhere to move to, or a full cache could never free a segment. */
uint32_t space_available(struct store *store, enum head head) {
  uint32_t count = free_segments(store);
  return head == HEAD_MOVED ? count : count - (uint32_t)min_u64(count, RESERVED_SEGMENTS);
}

bool store_has_room_to_move(struct store *store) {
  const struct cursor *head = &store->space.heads[HEAD_MOVED];
  return space_available(store, HEAD_MOVED) || head->next < head->end;
}

static bool is_short_of_segments(struct store *store) {
  return free_segments(store) <
         RESERVED_SEGMENTS + layout_chunk_segments(store->layout) + whole_segments(store) / 64;
}

/* A writer never waits for a discard: it takes a segment that has had none. */
void space_open_segment(struct store *store, enum head head) {
  struct space *space = &store->space;
  struct slot_set *source = space->sets[READY].count ? &space->sets[READY] : emptied(store);
  uint32_t segment = slot_set_next(source, space->next_segment);
  segment = segment != NO_SLOT ? segment : slot_set_next(source, 0);
  assert(segment != NO_SLOT && !map_segment_use(store->map, segment).references);
  space->next_segment = segment + 1;
  slot_set_remove(source, segment);
  slot_set_remove(&space->sets[VICTIMS], segment);
  slot_set_remove(&space->sets[TRIED], segment);

  struct cursor *cursor = &space->heads[head];
  if (cursor->end)
    map_unreference(store->map, segment_of_page(store, cursor->end - 1));
  map_reference(store->map, segment);
  uint64_t pages = store->layout->segment_bytes / PAGE_BYTES;
  *cursor = (struct cursor){segment * pages, (segment + 1) * pages};
  if (head == HEAD_MOVED)
    return;
  uint32_t earned =
      STEPS_EARNED_BY_A_CHUNK * (uint32_t)divide_up(store->layout->segment_bytes, MIB);
  space->credit = (uint32_t)min_u64(space->credit + earned, 16 * (uint64_t)earned);
  condition_broadcast(&store->common->space_wanted);
}

/* The SSD does not know that dead data is dead, and copies it around in its own garbage collection.
 * So where there is much of it, more segments are kept free and discarded. */
static bool has_much_garbage(struct store *store) {
  uint64_t taken_bytes =
      (uint64_t)(whole_segments(store) - free_segments(store)) * store->layout->segment_bytes;
  return free_segments(store) < whole_segments(store) / 4 &&
         map_totals(store->map)->current.sectors * SECTOR_BYTES < taken_bytes / 8 * 5;
}

bool store_wants_collection(struct store *store) {
  bool wants = store->space.credit && store_in_service(store) &&
               (is_short_of_segments(store) || has_much_garbage(store));
  store->space.credit -= wants;
  return wants;
}

/* From 0 for a segment that is nearly empty. FULLNESS_STEPS if it cannot be a victim now. */
static unsigned fullness(const struct store *store, uint32_t segment) {
  uint64_t bytes = (uint64_t)map_segment_use(store->map, segment).sectors * SECTOR_BYTES;
  if (!bytes || (store->space.rounds % 2 && slot_set_has(&store->space.sets[TRIED], segment)))
    return FULLNESS_STEPS;
  for (const struct cursor *head = store->space.heads; head < store->space.heads + OPEN_SEGMENTS;
       head++)
    if (head->end && segment_of_page(store, head->end - 1) == segment)
      return FULLNESS_STEPS;
  return (unsigned)min_u64(bytes * FULLNESS_STEPS / store->layout->segment_bytes,
                           FULLNESS_STEPS - 1);
}

/* Finding the victims' entries takes a scan of the map, so a large cache takes many at once.
 *
 * A victim may keep an entry that was in use just then, and must be tried again. But some can never
 * be emptied, and must not hide the rest. So every other round passes over those that were tried.
 */
bool store_choose_victims(struct store *store) {
  struct space *space = &store->space;
  space->rounds++;
  uint32_t counts[FULLNESS_STEPS + 1] = {0}, left = store->layout->segments / 128 + 1;
  for (uint32_t segment = 0; segment < store->layout->segments; segment++)
    counts[fullness(store, segment)]++;
  unsigned limit = 0;
  for (; limit < FULLNESS_STEPS - 1 && counts[limit] < left; limit++)
    left -= counts[limit];
  slot_set_clear(&space->sets[VICTIMS]);
  for (uint32_t i = 0; i < store->layout->segments; i++) {
    uint32_t segment = (space->next_segment + i) % store->layout->segments;
    unsigned step = fullness(store, segment);
    if (step > limit || (step == limit && !left))
      continue;
    left -= step == limit;
    slot_set_add(&space->sets[VICTIMS], segment);
    slot_set_add(&space->sets[TRIED], segment);
  }
  if (!space->sets[VICTIMS].count)
    slot_set_clear(&space->sets[TRIED]);
  return space->sets[VICTIMS].count;
}

bool store_is_victim(const struct store *store, uint32_t segment) {
  return slot_set_has(&store->space.sets[VICTIMS], segment);
}

/* A discard only helps the SSD, so its failure is ignored. Its segments are out of reach until it
 * ends, and so it takes a small part of those that are free, and never the last. */
uint64_t store_discard(struct store *store) {
  struct slot_set *set = emptied(store);
  if (!set->count || free_segments(store) <= RESERVED_SEGMENTS || !store_in_service(store) ||
      store->ssd->is_preallocated)
    return NEVER;
  uint64_t began = clock_now(), size = store->layout->segment_bytes;
  if (began < store->space.discard_at)
    return store->space.discard_at;
  uint64_t most = clamp_u64(free_segments(store) / 4, 1, LARGEST_DISCARD / size);
  uint32_t first = slot_set_next(set, 0), count = 0;
  while (count < most && slot_set_remove(set, first + count))
    count++;
  unlock(store->common);
  store->ssd->ops->discard(store->ssd, store->layout->data_offset + first * size, count * size);
  lock(store->common);
  store->common->counters.ssd_discard_bytes += count * size;
  for (uint32_t segment = first; segment < first + count; segment++)
    slot_set_add(&store->space.sets[READY], segment);
  return store->space.discard_at = clock_now() + PAUSE_PER_DISCARD_TIME * (clock_now() - began);
}
