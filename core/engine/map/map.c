#include "core/engine/map/map.h"

#include "policies/parts/large_array.h"

#define NEIGHBOURS 16 /* consecutive blocks whose buckets are consecutive too */

enum set { SET_DEFERRED, SET_FREE = 2, SET_DIRTY, SET_CHANGED, SETS }; /* two turns are deferred */

struct map {
  struct common *common;
  struct entry *entries;
  slot_no *buckets, next_free;
  uint32_t slot_count, bucket_count, current, retired, damaged;
  struct slot_set sets[SETS];
};

/* ---- An entry's states, and the changes between them, which assertions check ----
 *
 *   FREE -> TAKEN -> DIRTY <-> DAMAGED
 *             |        |          |             any current state -> RETIRED -> FREE
 *             +----> CLEAN <------+
 *                    |   ^
 *                    |   +--> DEFERRED
 *                    v           |
 *                WITHDRAWN <-----+
 */
enum standing {
  FREE = 1 << 0,
  TAKEN = 1 << 1,     /* a request is writing data to the slot */
  DIRTY = 1 << 2,     /* the HDD lacks this data */
  DAMAGED = 1 << 3,   /* dirty, and it failed to read back */
  CLEAN = 1 << 4,     /* the HDD has the same data */
  DEFERRED = 1 << 5,  /* clean, but kept out of the journal until the HDD has synced */
  WITHDRAWN = 1 << 6, /* clean, but kept out of the journal for good */
  RETIRED = 1 << 7,   /* no longer served, but a live record still points to the slot */
  CURRENT = DIRTY | DAMAGED | CLEAN | DEFERRED | WITHDRAWN,
};

enum change {
  TAKE,
  GIVE_BACK,
  INSTALL,
  DAMAGE,
  MEND,
  MARK_CLEAN,
  DEFER,
  RELEASE,
  WITHDRAW,
  NOTE,
  RETIRE,
  LOG,
  SETTLE
};

static const struct {
  unsigned from, to;
} legal[] = {
    [TAKE] = {FREE, TAKEN},
    [GIVE_BACK] = {TAKEN, FREE},
    [INSTALL] = {TAKEN, DIRTY | CLEAN},
    [DAMAGE] = {DIRTY, DAMAGED},
    [MEND] = {DAMAGED, DIRTY},
    [MARK_CLEAN] = {DIRTY | DAMAGED, CLEAN},
    [DEFER] = {CLEAN, DEFERRED},
    [RELEASE] = {DEFERRED | WITHDRAWN, CLEAN | WITHDRAWN},
    [WITHDRAW] = {CLEAN | DEFERRED | WITHDRAWN, WITHDRAWN},
    [NOTE] = {CURRENT, CURRENT}, /* of `cleaning` or `rewritten` */
    [RETIRE] = {CURRENT, RETIRED | FREE},
    [LOG] = {CURRENT | RETIRED, CURRENT | RETIRED},
    [SETTLE] = {CURRENT | RETIRED, CURRENT | RETIRED | FREE},
};

static enum standing standing_of(const struct map *map, slot_no slot) {
  struct entry entry = map->entries[slot];
  if (entry.state == STATE_EMPTY)
    return entry_is_live(entry) ? RETIRED : slot_set_has(&map->sets[SET_FREE], slot) ? FREE : TAKEN;
  if (entry.state == STATE_DIRTY)
    return entry.damaged ? DAMAGED : DIRTY;
  bool deferred = slot_set_has(&map->sets[SET_DEFERRED], slot) ||
                  slot_set_has(&map->sets[SET_DEFERRED + 1], slot);
  return entry.withdrawn ? WITHDRAWN : deferred ? DEFERRED : CLEAN;
}

#define assert_before(map, slot, change)                                                           \
  assert(mutex_is_held(&(map)->common->mutex));                                                    \
  assert((slot) < (map)->slot_count && (standing_of(map, slot) & legal[change].from))
#define assert_after(map, slot, change) assert(standing_of(map, slot) & legal[change].to)

/* ---- Looking ---- */

static size_t bucket_bytes(uint32_t slots) {
  return ((size_t)slots / 2 + 1 + NEIGHBOURS) * sizeof(slot_no);
}

size_t map_memory(uint32_t slots) {
  return sizeof(struct map) + slots * sizeof(struct entry) + bucket_bytes(slots) +
         SETS * slot_set_memory(slots);
}

struct map *map_create(struct common *common, uint32_t slots) {
  struct map *map = malloc(sizeof *map);
  if (!map)
    return NULL;
  *map = (struct map){.common = common, .slot_count = slots, .bucket_count = slots / 2 + 1};
  map->entries = large_array((size_t)slots + 1, sizeof(struct entry));
  map->buckets = large_array(1, bucket_bytes(slots));
  if (!map->entries || !map->buckets || !slot_sets_init(map->sets, SETS, slots)) {
    map_free(map);
    return NULL;
  }
  memset(map->buckets, 0xff, bucket_bytes(slots));
  return map;
}

void map_free(struct map *map) {
  free(map->entries);
  free(map->buckets);
  slot_sets_free(map->sets);
  free(map);
}

struct entry map_entry(const struct map *map, slot_no slot) {
  return map->entries[slot];
}

struct map_counts map_counts(const struct map *map) {
  const struct slot_set *sets = map->sets;
  return (struct map_counts){.slots = map->slot_count,
                             .free = sets[SET_FREE].count,
                             .current = map->current,
                             .retired = map->retired,
                             .dirty = sets[SET_DIRTY].count,
                             .damaged = map->damaged,
                             .deferred = sets[SET_DEFERRED].count + sets[SET_DEFERRED + 1].count,
                             .changed = sets[SET_CHANGED].count};
}

const struct slot_set *map_dirty(const struct map *map) {
  return &map->sets[SET_DIRTY];
}

const struct slot_set *map_changed(const struct map *map) {
  return &map->sets[SET_CHANGED];
}

static slot_no *bucket_of(const struct map *map, block_no block) {
  uint64_t mixed = block / NEIGHBOURS * UINT64_C(0x9e3779b97f4a7c15);
  mixed = (mixed ^ mixed >> 32) * UINT64_C(0xd6e8feb86659fd93);
  return &map->buckets[((mixed >> 32) * map->bucket_count >> 32) + block % NEIGHBOURS];
}

slot_no map_next_version(const struct map *map, block_no block, slot_no after) {
  slot_no slot = after == NO_SLOT ? *bucket_of(map, block) : map->entries[after].next;
  while (slot != NO_SLOT && entry_block(map->entries[slot]) != block)
    slot = map->entries[slot].next;
  return slot;
}

slot_no map_find(const struct map *map, block_no block) {
  assert_locked(map->common);
  FOR_EACH_VERSION (slot, map, block)
    if (map->entries[slot].state != STATE_EMPTY)
      return slot;
  return NO_SLOT;
}

bool map_may_come_back_dirty(const struct map *map) {
  for (slot_no slot = 0; slot < map->slot_count; slot++)
    if (entry_may_come_back_dirty(map->entries[slot]))
      return true;
  return false;
}

struct piece map_piece(const struct map *map, block_no block, slot_no slot) {
  struct entry entry = slot == NO_SLOT ? (struct entry){0} : map->entries[slot];
  return (struct piece){.block = block,
                        .slot = slot,
                        .checksum = entry.checksum,
                        .valid = entry.valid,
                        .dirty = entry.state == STATE_DIRTY,
                        .new_slot = NO_SLOT};
}

/* ---- Changing ---- */

/* A retired entry stays in the hash while a live record points to it. The ordering rules look for
 * it there, and new data in its slot would be taken for the old block's after a crash. */
static void free_if_unused(struct map *map, slot_no slot) {
  struct entry entry = map->entries[slot];
  if (entry.state != STATE_EMPTY || entry_is_live(entry)) /* Rule 1 */
    return;
  slot_no *link = bucket_of(map, entry_block(entry));
  while (*link != slot)
    link = &map->entries[*link].next;
  *link = entry.next;
  map->retired--;
  slot_set_add(&map->sets[SET_FREE], slot);
}

static enum state state_to_log(const struct map *map, slot_no slot) {
  enum state state = map->entries[slot].state;
  return state == STATE_CLEAN && standing_of(map, slot) != CLEAN ? STATE_EMPTY : state;
}

static void note_change(struct map *map, slot_no slot) {
  if (state_to_log(map, slot) == map->entries[slot].logged)
    slot_set_remove(&map->sets[SET_CHANGED], slot);
  else
    slot_set_add(&map->sets[SET_CHANGED], slot);
}

slot_no map_take(struct map *map) {
  slot_no slot = slot_set_next(&map->sets[SET_FREE], map->next_free);
  if (slot == NO_SLOT)
    slot = slot_set_next(&map->sets[SET_FREE], 0);
  assert_before(map, slot, TAKE);
  slot_set_remove(&map->sets[SET_FREE], slot);
  map->next_free = slot + 1;
  assert_after(map, slot, TAKE);
  return slot;
}

void map_give_back(struct map *map, slot_no slot) {
  assert_before(map, slot, GIVE_BACK);
  slot_set_add(&map->sets[SET_FREE], slot);
  assert_after(map, slot, GIVE_BACK);
}

static struct entry entry_from(const struct record *record) {
  return (struct entry){.block_low = (uint32_t)record->block,
                        .block_high = record->block >> 32 & 31,
                        .checksum = record->checksum,
                        .valid = record->valid,
                        .state = record->state};
}

static void make_current(struct map *map, slot_no slot) {
  slot_no *bucket = bucket_of(map, entry_block(map->entries[slot]));
  map->entries[slot].next = *bucket;
  *bucket = slot;
  map->current++;
  if (map->entries[slot].state == STATE_DIRTY)
    slot_set_add(&map->sets[SET_DIRTY], slot);
}

void map_install(struct map *map, slot_no slot, const struct record *record) {
  assert_before(map, slot, INSTALL);
  map->entries[slot] = entry_from(record);
  make_current(map, slot);
  note_change(map, slot);
  assert_after(map, slot, INSTALL);
}

void map_mark_damaged(struct map *map, slot_no slot, bool damaged) {
  if (map->entries[slot].damaged == damaged)
    return;
  assert_before(map, slot, damaged ? DAMAGE : MEND);
  map->damaged += damaged ? 1 : -1;
  map->entries[slot].damaged = damaged;
  assert_after(map, slot, damaged ? DAMAGE : MEND);
}

void map_forget_damage(struct map *map) {
  if (map->damaged)
    FOR_EACH_SLOT (slot, &map->sets[SET_DIRTY])
      map_mark_damaged(map, slot, false);
}

void map_mark_cleaning(struct map *map, slot_no slot, bool cleaning) {
  assert_before(map, slot, NOTE);
  map->entries[slot].cleaning = cleaning;
}

void map_mark_rewritten(struct map *map, slot_no slot, bool rewritten) {
  assert_before(map, slot, NOTE);
  map->entries[slot].rewritten = rewritten;
}

static void stop_being_dirty(struct map *map, slot_no slot, enum state state) {
  map_mark_damaged(map, slot, false);
  map->entries[slot].state = state;
  slot_set_remove(&map->sets[SET_DIRTY], slot);
  note_change(map, slot);
}

void map_mark_clean(struct map *map, slot_no slot) {
  assert_before(map, slot, MARK_CLEAN);
  stop_being_dirty(map, slot, STATE_CLEAN);
  assert_after(map, slot, MARK_CLEAN);
}

void map_retire(struct map *map, slot_no slot) {
  assert_before(map, slot, RETIRE);
  map->entries[slot].cleaning = false; /* Rule 4 */
  map->current--;
  map->retired++;
  slot_set_remove(&map->sets[SET_DEFERRED], slot);
  slot_set_remove(&map->sets[SET_DEFERRED + 1], slot);
  stop_being_dirty(map, slot, STATE_EMPTY);
  free_if_unused(map, slot);
  assert_after(map, slot, RETIRE);
}

void map_withdraw(struct map *map, slot_no slot) {
  assert_before(map, slot, WITHDRAW);
  map->entries[slot].withdrawn = true;
  note_change(map, slot);
  assert_after(map, slot, WITHDRAW);
}

void map_defer(struct map *map, slot_no slot, unsigned turn) {
  assert_before(map, slot, DEFER);
  assert(turn < 2 && !entry_is_live(map->entries[slot]));
  slot_set_add(&map->sets[SET_DEFERRED + turn], slot);
  note_change(map, slot);
  assert_after(map, slot, DEFER);
}

void map_release(struct map *map, unsigned turn, const struct areas *in_doubt) {
  uint32_t block_size = map->common->block_size;
  FOR_EACH_SLOT (slot, &map->sets[SET_DEFERRED + turn]) {
    assert_before(map, slot, RELEASE);
    if (areas_touch(in_doubt, entry_block(map->entries[slot]) * block_size, block_size))
      map_withdraw(map, slot);
    slot_set_remove(&map->sets[SET_DEFERRED + turn], slot);
    note_change(map, slot);
    assert_after(map, slot, RELEASE);
  }
}

/* ---- For the journal and recovery ---- */

static struct record record_of(struct entry entry, enum state previous) {
  return (struct record){entry_block(entry), entry.checksum, entry.valid, entry.logged, previous};
}

struct record map_logged_record(const struct map *map, slot_no slot) {
  struct entry entry = map->entries[slot];
  return entry.logged == STATE_EMPTY ? (struct record){0} : record_of(entry, STATE_EMPTY);
}

struct record map_log(struct map *map, slot_no slot) {
  assert_before(map, slot, LOG);
  enum state previous = map->entries[slot].logged;
  map->entries[slot].logged = state_to_log(map, slot);
  slot_set_remove(&map->sets[SET_CHANGED], slot);
  assert_after(map, slot, LOG);
  return record_of(map->entries[slot], previous);
}

void map_settle(struct map *map, slot_no slot) {
  assert_before(map, slot, SETTLE);
  map->entries[slot].stable = map->entries[slot].logged;
  free_if_unused(map, slot);
  assert_after(map, slot, SETTLE);
}

void map_restore(struct map *map, slot_no slot, const struct record *record) {
  assert(!map->current && !map->sets[SET_FREE].count); /* it is not indexed yet */
  map->entries[slot] = entry_from(record);
  map->entries[slot].logged = map->entries[slot].stable = record->state;
}

bool map_index(struct map *map) {
  enum { AHEAD = 16 };
  for (slot_no slot = 0; slot < map->slot_count; slot++) {
    /* Each slot would otherwise wait for two misses in the processor's cache. */
    if (map->slot_count - slot > 2 * AHEAD) {
      __builtin_prefetch(bucket_of(map, entry_block(map->entries[slot + 2 * AHEAD])));
      slot_no first = *bucket_of(map, entry_block(map->entries[slot + AHEAD]));
      if (first != NO_SLOT)
        __builtin_prefetch(&map->entries[first]);
    }
    if (map->entries[slot].state == STATE_EMPTY)
      slot_set_add(&map->sets[SET_FREE], slot);
    else if (map_find(map, entry_block(map->entries[slot])) == NO_SLOT)
      make_current(map, slot);
    else
      return false;
  }
  return true;
}

void map_reinstate(struct map *map, slot_no slot, const struct record *record) {
  if (slot_set_remove(&map->sets[SET_FREE], slot))
    map_install(map, slot, record);
}
