/* Evicts any block, by a seeded generator. */
#include "policies/parts/slot_array.h"
#include "policies/rule.h"

struct lottery {
  const struct rule_env *env;
  struct slot_array held;
  uint64_t generator;
};

static void random_setup(void *state, const struct rule_env *env, struct arena *arena) {
  struct lottery *lottery = state;
  lottery->env = env;
  lottery->generator = (uint64_t)env->config.tunables.seed;
  slot_array_setup(&lottery->held, env->config.slots, arena);
}

/* The high bits of a linear congruential generator, with Knuth's constants. */
static uint32_t draw_below(struct lottery *lottery, uint32_t limit) {
  lottery->generator = lottery->generator * 6364136223846793005U + 1442695040888963407U;
  return (uint32_t)((lottery->generator >> 32) * limit >> 32);
}

static void random_adopt(void *state, slot_no slot) {
  struct slot_array *held = &((struct lottery *)state)->held;
  slot_array_put(held, held->count++, slot);
}

static void random_remove(void *state, slot_no slot) {
  slot_array_remove(&((struct lottery *)state)->held, slot);
}

static void random_move(void *state, slot_no from, slot_no to) {
  struct slot_array *held = &((struct lottery *)state)->held;
  slot_array_put(held, held->positions[from], to);
}

static slot_no random_evict(void *state, block_no incoming) {
  (void)incoming;
  struct lottery *lottery = state;
  struct slot_array *held = &lottery->held;
  for (uint32_t left = held->count; left; left--) {
    uint32_t position = draw_below(lottery, left);
    slot_no slot = held->slots[position];
    if (!env_is_busy(lottery->env, slot)) {
      slot_array_remove(held, slot);
      return slot;
    }
    /* The busy slot is swapped to the end, so that this search cannot draw it again. */
    slot_array_put(held, position, held->slots[left - 1]);
    slot_array_put(held, left - 1, slot);
  }
  return NO_SLOT;
}

const struct rule random_rule = {
    .size = sizeof(struct lottery),
    .setup = random_setup,
    .evict = random_evict,
    .adopt = random_adopt,
    .remove = random_remove,
    .move = random_move,
};
