/* Hot-zone tracking: blocks that are hot and mostly read go to the SSD, and those that are cold or
 * mostly written stay on the HDD. The HDD is divided into zones. A zone's heat is a count of its
 * recent accesses (heat_tree.h), and its temperature follows whether that count rises or falls. A
 * block's trend says on which disk it would cost less (trend.h). Time is counted in accesses. */
#include <math.h>

#include "policies/hzt/heat_tree.h"
#include "policies/hzt/trend.h"
#include "policies/parts/ghost_list.h"
#include "policies/parts/queue.h"

#define FEWEST_ZONES 256
#define MOST_REVIEWS_PER_ACCESS 16

/* The ring that a cached block is on, besides `recency`. */
enum { IN_ZONE, LEAVING, REPRIEVED };
/* Whether a tracked block is on its zone's `candidates`. */
enum { WATCHED, CANDIDATE };

struct zone {
  struct zone_state state;
  struct ring cached;     /* slots, the least recently used first */
  struct ring candidates; /* entries of `tracked` that should enter once the zone is not cold */
};

struct hzt {
  const struct rule_env *env;
  uint64_t now;
  double move_cost;

  struct heat_tree tree;
  struct zone *zones;
  uint32_t zone_count;
  uint64_t zone_blocks;
  /* Each zone is reviewed once a period, a few at each access, so that no call takes long. */
  uint64_t period, review_credit;
  uint32_t next_review;

  struct queue recency; /* every slot */
  struct link *slot_links;
  struct history *slot_histories;
  struct ring leaving;   /* write-leaning slots, until they are handed out as migrations */
  struct ring reprieved; /* cold slots that were busy when their turn to be evicted came */

  struct ghost_list tracked; /* blocks that are not cached, the least recently used first */
  struct link *candidate_links;
  struct history *tracked_histories;
};

static void hzt_setup(void *state, const struct rule_env *env, struct arena *arena) {
  struct hzt *hzt = state;
  const struct policy_tunables *tunables = &env->config.tunables;
  hzt->env = env;
  hzt->move_cost = tunables->hzt_ssd_write + tunables->hzt_hdd_write;

  /* The cache's size sets the number of zones, and the disk's size only their length. */
  uint32_t most_zones = (uint32_t)fmax(FEWEST_ZONES, env_share(env, tunables->hzt_zones));
  uint64_t last_block = env->config.disk_blocks ? env->config.disk_blocks - 1 : 0;
  hzt->zone_blocks = last_block / most_zones + 1;
  hzt->zone_count = (uint32_t)(last_block / hzt->zone_blocks + 1);
  hzt->period = (uint64_t)fmax(env_share(env, tunables->hzt_period),
                               ceil((double)hzt->zone_count / MOST_REVIEWS_PER_ACCESS));
  heat_tree_setup(&hzt->tree, most_zones, (uint32_t)tunables->hzt_halve, arena);
  ARENA_ARRAY(arena, hzt->zones, most_zones);

  queue_setup(&hzt->recency, env, arena);
  ARENA_ARRAY(arena, hzt->slot_links, env->config.slots);
  ARENA_ARRAY(arena, hzt->slot_histories, env->config.slots);
  /* One extra entry holds the victim between an eviction and the insert that follows. */
  uint32_t tracked = env_share(env, tunables->hzt_tracked) + 1;
  ghost_list_setup(&hzt->tracked, tracked, arena);
  ARENA_ARRAY(arena, hzt->candidate_links, tracked);
  ARENA_ARRAY(arena, hzt->tracked_histories, tracked);
}

/* ---- Zones ---- */

static struct zone *zone_of_block(const struct hzt *hzt, block_no block) {
  uint64_t index = block / hzt->zone_blocks;
  /* A simulator that streams its trace can only guess the disk's size. */
  return &hzt->zones[index < hzt->zone_count ? index : index % hzt->zone_count];
}

static struct zone *zone_of_slot(const struct hzt *hzt, slot_no slot) {
  return zone_of_block(hzt, env_block_of(hzt->env, slot));
}

/* Call this after every change to a zone's temperature, or to whether its rings are empty. With
 * stale marks, a descent of the tree would end at the wrong zone. */
static void update_marks(struct hzt *hzt, const struct zone *zone) {
  uint32_t index = (uint32_t)(zone - hzt->zones);
  bool is_cold = zone->state.temperature == COLD;
  heat_tree_mark(&hzt->tree, index, HOLDS_COLD_BLOCKS, zone->cached.count && is_cold);
  heat_tree_mark(&hzt->tree, index, HAS_CANDIDATES, zone->candidates.count && !is_cold);
}

static void review_due_zones(struct hzt *hzt) {
  hzt->review_credit += hzt->zone_count;
  for (; hzt->review_credit >= hzt->period; hzt->review_credit -= hzt->period) {
    struct zone *zone = &hzt->zones[hzt->next_review];
    uint8_t before = zone->state.temperature;
    zone_review(&zone->state, heat_tree_heat(&hzt->tree, hzt->next_review));
    if (zone->state.temperature != before)
      update_marks(hzt, zone);
    if (++hzt->next_review == hzt->zone_count)
      hzt->next_review = 0;
  }
}

/* Returns the block's trend. */
static double record_access(struct hzt *hzt, const struct zone *zone, struct history *history,
                            enum tier tier, enum access access) {
  hzt->now++;
  heat_tree_touch(&hzt->tree, (uint32_t)(zone - hzt->zones));
  review_due_zones(hzt);
  return history_record(history, &zone->state, hzt->now, tier, access, &hzt->env->config);
}

/* ---- Blocks that are tracked but not cached ---- */

static void set_candidate(struct hzt *hzt, uint32_t entry, bool is_candidate) {
  struct history *history = &hzt->tracked_histories[entry];
  if ((history->place == CANDIDATE) == is_candidate)
    return;
  struct zone *zone = zone_of_block(hzt, hzt->tracked.index.blocks[entry]);
  if (is_candidate)
    ring_push(&zone->candidates, hzt->candidate_links, entry);
  else
    ring_remove(&zone->candidates, hzt->candidate_links, entry);
  history->place = is_candidate ? CANDIDATE : WATCHED;
  update_marks(hzt, zone);
}

static uint32_t track(struct hzt *hzt, block_no block, struct history history) {
  if (hzt->tracked.order.count == hzt->tracked.index.capacity)
    set_candidate(hzt, hzt->tracked.order.oldest, false);
  uint32_t entry = ghost_list_add(&hzt->tracked, block);
  history.place = WATCHED;
  hzt->tracked_histories[entry] = history;
  return entry;
}

/* Returns the block's history, or a new one. */
static struct history untrack(struct hzt *hzt, block_no block) {
  uint32_t entry = block_index_find(&hzt->tracked.index, block);
  if (entry == NO_ENTRY)
    return history_start(&zone_of_block(hzt, block)->state, hzt->now);
  set_candidate(hzt, entry, false);
  ghost_list_drop(&hzt->tracked, entry);
  return hzt->tracked_histories[entry];
}

static bool hzt_admit(void *state, block_no block, enum access access) {
  struct hzt *hzt = state;
  const struct zone *zone = zone_of_block(hzt, block);
  struct history history = untrack(hzt, block);
  bool pays = record_access(hzt, zone, &history, TIER_DISK, access) < -hzt->move_cost;
  bool admitted = pays && zone->state.temperature != COLD;
  /* A candidate is later migrated to the SSD without asking the admission rule. So there are none
   * if the user chose such a rule. */
  set_candidate(hzt, track(hzt, block, history),
                pays && !admitted && !hzt->env->admission_overridden);
  return admitted;
}

/* ---- Cached blocks ---- */

static struct ring *ring_of(struct hzt *hzt, struct zone *zone, slot_no slot) {
  unsigned place = hzt->slot_histories[slot].place;
  return place == IN_ZONE ? &zone->cached : place == LEAVING ? &hzt->leaving : &hzt->reprieved;
}

static void link_slot(struct hzt *hzt, struct zone *zone, slot_no slot, unsigned place) {
  hzt->slot_histories[slot].place = place & 3;
  ring_push(ring_of(hzt, zone, slot), hzt->slot_links, slot);
  if (zone->cached.count == 1)
    update_marks(hzt, zone);
}

static void unlink_slot(struct hzt *hzt, struct zone *zone, slot_no slot) {
  ring_remove(ring_of(hzt, zone, slot), hzt->slot_links, slot);
  if (!zone->cached.count)
    update_marks(hzt, zone);
}

static void relink_slot(struct hzt *hzt, struct zone *zone, slot_no slot, unsigned place) {
  unlink_slot(hzt, zone, slot);
  link_slot(hzt, zone, slot, place);
}

/* The RAM tier reports its hits by block, not by slot, so those of a cached block collect in
 * `tracked`. This moves them to the slot's history. */
static struct history *gather_history(struct hzt *hzt, slot_no slot, block_no block) {
  struct history absorbed = untrack(hzt, block);
  history_add_absorbed(&hzt->slot_histories[slot], &absorbed);
  return &hzt->slot_histories[slot];
}

static void hzt_hit(void *state, slot_no slot, enum access access) {
  struct hzt *hzt = state;
  block_no block = env_block_of(hzt->env, slot);
  struct zone *zone = zone_of_block(hzt, block);
  double trend = record_access(hzt, zone, gather_history(hzt, slot, block), TIER_DISK, access);
  relink_slot(hzt, zone, slot, trend > hzt->move_cost ? LEAVING : IN_ZONE);
  queue_renew(&hzt->recency, slot, access);
}

static void hzt_adopt(void *state, slot_no slot) {
  struct hzt *hzt = state;
  block_no block = env_block_of(hzt->env, slot);
  hzt->slot_histories[slot] = untrack(hzt, block);
  link_slot(hzt, zone_of_block(hzt, block), slot, IN_ZONE);
  queue_push(&hzt->recency, slot);
}

static void hzt_remove(void *state, slot_no slot) {
  struct hzt *hzt = state;
  block_no block = env_block_of(hzt->env, slot);
  unlink_slot(hzt, zone_of_block(hzt, block), slot);
  queue_remove(&hzt->recency, slot);
  track(hzt, block, *gather_history(hzt, slot, block));
}

static void hzt_move(void *state, slot_no from, slot_no to) {
  struct hzt *hzt = state;
  hzt->slot_histories[to] = hzt->slot_histories[from];
  struct zone *zone = zone_of_slot(hzt, from);
  if (zone == zone_of_slot(hzt, to)) {
    ring_replace(ring_of(hzt, zone, to), hzt->slot_links, from, to);
  } else {
    unlink_slot(hzt, zone, from);
    link_slot(hzt, zone_of_slot(hzt, to), to, hzt->slot_histories[from].place);
  }
  queue_move(&hzt->recency, from, to);
}

static slot_no idle_in_coldest_zone(struct hzt *hzt) {
  for (;;) {
    uint32_t coldest = heat_tree_descend(&hzt->tree, HOLDS_COLD_BLOCKS, TO_COLDEST);
    if (coldest == NO_ZONE)
      return NO_SLOT;
    struct zone *zone = &hzt->zones[coldest];
    if (!env_is_busy(hzt->env, zone->cached.oldest))
      return zone->cached.oldest;
    relink_slot(hzt, zone, zone->cached.oldest, REPRIEVED);
  }
}

/* Evicts cold blocks first, then those that are mostly written, then the least recently used. Heat
 * is no guide among the last: a subtree's heat is a sum, so it mostly tells how many of its zones
 * are in use. */
static slot_no hzt_evict(void *state, block_no incoming) {
  (void)incoming;
  struct hzt *hzt = state;
  slot_no victim = oldest_idle(hzt->env, &hzt->reprieved, hzt->slot_links, BUSY_PATIENCE);
  if (victim == NO_SLOT)
    victim = idle_in_coldest_zone(hzt);
  if (victim == NO_SLOT)
    victim = oldest_idle(hzt->env, &hzt->leaving, hzt->slot_links, BUSY_PATIENCE);
  if (victim == NO_SLOT)
    victim = oldest_idle(hzt->env, &hzt->recency.order, hzt->recency.links, WHOLE_RING);
  if (victim != NO_SLOT)
    hzt_remove(hzt, victim);
  return victim;
}

/* Each move is offered once. If the host ignores it, the block's next access renews it. */
static bool hzt_next_migration(void *state, struct migration *migration) {
  struct hzt *hzt = state;
  slot_no slot = oldest_idle(hzt->env, &hzt->leaving, hzt->slot_links, BUSY_PATIENCE);
  if (slot != NO_SLOT) {
    relink_slot(hzt, zone_of_slot(hzt, slot), slot, IN_ZONE);
    *migration = (struct migration){env_block_of(hzt->env, slot), .to_ssd = false};
    return true;
  }
  uint32_t hottest = heat_tree_descend(&hzt->tree, HAS_CANDIDATES, TO_HOTTEST);
  if (hottest == NO_ZONE)
    return false;
  uint32_t entry = hzt->zones[hottest].candidates.oldest;
  set_candidate(hzt, entry, false);
  *migration = (struct migration){hzt->tracked.index.blocks[entry], .to_ssd = true};
  return true;
}

static void hzt_absorbed(void *state, block_no block, enum access access) {
  struct hzt *hzt = state;
  struct history history = untrack(hzt, block);
  bool pays =
      record_access(hzt, zone_of_block(hzt, block), &history, TIER_RAM, access) < -hzt->move_cost;
  set_candidate(hzt, track(hzt, block, history), pays && !hzt->env->admission_overridden);
}

const struct rule hzt_rule = {
    .size = sizeof(struct hzt),
    .setup = hzt_setup,
    .hit = hzt_hit,
    .admit = hzt_admit,
    .absorbed = hzt_absorbed,
    .evict = hzt_evict,
    .adopt = hzt_adopt,
    .remove = hzt_remove,
    .move = hzt_move,
    .next_migration = hzt_next_migration,
};
