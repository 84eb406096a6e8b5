#include "core/engine/engine.h"

static block_no block_of(void *context, slot_no slot) {
  return slot_block(&((struct cache *)context)->map.slots[slot]);
}

static bool is_busy(void *context, slot_no slot) {
  return ranges_hold(&((struct cache *)context)->ranges, block_of(context, slot), NULL);
}

static bool is_dirty(void *context, slot_no slot) {
  return ((struct cache *)context)->map.slots[slot].state == STATE_DIRTY;
}

struct policy_config policy_config_for(const struct options *options, const struct layout *layout,
                                       uint64_t hdd_size) {
  struct policy_config config = {
      .favor = options->favor,
      .tunables = options->tunables,
      .capacity = layout->capacity,
      .slots = layout->slots,
      .disk_blocks = max_u64(1, hdd_size / layout->block_size),
      .block_size = layout->block_size,
      .write_back = options->mode == MODE_WRITEBACK,
  };
  memcpy(config.name, options->policy, sizeof config.name);
  memcpy(config.admission, options->admission, sizeof config.admission);
  return config;
}

size_t residency_memory(const struct policy_config *config) {
  return policy_memory(config) + 4 * slot_set_memory(config->slots);
}

struct policy *residency_create_policy(struct cache *cache, const struct options *options) {
  struct policy_config config = policy_config_for(options, &cache->layout, cache->hdd_size);
  struct policy_host host = {cache, block_of, is_busy, is_dirty, NULL};
  return policy_create(&config, &host);
}

bool residency_init(struct cache *cache) {
  struct residency *residency = &cache->residency;
  uint32_t slots = cache->layout.slots;
  return slot_set_init(&residency->ranked, slots) && slot_set_init(&residency->doomed, slots) &&
         slot_set_init(&residency->spent, slots) && slot_set_init(&residency->expelled, slots);
}

void residency_free(struct residency *residency) {
  if (residency->policy)
    policy_destroy(residency->policy);
  slot_set_free(&residency->ranked);
  slot_set_free(&residency->doomed);
  slot_set_free(&residency->spent);
  slot_set_free(&residency->expelled);
}

static void adopt(struct residency *residency, slot_no slot) {
  policy_adopt(residency->policy, slot);
  slot_set_add(&residency->ranked, slot);
}

static bool is_leaving(const struct residency *residency, slot_no slot) {
  return slot_set_has(&residency->doomed, slot) || slot_set_has(&residency->spent, slot);
}

/* Returns whether it was. */
static bool stop_leaving(struct residency *residency, slot_no slot) {
  slot_set_remove(&residency->expelled, slot);
  return slot_set_remove(&residency->doomed, slot) || slot_set_remove(&residency->spent, slot);
}

static void start_leaving(struct cache *cache, slot_no slot) {
  slot_set_add(is_dirty(cache, slot) ? &cache->residency.doomed : &cache->residency.spent, slot);
}

struct policy *residency_change_policy(struct cache *cache, struct policy *policy) {
  struct residency *residency = &cache->residency;
  struct policy *previous = residency->policy;
  residency->policy = policy;
  if (previous != policy && policy_inherit(policy, previous))
    return previous;
  slot_set_clear(&residency->ranked);
  for (slot_no slot = 0; slot < cache->layout.slots; slot++) {
    breathe(cache, slot);
    if (cache->map.slots[slot].state != STATE_EMPTY && !slot_set_has(&residency->ranked, slot) &&
        !is_leaving(residency, slot))
      adopt(residency, slot);
  }
  return previous;
}

void residency_hit(struct cache *cache, slot_no slot, enum access access) {
  struct residency *residency = &cache->residency;
  if (!slot_set_has(&residency->ranked, slot)) {
    stop_leaving(residency, slot);
    adopt(residency, slot);
  }
  policy_hit(residency->policy, slot, access);
}

void residency_drop(struct cache *cache, slot_no slot) {
  if (slot_set_remove(&cache->residency.ranked, slot))
    policy_remove(cache->residency.policy, slot);
  stop_leaving(&cache->residency, slot);
  map_retire(&cache->map, slot);
}

static void evict(struct cache *cache, slot_no slot) {
  if (is_dirty(cache, slot)) {
    start_leaving(cache, slot);
    flusher_nudge(cache);
  } else {
    residency_drop(cache, slot);
    cache->counters.evicted_blocks++;
  }
}

static slot_no idle_spent_slot(struct cache *cache) {
  FOR_EACH_SLOT (slot, &cache->residency.spent)
    if (!is_busy(cache, slot))
      return slot;
  return NO_SLOT;
}

enum room residency_reserve(struct cache *cache, block_no block) {
  struct residency *residency = &cache->residency;
  for (uint64_t step = 0; cache->map.current + residency->reserved >= cache->layout.capacity;
       breathe(cache, step++)) {
    slot_no victim = idle_spent_slot(cache);
    if (victim == NO_SLOT && !doomed_above(cache, DOOMED_MOST)) {
      victim = policy_evict(residency->policy, block);
      if (victim != NO_SLOT)
        slot_set_remove(&residency->ranked, victim);
    }
    if (victim == NO_SLOT)
      return residency->doomed.count > cache->map.damaged ? ROOM_AFTER_CLEANING : ROOM_NONE;
    evict(cache, victim);
  }
  residency->reserved++;
  return ROOM_RESERVED;
}

bool residency_expel(struct cache *cache, block_no block) {
  slot_no slot = map_find(&cache->map, block);
  if (slot == NO_SLOT || is_busy(cache, slot) || !slot_set_remove(&cache->residency.ranked, slot))
    return false;
  policy_remove(cache->residency.policy, slot);
  if (is_dirty(cache, slot))
    slot_set_add(&cache->residency.expelled, slot);
  evict(cache, slot);
  return true;
}

static void take_over(struct cache *cache, slot_no old, slot_no slot) {
  struct residency *residency = &cache->residency;
  if (slot_set_remove(&residency->ranked, old)) {
    policy_move(residency->policy, old, slot);
    slot_set_add(&residency->ranked, slot);
  } else if (stop_leaving(residency, old)) {
    start_leaving(cache, slot);
  } else {
    adopt(residency, slot);
  }
  map_retire(&cache->map, old);
}

void residency_install(struct cache *cache, struct piece *piece, enum access access,
                       bool announced) {
  struct residency *residency = &cache->residency;
  slot_no old = map_find(&cache->map, piece->block), slot = piece->new_slot;
  struct record record = {.block = piece->block,
                          .checksum = piece->new_checksum,
                          .valid = piece->new_valid,
                          .state = piece->store};
  bool hdd_unsynced = cache->hdd_state.changes != cache->hdd_state.synced; /* Rule 3 */
  map_install(&cache->map, slot, &record, record.state == STATE_CLEAN && hdd_unsynced);
  if (record.state == STATE_CLEAN && hdd_doubts_block(cache, piece->block))
    map_withdraw(&cache->map, slot); /* Rule 4 */
  cache->map.slots[slot].rewritten = piece->dirty && access == ACCESS_WRITE;
  piece->new_slot = NO_SLOT;

  if (old != NO_SLOT) {
    take_over(cache, old, slot);
  } else if (announced) {
    policy_insert(residency->policy, slot, access);
    slot_set_add(&residency->ranked, slot);
  } else {
    adopt(residency, slot);
  }
  cache->counters.admitted_blocks += old == NO_SLOT;
  if (record.state == STATE_DIRTY)
    flusher_nudge(cache);
  if (!cache->journal.busy && journal_is_piling_up(cache))
    condition_broadcast(&cache->commit_wanted);
}

void residency_discard(struct cache *cache, struct piece *piece) {
  if (piece->new_slot != NO_SLOT)
    map_give_back(&cache->map, piece->new_slot);
  cache->residency.reserved -= piece->has_room;
  piece->new_slot = NO_SLOT;
  piece->has_room = false;
  piece->store = STATE_EMPTY;
}

void residency_mark_clean(struct cache *cache, slot_no slot) {
  map_mark_clean(&cache->map, slot);
  if (slot_set_has(&cache->residency.expelled, slot) && !is_busy(cache, slot))
    evict(cache, slot);
  else if (stop_leaving(&cache->residency, slot))
    start_leaving(cache, slot);
}
