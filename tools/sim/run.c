#include "tools/sim/run.h"

#include <errno.h>
#include <stdlib.h>

#include "tools/sim/future.h"

#define LOOKAHEAD 4

struct slot {
  block_no block;
  uint32_t link; /* the next slot of the bucket or of the free list, plus one; 0 ends it */
  bool is_dirty;
};

/* Zeroed memory is an empty cache, so slots that are never used cost no RAM. */
struct model {
  struct run run;
  struct policy *policy;
  struct slot *slots;
  uint32_t *buckets;
  unsigned bucket_bits;
  uint32_t capacity, cached, never_used, free_list;
  uint64_t dirty;

  const uint32_t *future; /* points at the present access; NULL unless the policy is `opt` */
  uint32_t *next_uses;    /* by slot */
};

/* A cache that is far larger than the data touched never evicts, and never fills its lists of
 * ghosts. Simulating a larger one would give the same results and only take more memory. */
static uint32_t capacity_for(const struct run *run, const struct load *load) {
  return (uint32_t)min_u64(run->blocks, max_u64(16 * load->distinct_blocks, 1 << 20));
}

static unsigned bucket_bits_for(uint32_t capacity, const struct load *load) {
  unsigned bits = 6;
  while ((UINT64_C(1) << bits) < 2 * min_u64(capacity, load->distinct_blocks))
    bits++;
  return bits;
}

static struct policy_config config_for(const struct run *run, const struct scene *scene) {
  const struct options *plugin = &scene->settings->plugin;
  struct policy_config config = {
      .favor = plugin->favor,
      .tunables = plugin->tunables,
      .capacity = capacity_for(run, scene->load),
      .slots = capacity_for(run, scene->load),
      .disk_blocks = scene->load->disk_blocks,
      .block_size = scene->settings->block_size,
      .write_back = run->mode == MODE_WRITEBACK,
  };
  snprintf(config.name, sizeof config.name, "%s", run->policy->name);
  if (!run->policy->simulator_only)
    snprintf(config.admission, sizeof config.admission, "%s", plugin->admission);
  return config;
}

uint64_t run_memory(const struct run *run, const struct scene *scene) {
  struct policy_config config = config_for(run, scene);
  uint64_t used = min_u64(config.capacity, scene->load->distinct_blocks);
  return policy_memory(&config) + used * (sizeof(struct slot) + sizeof(uint32_t)) +
         (sizeof(uint32_t) << bucket_bits_for(config.capacity, scene->load));
}

/* A request covers neighbouring blocks, so their buckets share one line of the CPU's cache. */
static uint32_t *bucket_of(const struct model *model, block_no block) {
  uint64_t group = (block >> 4) * UINT64_C(0x9e3779b97f4a7c15);
  group = (group ^ (group >> 32)) * UINT64_C(0xbf58476d1ce4e5b9);
  return &model->buckets[(group >> (64 - model->bucket_bits)) ^ (block & 15)];
}

static slot_no find(const struct model *model, block_no block) {
  uint32_t link = *bucket_of(model, block);
  while (link && model->slots[link - 1].block != block)
    link = model->slots[link - 1].link;
  return link ? link - 1 : NO_SLOT;
}

/* Frees a slot that the policy has forgotten, and writes its block back if need be. */
static void release(struct model *model, slot_no number) {
  struct slot *slot = &model->slots[number];
  uint32_t *link = bucket_of(model, slot->block);
  while (*link != number + 1)
    link = &model->slots[*link - 1].link;
  *link = slot->link;
  slot->link = model->free_list;
  model->free_list = number + 1;
  model->cached--;
  model->dirty -= slot->is_dirty;
  model->run.hdd_writes += slot->is_dirty;
}

/* Gives the block a slot, and evicts for it if need be. The caller must then tell the policy. */
static slot_no place(struct model *model, block_no block) {
  if (model->cached == model->capacity) {
    slot_no victim = policy_evict(model->policy, block);
    if (victim == NO_SLOT)
      return NO_SLOT;
    release(model, victim);
  }
  slot_no number = model->free_list ? model->free_list - 1 : model->never_used++;
  if (model->free_list)
    model->free_list = model->slots[number].link;
  uint32_t *bucket = bucket_of(model, block);
  model->slots[number] = (struct slot){.block = block, .link = *bucket};
  *bucket = number + 1;
  model->cached++;
  return number;
}

static void drop(struct model *model, slot_no slot) {
  policy_remove(model->policy, slot);
  release(model, slot);
}

/* Returns the block's slot, or NO_SLOT if it stays on the HDD. */
static inline slot_no visit(struct model *model, block_no block, enum access access, bool *is_hit) {
  slot_no slot = find(model, block);
  *is_hit = slot != NO_SLOT;
  if (!*is_hit && policy_admit(model->policy, block, access))
    slot = place(model, block);
  if (slot == NO_SLOT)
    return NO_SLOT;
  if (model->future)
    model->next_uses[slot] = *model->future;
  if (*is_hit)
    policy_hit(model->policy, slot, access);
  else
    policy_insert(model->policy, slot, access);
  return slot;
}

static void read_block(struct model *model, block_no block) {
  bool is_hit;
  slot_no slot = visit(model, block, ACCESS_READ, &is_hit);
  model->run.read_hits += is_hit;
  model->run.read_misses += !is_hit;
  model->run.ssd_writes += !is_hit && slot != NO_SLOT;
}

static void write_block(struct model *model, block_no block) {
  struct run *run = &model->run;
  bool is_hit;
  slot_no slot = visit(model, block, ACCESS_WRITE, &is_hit);
  run->write_hits += is_hit;
  run->write_misses += !is_hit;
  run->client_ssd_writes += slot != NO_SLOT;
  if (slot == NO_SLOT || run->mode == MODE_WRITETHROUGH) {
    run->hdd_writes++;
  } else if (!model->slots[slot].is_dirty) {
    model->slots[slot].is_dirty = true;
    model->dirty++;
  }
}

/* As on the device, finding the block cached is a hit, though the HDD takes the write. */
static void write_around(struct model *model, block_no block) {
  slot_no slot = find(model, block);
  if (slot != NO_SLOT)
    drop(model, slot);
  model->run.write_hits += slot != NO_SLOT;
  model->run.write_misses += slot == NO_SLOT;
  model->run.hdd_writes++;
}

static void migrate(struct model *model) {
  for (struct migration move; policy_next_migration(model->policy, &move);) {
    slot_no slot = find(model, move.block);
    if (!move.to_ssd && slot != NO_SLOT) {
      drop(model, slot);
    } else if (move.to_ssd && slot == NO_SLOT) {
      slot = place(model, move.block);
      if (slot != NO_SLOT) {
        policy_adopt(model->policy, slot);
        model->run.promotions++;
      }
    }
  }
}

static void serve(struct model *model, const struct extent *request) {
  policy_request(model->policy, request->first, request->count,
                 request->is_write ? ACCESS_WRITE : ACCESS_READ);
  for (block_no block = request->first; block < request->first + request->count; block++) {
    if (!request->is_write)
      read_block(model, block);
    else if (model->run.mode == MODE_WRITEAROUND)
      write_around(model, block);
    else
      write_block(model, block);
    if (model->future)
      model->future++;
  }
  migrate(model);
}

/* A lookup is two loads that miss the CPU's cache, so each is started some requests early. */
__attribute__((always_inline)) static inline void prefetch(const struct model *model,
                                                           const struct extent *present) {
  __builtin_prefetch(bucket_of(model, present[2 * LOOKAHEAD].first));
  uint32_t link = *bucket_of(model, present[LOOKAHEAD].first);
  if (link)
    __builtin_prefetch(&model->slots[link - 1]);
}

static int serve_all(struct model *model, const struct load *load, atomic_uint_fast64_t *done,
                     struct error *error) {
  struct load_cursor cursor = {.load = load};
  int count;
  while ((count = load_next_batch(&cursor, error)) > 0) {
    uint64_t before = run_accesses(&model->run);
    for (int i = 0; i < count; i++) {
      if (i + 2 * LOOKAHEAD < count)
        prefetch(model, &cursor.batch[i]);
      serve(model, &cursor.batch[i]);
    }
    atomic_fetch_add(done, run_accesses(&model->run) - before);
  }
  struct run *run = &model->run;
  run->hdd_writes += model->dirty;
  run->ssd_writes += run->client_ssd_writes + run->promotions;
  run->hdd_reads = run->read_misses + run->promotions;
  policy_explain(model->policy, run->explanation, sizeof run->explanation);
  return count;
}

static block_no block_of(void *model, slot_no slot) {
  return ((struct model *)model)->slots[slot].block;
}

static bool is_busy(void *model, slot_no slot) {
  (void)model;
  (void)slot;
  return false;
}

static bool is_dirty(void *model, slot_no slot) {
  return ((struct model *)model)->slots[slot].is_dirty;
}

static uint64_t next_use(void *model, slot_no slot) {
  uint32_t access = ((struct model *)model)->next_uses[slot];
  return access == NEVER_AGAIN ? UINT64_MAX : access;
}

static void pass_through(struct run *run, const struct load *load) {
  run->read_misses = run->hdd_reads = load->read_accesses;
  run->write_misses = run->hdd_writes = load->accesses - load->read_accesses;
}

int run_simulate(struct run *run, const struct scene *scene, atomic_uint_fast64_t *done,
                 struct error *error) {
  if (run->mode == MODE_PASSTHROUGH) {
    pass_through(run, scene->load);
    atomic_fetch_add(done, scene->load->accesses);
    return 0;
  }
  struct policy_config config = config_for(run, scene);
  /* The run is counted in a copy. In the shared array, threads would fight over cache lines. */
  struct model model = {
      .run = *run,
      .slots = calloc(config.capacity, sizeof *model.slots),
      .bucket_bits = bucket_bits_for(config.capacity, scene->load),
      .capacity = config.capacity,
      .future = run->policy->simulator_only ? scene->future : NULL,
  };
  model.buckets = calloc((size_t)1 << model.bucket_bits, sizeof *model.buckets);
  model.next_uses = model.future ? calloc(config.capacity, sizeof *model.next_uses) : NULL;
  model.policy =
      policy_create(&config, &(struct policy_host){&model, block_of, is_busy, is_dirty, next_use});
  int result;
  if (model.slots && model.buckets && model.policy && (model.next_uses || !model.future))
    result = serve_all(&model, scene->load, done, error);
  else
    result = fail(error, ENOMEM, "too little memory to simulate %s: try a larger --block-size",
                  run->policy->name);
  *run = model.run;
  policy_destroy(model.policy);
  free(model.next_uses);
  free(model.buckets);
  free(model.slots);
  return result;
}

struct times run_times(const struct run *run, const struct costs *costs) {
  struct times times = {
      .read = (double)run->read_hits * costs->ssd_read + (double)run->read_misses * costs->hdd_read,
      .write = (double)run->client_ssd_writes * costs->ssd_write +
               (double)run->hdd_writes * costs->hdd_write,
      .migration = (double)run->promotions * (costs->hdd_read + costs->ssd_write),
  };
  times.total = times.read + times.write + times.migration;
  return times;
}
