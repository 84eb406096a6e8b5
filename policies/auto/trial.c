#include "policies/auto/trial.h"

#include "policies/auto/costs.h"

/* Dirty blocks are written back in order of address, so reaching one costs only this share of a
 * seek, and nothing if it follows another dirty block. */
#define SWEEP_SEEKS 0.5

static block_no block_of(void *context, slot_no slot) {
  return ((struct trial *)context)->index.blocks[slot];
}

static bool never_busy(void *context, slot_no slot) {
  (void)context;
  (void)slot;
  return false;
}

void trial_setup(struct trial *trial, const struct policy_config *real, uint32_t capacity,
                 struct plan plan, struct arena *arena) {
  trial->env = (struct rule_env){
      .config = *real, .host = {.context = trial, .block_of = block_of, .is_busy = never_busy}};
  trial->env.config.capacity = trial->env.config.slots = capacity;
  placement_setup(&trial->placement, &trial->env, arena);
  trial->placement.plan = plan;
  block_index_setup(&trial->index, capacity, arena);
  ARENA_ARRAY(arena, trial->dirty, capacity);
}

static uint32_t bring_in(struct trial *trial, block_no block) {
  if (trial->index.count == trial->index.capacity)
    block_index_remove(&trial->index, placement_evict(&trial->placement));
  uint32_t slot = block_index_add(&trial->index, block);
  trial->dirty[slot] = false;
  placement_insert(&trial->placement, slot);
  return slot;
}

static bool is_dirty(const struct trial *trial, block_no block) {
  uint32_t slot = block_index_find(&trial->index, block);
  return slot != NO_ENTRY && trial->dirty[slot];
}

/* Notes that the HDD was read in this zone. Returns whether that had happened recently too. */
static bool note_read_zone(struct trial *trial, uint64_t zone) {
  for (unsigned i = 0; i < RECENT_ZONES; i++)
    if (trial->read_zones[i] == zone + 1)
      return true;
  trial->read_zones[trial->next_read_zone++ % RECENT_ZONES] = zone + 1;
  return false;
}

void trial_visit(struct trial *trial, const struct visit *visit) {
  bool is_write = visit->access == ACCESS_WRITE;
  uint32_t stored = 0, on_hdd = 0, dirtied = 0;
  for (block_no block = visit->first; block < visit->first + visit->count; block++) {
    uint32_t slot = block_index_find(&trial->index, block);
    bool hit = slot != NO_ENTRY;
    if (hit)
      placement_hit(&trial->placement, slot);
    else if (placement_admit(&trial->placement, block, visit->access, visit->short_run))
      slot = bring_in(trial, block);
    stored += slot != NO_ENTRY && (is_write || !hit);
    if (is_write && slot != NO_ENTRY && visit->write_back) {
      dirtied += !trial->dirty[slot];
      trial->dirty[slot] = true;
    } else {
      on_hdd += is_write || !hit;
    }
  }

  double seeks = 0;
  if (on_hdd && (is_write || !note_read_zone(trial, visit->zone)))
    seeks += visit->seeks;
  if (dirtied && visit->short_run && !is_dirty(trial, visit->first - 1))
    seeks += SWEEP_SEEKS;
  unsigned block_size = trial->env.config.block_size;
  trial->hdd_ms += seeks * SEEK_MS + mebibytes(on_hdd + dirtied, block_size) * TRANSFER_MS_PER_MIB;
  trial->ssd_mib += mebibytes(stored, block_size);
}
