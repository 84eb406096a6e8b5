/* What must hold for every row of the table, with every admission rule. The rig itself checks that
 * a victim is held and not busy, and that one is found whenever there is one. */
#include <stdio.h>
#include <string.h>

#include "policies/rule.h"
#include "tests/unit/policy_rig.h"

static const uint32_t capacities[] = {1, 2, 7, 60};

static void for_each_pairing(uint32_t capacity, void (*check)(struct policy_config)) {
  for (size_t row = 0; policy_info_at(row); row++) {
    struct policy_config config = rig_config(policy_info_at(row)->name, capacity);
    config.tunables.switch_times = 4; /* so that short runs reach every state */
    config.tunables.hzt_halve = 32;
    check(config);
    for (size_t i = 0; policy_admission_at(i); i++) {
      snprintf(config.admission, sizeof config.admission, "%s", policy_admission_at(i));
      check(config);
    }
  }
}

static void at_each_size(void (*check)(struct policy_config)) {
  for (size_t i = 0; i < COUNT_OF(capacities); i++)
    for_each_pairing(capacities[i], check);
}

/* A drifting hot set among colder blocks, spread over the disk. */
static uint32_t draw_block(uint64_t *seed, uint32_t capacity, uint32_t time) {
  uint32_t spread = rig_draw(seed, 3) ? capacity + 1 : 4 * capacity + 4;
  return (time / 500 * capacity + rig_draw(seed, spread)) * 7 % RIG_BLOCKS;
}

static void check_against_opt(struct policy_config config) {
  if (strcmp(config.admission, "all") != 0)
    return;
  for (uint64_t first_seed = 1; first_seed <= 4; first_seed++) {
    uint32_t trace[2000];
    uint64_t seed = first_seed;
    for (uint32_t i = 0; i < COUNT_OF(trace); i++)
      trace[i] = draw_block(&seed, config.capacity, i);
    assert_in_range(rig_hits(config, trace, COUNT_OF(trace)), 1,
                    rig_hits(rig_config("opt", config.capacity), trace, COUNT_OF(trace)));
  }
}

static void none_beats_opt(void **state) {
  (void)state;
  at_each_size(check_against_opt);
}

static void check_moves_change_nothing(struct policy_config config) {
  struct policy_rig *still = rig_open(config);
  struct policy_rig *moving = rig_open(config);
  moving->moves_on_hit = true;
  uint64_t seed = config.capacity;
  for (uint32_t i = 0; i < 3000; i++) {
    block_no block = draw_block(&seed, config.capacity, i);
    enum access access = rig_draw(&seed, 4) ? ACCESS_READ : ACCESS_WRITE;
    still->next_use = moving->next_use = rig_draw(&seed, 1000);
    assert_int_equal(rig_access(still, block, access), rig_access(moving, block, access));
    assert_int_equal(still->victim, moving->victim);
    if (rig_holds(still, block))
      still->slots[still->slot_of[block]].is_dirty =
          moving->slots[moving->slot_of[block]].is_dirty = access == ACCESS_WRITE;
  }
  rig_close(still);
  rig_close(moving);
}

static void a_moved_block_keeps_its_standing(void **state) {
  (void)state;
  at_each_size(check_moves_change_nothing);
}

static void disturb_held_block(struct policy_rig *rig, uint64_t *seed, block_no block) {
  struct rig_slot *slot = &rig->slots[rig->slot_of[block]];
  switch (rig_draw(seed, 6)) {
  case 0:
    rig_remove(rig, block);
    break;
  case 1:
    rig_move(rig, block);
    break;
  case 2:
    slot->is_dirty = !slot->is_dirty;
    break;
  default:
    slot->is_busy = !slot->is_busy;
  }
}

/* Any one step of a miss, on its own. The policy may end up holding more than its capacity. */
static void disturb_missing_block(struct policy_rig *rig, uint64_t *seed, block_no block) {
  uint32_t choice = rig_draw(seed, 6);
  if (choice == 0)
    policy_admit(rig->policy, block, ACCESS_READ);
  else if (choice <= 2 || rig->held + 1 >= rig->config.slots)
    rig_evict(rig, choice == 1 ? NO_BLOCK : block);
  else if (choice == 3)
    policy_insert(rig->policy, rig_place(rig, block), ACCESS_WRITE);
  else
    policy_adopt(rig->policy, rig_place(rig, block));
}

static void evict_until_none(struct policy_rig *rig) {
  while (rig_evict(rig, NO_BLOCK) != NO_BLOCK)
    continue;
}

static void check_any_order(struct policy_config config) {
  struct policy_rig *rig = rig_open(config);
  uint64_t seed = config.capacity;
  for (uint32_t i = 0; i < 10000; i++) {
    block_no block = draw_block(&seed, config.capacity, i);
    enum access access = rig_draw(&seed, 8) <= i / 1000 % 2 * 6 ? ACCESS_WRITE : ACCESS_READ;
    uint32_t choice = rig_draw(&seed, 1000);
    rig->next_use = rig_draw(&seed, 1000);
    if (choice == 0)
      evict_until_none(rig);
    else if (choice < 50)
      rig_migrate(rig);
    else if (choice < 100)
      policy_absorbed(rig->policy, block, access);
    else if (choice < 600)
      rig_access(rig, block, access);
    else if (rig_holds(rig, block))
      disturb_held_block(rig, &seed, block);
    else
      disturb_missing_block(rig, &seed, block);
  }
  for (slot_no slot = 0; slot < config.slots; slot++)
    rig->slots[slot].is_busy = false;
  evict_until_none(rig);
  assert_int_equal(rig->held, 0);
  rig_close(rig);
}

static void calls_may_come_in_any_order(void **state) {
  (void)state;
  at_each_size(check_any_order);
}

/* Nearly all blocks are dirty, and the oldest and newest fifths stay busy. */
static void check_search_is_short(struct policy_config config) {
  if (strcmp(config.admission, "all") != 0 || policy_info_named(config.name)->simulator_only)
    return;
  struct policy_rig *rig = rig_open(config);
  uint32_t fifth = config.capacity / 5;
  for (block_no block = 0; block < config.capacity; block++) {
    slot_no slot = rig_place(rig, block);
    rig->slots[slot].is_busy = block < fifth || block >= 4 * fifth;
    rig->slots[slot].is_dirty = block % 100;
    policy_adopt(rig->policy, slot);
    if (!rig->slots[slot].is_busy)
      policy_hit(rig->policy, slot, ACCESS_READ);
  }
  for (block_no block = config.capacity; block < RIG_BLOCKS; block++) {
    rig_access(rig, block, ACCESS_WRITE);
    rig->slots[rig->slot_of[block]].is_dirty = true;
    rig_access(rig, block, ACCESS_WRITE);
  }
  uint64_t each = rig->questions / (RIG_BLOCKS - config.capacity);
  if (each > 4 * BUSY_PATIENCE)
    fail_msg("%s looks at %u slots for each victim", config.name, (unsigned)each);
  rig_close(rig);
}

static void eviction_takes_constant_time(void **state) {
  (void)state;
  for_each_pairing(2000, check_search_is_short);
}

static uint64_t never_again(void *context, slot_no slot) {
  (void)context;
  (void)slot;
  return UINT64_MAX;
}

static void check_memory(struct policy_config config) {
  size_t stated = policy_memory(&config);
  config.disk_blocks = UINT64_C(1) << 50;
  assert_int_equal(policy_memory(&config), stated);
  struct policy *policy = policy_create(&config, &(struct policy_host){.next_use = never_again});
  assert_non_null(policy);
  assert_int_equal(policy_bytes_taken(policy), stated);
  policy_destroy(policy);
}

static void memory_is_stated_and_ignores_the_disk(void **state) {
  (void)state;
  for_each_pairing(10000, check_memory);
  struct policy_config large = rig_config("lru", 4000000000);
  assert_in_range(policy_memory(&large), large.slots, large.slots * UINT64_C(8) + 4096);
}

static void check_extreme_tunables(struct policy_config config) {
  if (config.admission[0])
    return;
#define X(field, parameter, value, least, most, help) config.tunables.field = (least);
  POLICY_TUNABLES(X)
#undef X
  check_any_order(config);
#define X(field, parameter, value, least, most, help) config.tunables.field = (most);
  POLICY_TUNABLES(X)
#undef X
  check_any_order(config);
}

static void tunables_work_at_their_limits(void **state) {
  (void)state;
  at_each_size(check_extreme_tunables);
}

static void unusable_names_are_refused(void **state) {
  (void)state;
  const struct policy_host device = {0};
  struct policy_config config = rig_config("lur", 4);
  assert_null(policy_info_named(config.name));
  assert_null(policy_create(&config, &device));
  config = rig_config("opt", 4);
  assert_null(policy_create(&config, &device));
  config = rig_config("lru", 4);
  strcpy(config.admission, "none");
  assert_null(policy_create(&config, &device));
}

int main(void) {
  const struct CMUnitTest tests[] = {
      cmocka_unit_test(none_beats_opt),
      cmocka_unit_test(a_moved_block_keeps_its_standing),
      cmocka_unit_test(calls_may_come_in_any_order),
      cmocka_unit_test(eviction_takes_constant_time),
      cmocka_unit_test(memory_is_stated_and_ignores_the_disk),
      cmocka_unit_test(tunables_work_at_their_limits),
      cmocka_unit_test(unusable_names_are_refused),
  };
  return cmocka_run_group_tests(tests, NULL, NULL);
}
