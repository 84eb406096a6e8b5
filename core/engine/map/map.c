/* Everything that changes an entry. */
#include "core/engine/map/private.h"
#include "policies/parts/large_array.h"

static uint32_t buckets_for(uint32_t slots) {
  return slots / 2 + 1;
}

size_t map_memory(const struct layout *layout) {
  return sizeof(struct map) + layout->slots * sizeof(struct slot) +
         ((size_t)buckets_for(layout->slots) + NEIGHBOURS) * sizeof(uint32_t) +
         SETS * slot_set_memory(layout->slots) + layout->segments * sizeof(struct segment_use) +
         slot_set_memory(layout->segments);
}

/* All of it starts as zeroes, so the system gives it RAM only as it fills. */
struct map *map_create(struct common *common) {
  struct map *map = malloc(sizeof *map);
  if (!map)
    return NULL;
  const struct layout *layout = &common->layout;
  *map = (struct map){
      .common = common,
      .slots = large_array((size_t)layout->slots + 1, sizeof(struct slot)),
      .buckets = large_array((size_t)buckets_for(layout->slots) + NEIGHBOURS, sizeof(uint32_t)),
      .bucket_count = buckets_for(layout->slots),
      .totals.free = layout->slots,
      .segment_shift = (unsigned)__builtin_ctz(layout->segment_bytes / SECTOR_BYTES | 1u << 31),
      .segments = calloc((size_t)layout->segments + 1, sizeof(struct segment_use)),
  };
  if (map->slots && map->buckets && map->segments &&
      slot_sets_init(map->sets, SETS, layout->slots) &&
      slot_sets_init(&map->emptied, 1, layout->segments))
    return map;
  map_free(map);
  return NULL;
}

void map_free(struct map *map) {
  slot_sets_free(map->sets);
  slot_sets_free(&map->emptied);
  free(map->slots);
  free(map->buckets);
  free(map->segments);
  free(map);
}

/* ---- Segments ---- */

static uint32_t segment_of(const struct map *map, slot_no slot) {
  return (uint32_t)(map->slots[slot].address >> map->segment_shift);
}

void map_reference(struct map *map, uint32_t segment) {
  map->segments[segment].references++;
}

void map_unreference(struct map *map, uint32_t segment) {
  assert(map->segments[segment].references);
  if (!--map->segments[segment].references)
    slot_set_add(&map->emptied, segment);
}

struct slot_set *map_emptied_segments(struct map *map) {
  return &map->emptied;
}

/* ---- Totals ---- */

static void add_amount(struct amount *amount, int sign, unsigned footprint) {
  amount->entries += (uint64_t)sign;
  amount->sectors += (uint64_t)sign * footprint;
}

/* Adds a current entry to the totals, or with a sign of -1 takes it out. A block that several
 * entries share counts once. */
static void count(struct map *map, slot_no slot, int sign) {
  const struct slot *self = &map->slots[slot];
  sector_mask sectors = sectors_of(self), blocks = sectors_whole_blocks(sectors);
  sector_mask others = 0, dirty = 0, damaged = 0;
  if (blocks != sectors)
    FOR_EACH_VERSION (other, map, self->tile) {
      const struct slot *version = &map->slots[other];
      sector_mask theirs = other == slot || version->state == STATE_EMPTY ? 0 : sectors_of(version);
      others |= theirs;
      dirty |= version->state == STATE_DIRTY ? theirs : 0;
      damaged |= marks_of(version) & MARK_DAMAGED ? theirs : 0;
    }
  struct map_totals *totals = &map->totals;
  unsigned footprint = footprint_of(sectors);
  map->segments[segment_of(map, slot)].sectors += (uint32_t)sign * footprint;
  add_amount(&totals->current, sign, footprint);
  totals->blocks += (uint64_t)sign * sectors_count_blocks(blocks & ~sectors_whole_blocks(others));
  if (self->state != STATE_DIRTY)
    return;
  add_amount(&totals->dirty, sign, footprint);
  totals->dirty_blocks +=
      (uint64_t)sign * sectors_count_blocks(blocks & ~sectors_whole_blocks(dirty));
  if (!(marks_of(self) & MARK_DAMAGED))
    return;
  add_amount(&totals->damaged, sign, footprint);
  totals->damaged_blocks +=
      (uint64_t)sign * sectors_count_blocks(blocks & ~sectors_whole_blocks(damaged));
}

/* ---- Transitions ---- */

static void set_marks(struct slot *slot, unsigned marks) {
  slot->marks = marks & 3;
  slot->more_marks = marks >> 2 & 7;
  slot->is_fresh = marks >> 5 & 1;
}

static enum state state_to_log(const struct map *map, slot_no slot) {
  const struct slot *self = &map->slots[slot];
  if (self->state == STATE_CLEAN && (marks_of(self) & MARK_WITHDRAWN || map_is_deferred(map, slot)))
    return STATE_EMPTY;
  return self->state;
}

static void note_change(struct map *map, slot_no slot) {
  if (state_to_log(map, slot) == map->slots[slot].logged)
    slot_set_remove(&map->sets[CHANGED], slot);
  else
    slot_set_add(&map->sets[CHANGED], slot);
  map->totals.changed = map->sets[CHANGED].count;
}

/* Every change of a slot's phase goes through here. */
static void enter(struct map *map, slot_no slot, enum phase phase) {
  struct slot *self = &map->slots[slot];
  assert_locked(map->common);
  assert(legal_transitions[phase_of(self)][phase]);
  if (self->state != STATE_EMPTY)
    count(map, slot, -1);
  map->totals.retired += (phase == PHASE_RETIRED) - self->is_retired;
  map->totals.free += (phase == PHASE_FREE) - (phase_of(self) == PHASE_FREE);
  self->is_retired = phase == PHASE_RETIRED;
  self->state = self->is_retired ? STATE_EMPTY : phase & 3;
  if (phase == PHASE_DIRTY)
    slot_set_add(&map->sets[DIRTY], slot);
  else
    slot_set_remove(&map->sets[DIRTY], slot);
  if (self->state != STATE_EMPTY)
    count(map, slot, 1);
}

static struct slot free_slot_for(const struct entry *entry) {
  return (struct slot){.tile = entry->tile & (MOST_TILES - 1),
                       .first = entry->first & 127u,
                       .last = entry->last & 127u,
                       .is_summed_whole = entry->is_summed_whole,
                       .address = entry->address & (MOST_DATA_SECTORS - 1),
                       .units = entry->units,
                       .sums_distance = entry->sums_distance,
                       .checksum = entry->checksum};
}

static void make_current(struct map *map, slot_no slot, enum state state) {
  uint32_t *bucket = bucket_of(map, map->slots[slot].tile);
  map->slots[slot].next = *bucket & INT32_MAX;
  *bucket = slot + 1;
  map_reference(map, segment_of(map, slot));
  enter(map, slot, (enum phase)state);
}

/* A slot past the end is the last choice, since the journal has to carry every slot before it. */
static slot_no take_free_slot(struct map *map) {
  assert(map->totals.free);
  slot_no slot = slot_set_next(&map->sets[UNUSED], map->next_free);
  if (slot == NO_SLOT)
    slot = slot_set_next(&map->sets[UNUSED], 0);
  if (slot == NO_SLOT)
    return map->totals.end++;
  slot_set_remove(&map->sets[UNUSED], slot);
  map->next_free = slot + 1;
  return slot;
}

static void free_if_unrecorded(struct map *map, slot_no slot) {
  struct slot *self = &map->slots[slot];
  if (!self->is_retired || slot_is_live(self)) /* Rule 1 */
    return;
  uint32_t *bucket = bucket_of(map, self->tile), link = *bucket;
  while (link != slot + 1 && map->slots[link - 1].next != slot + 1)
    link = map->slots[link - 1].next;
  if (link == slot + 1)
    *bucket = self->next;
  else
    map->slots[link - 1].next = self->next;
  enter(map, slot, PHASE_FREE);
  slot_set_add(&map->sets[UNUSED], slot);
  map_unreference(map, segment_of(map, slot));
}

static slot_no replace(struct map *map, slot_no replaced, const struct entry *entry,
                       unsigned marks) {
  slot_no slot = take_free_slot(map);
  if (replaced != NO_SLOT)
    map_retire(map, replaced);
  map->slots[slot] = free_slot_for(entry);
  set_marks(&map->slots[slot], marks);
  make_current(map, slot, entry->state);
  note_change(map, slot);
  return slot;
}

slot_no map_install(struct map *map, const struct entry *entry, slot_no replaced) {
  return replace(map, replaced, entry, MARK_FRESH);
}

void map_retire(struct map *map, slot_no slot) {
  enter(map, slot, PHASE_RETIRED);
  map->totals.deferred -=
      slot_set_remove(&map->sets[DEFERRED], slot) + slot_set_remove(&map->sets[DEFERRED + 1], slot);
  note_change(map, slot);
  free_if_unrecorded(map, slot);
}

/* What a live record says must stay true of its slot, so then the rest moves to another. The damage
 * may have been in the part that goes, so the rest gets another chance. */
slot_no map_cut(struct map *map, slot_no slot, sector_mask sectors) {
  struct slot *self = &map->slots[slot];
  struct entry rest = entry_of(self);
  rest.units &= entry_units_within(&rest, ~sectors);
  unsigned marks = marks_of(self) & ~MARK_DAMAGED;
  assert(rest.units);
  if (!slot_is_live(self)) {
    count(map, slot, -1);
    self->units = rest.units;
    set_marks(self, marks);
    count(map, slot, 1);
    return slot;
  }
  return replace(map, slot, &rest, marks);
}

void map_make_clean(struct map *map, slot_no slot) {
  enter(map, slot, PHASE_CLEAN);
  set_marks(&map->slots[slot], marks_of(&map->slots[slot]) & ~MARK_DAMAGED);
  note_change(map, slot);
}

void map_mark(struct map *map, slot_no slot, enum mark mark, bool on) {
  struct slot *self = &map->slots[slot];
  assert_locked(map->common);
  assert(self->state != STATE_EMPTY && mark != MARK_FRESH);
  assert(mark != MARK_WITHDRAWN || (on && self->state == STATE_CLEAN));
  assert(mark != MARK_DAMAGED || self->state == STATE_DIRTY);
  if ((bool)(marks_of(self) & mark) == on)
    return;
  if (mark == MARK_DAMAGED)
    count(map, slot, -1);
  set_marks(self, on ? marks_of(self) | mark : marks_of(self) & ~mark);
  if (mark == MARK_DAMAGED)
    count(map, slot, 1);
  if (mark == MARK_WITHDRAWN)
    note_change(map, slot);
}

void map_forget_damage(struct map *map) {
  if (map->totals.damaged.entries)
    FOR_EACH_SLOT (slot, &map->sets[DIRTY])
      map_mark(map, slot, MARK_DAMAGED, false);
}

void map_defer(struct map *map, slot_no slot, unsigned turn) {
  assert_locked(map->common);
  assert(turn < 2 && map->slots[slot].state == STATE_CLEAN && !slot_is_live(&map->slots[slot]) &&
         !map_is_deferred(map, slot));
  slot_set_add(&map->sets[DEFERRED + turn], slot);
  map->totals.deferred++;
  note_change(map, slot);
}

void map_release(struct map *map, unsigned turn, const struct areas *in_doubt) {
  assert_locked(map->common);
  FOR_EACH_SLOT (slot, &map->sets[DEFERRED + turn]) {
    struct entry entry = entry_of(&map->slots[slot]);
    if (areas_touch(in_doubt, entry_offset(&entry), (uint64_t)entry_length(&entry) * SECTOR_BYTES))
      map_mark(map, slot, MARK_WITHDRAWN, true);
    map->totals.deferred -= slot_set_remove(&map->sets[DEFERRED + turn], slot);
    note_change(map, slot);
  }
}

/* ---- The journal's view ---- */

/* A tile's entries change in one commit, so that recovery finds all the old ones or all the new. */
uint32_t map_log_tile(struct map *map, uint32_t room, struct change *changes) {
  assert_locked(map->common);
  slot_no first = slot_set_next(&map->sets[CHANGED], map->next_to_log);
  first = first != NO_SLOT ? first : slot_set_next(&map->sets[CHANGED], 0);
  map->next_to_log = first;
  uint32_t count = 0;
  FOR_EACH_VERSION (slot, map, map->slots[first].tile)
    if (slot_set_has(&map->sets[CHANGED], slot))
      changes[count++].slot = slot;
  if (count > room)
    return 0;
  for (struct change *change = changes; change < changes + count; change++) {
    struct slot *self = &map->slots[change->slot];
    change->entry = entry_of(self);
    change->previous = self->logged;
    change->is_fresh = self->is_fresh;
    change->entry.state = state_to_log(map, change->slot);
    self->logged = change->entry.state & 3;
    self->is_fresh = false;
    note_change(map, change->slot);
  }
  return count;
}

void map_settle(struct map *map, slot_no slot) {
  map->slots[slot].stable = map->slots[slot].logged;
  free_if_unrecorded(map, slot);
}

/* ---- Recovery ---- */

void map_restore(struct map *map, slot_no slot, const struct entry *entry, bool was_ever_used) {
  if (entry->state == STATE_EMPTY && !was_ever_used && slot >= map->totals.end)
    return;
  map->totals.end = (uint32_t)max_u64(map->totals.end, slot + 1);
  struct slot restored = free_slot_for(entry);
  restored.logged = restored.stable = entry->state & 3;
  map->slots[slot] = restored;
}

static bool is_taken(const struct map *map, const struct slot *wanted) {
  struct overlaps found;
  map_find(map, wanted->tile, sectors_of(wanted), &found);
  return found.count;
}

void map_prefetch(const struct map *map, slot_no slot) {
  __builtin_prefetch(&map->slots[slot], true);
}

#define INDEXED_AT_ONCE 64

/* Walks the chains of some slots side by side, so that their misses in the processor's cache
 * overlap. Indexing would otherwise wait for each in turn. */
static void prefetch_chains(const struct map *map, slot_no first, uint32_t count) {
  uint32_t links[INDEXED_AT_ONCE];
  for (uint32_t i = 0; i < count; i++)
    __builtin_prefetch(bucket_of(map, map->slots[first + i].tile), true);
  for (uint32_t i = 0; i < count; i++)
    links[i] = *bucket_of(map, map->slots[first + i].tile);
  while (count) {
    uint32_t left = 0;
    for (uint32_t i = 0; i < count; i++) {
      links[left] = links[i];
      left += links[i] != 0;
    }
    for (uint32_t i = 0; i < left; i++) {
      __builtin_prefetch(&map->slots[links[i] - 1]);
      __builtin_prefetch((const char *)&map->slots[links[i]] - 1);
    }
    for (count = 0; count < left; count++)
      links[count] = map->slots[links[count] - 1].next;
  }
}

bool map_index(struct map *map) {
  for (slot_no slot = 0; slot < map->totals.end; slot++) {
    if (slot % INDEXED_AT_ONCE == 0)
      prefetch_chains(map, slot, (uint32_t)min_u64(INDEXED_AT_ONCE, map->totals.end - slot));
    if (map->slots[slot].logged == STATE_EMPTY)
      slot_set_add(&map->sets[UNUSED], slot);
    else if (is_taken(map, &map->slots[slot]))
      return false;
    else
      make_current(map, slot, map->slots[slot].logged);
  }
  return true;
}

bool map_reinstate(struct map *map, slot_no slot, const struct entry *entry) {
  struct slot wanted = free_slot_for(entry);
  if (is_taken(map, &wanted) || !slot_set_remove(&map->sets[UNUSED], slot))
    return false;
  map->slots[slot] = wanted;
  make_current(map, slot, STATE_DIRTY);
  note_change(map, slot);
  return true;
}
