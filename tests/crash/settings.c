/* Each seed draws its own disks, options and habits. Leaving some kinds of request out altogether
 * reaches states that an even mix never does. */
#include <stdio.h>
#include <string.h>

#include "tests/crash/world.h"

#define PICK(...)                                                                                  \
  ((const uint64_t[]){__VA_ARGS__}[random_below(COUNT_OF(((const uint64_t[]){__VA_ARGS__})))])
#define PICK32(...) ((uint32_t)PICK(__VA_ARGS__))

static void draw_disks(void) {
  world.is_roomy = one_in(32) && !world.plan.brief;
  /* The small ones fill quickly. The large ones spread their table over several journal pages. */
  uint64_t pages = PICK(52, 60, 100, 160, 200, 320) + random_below(16);
  uint64_t ssd_size = 192 * KIB + pages * BLOCK, hdd_size = 2 * MIB + 96 * (uint64_t)BLOCK;
  /* A map with fewer entries than the SSD has blocks makes entries long. */
  world.map_ram = one_in(2) || world.is_roomy ? 0 : PICK(16, 24, 40, 100, 200) * 40;
  if (world.is_roomy) {
    ssd_size = 3584 * KIB;
    hdd_size = 5 * MIB;
  }
  if (one_in(3)) {
    ssd_size += SECTOR * random_below(8);
    hdd_size += SECTOR * random_below(BLOCK / SECTOR);
  }
  world.block_count = (uint32_t)divide_up(hdd_size, BLOCK);
  disk_init(&world.ssd, "ssd", ssd_size);
  disk_init(&world.hdd, "hdd", hdd_size);
  world.hdd.device.is_remote = one_in(5);
  world.ssd.latency = PICK(50, 200, 200, 5000) * MILLISECOND / 1000;
  world.hdd.latency = PICK(200, 5000, 5000, 30000) * MILLISECOND / 1000;
  world.ssd.stall_one_in = PICK32(0, 20, 200);
  world.hdd.stall_one_in = PICK32(0, 20, 200);

  memset(world.ssd.image, (int)PICK(0, 0xff, 0x5a), ssd_size);
  uint32_t pieces = (uint32_t)(hdd_size / SECTOR * PIECES_PER_SECTOR);
  for (struct span span = {0, 0}; span.end < pieces; span.first = span.end) {
    span.end = (uint32_t)min_u64(pieces, span.first + (1 + random_below(400)) * PIECES_PER_SECTOR);
    pattern_fill(world.hdd.image + piece_offset(span.first), span, one_in(5) ? 0 : FIRST_STAMP);
  }
}

static void draw_habits(void) {
  for (struct window *window = world.windows; window < world.windows + WINDOWS; window++) {
    window->count = (uint32_t)min_u64(PICK(2, 8, 24, 60, 200), world.block_count / 2);
    uint32_t last = world.block_count - window->count;
    window->first = one_in(6) ? PICK32(0, last) : (uint32_t)random_below(last);
  }
  world.weights[READ] = PICK32(5, 30, 60);
  world.weights[WRITE] = PICK32(10, 40, 80);
  world.weights[ZERO] = PICK32(0, 2, 10);
  world.weights[TRIM] = PICK32(0, 0, 2, 8);
  world.weights[WARM] = PICK32(0, 2, 8);
  world.weights[MAP] = PICK32(0, 0, 4);
  world.weights[FLUSH] = PICK32(1, 8, 25);
  world.weights[DRAIN] = PICK32(0, 1, 4);
  world.weights[CONFIGURE] = PICK32(0, 1, 6);
  world.weights[PAUSE] = PICK32(0, 2, 10);
  world.unaligned_one_in = PICK32(0, 2, 5);
  world.long_one_in = PICK32(0, 8, 30);
  world.fua_one_in = PICK32(0, 3, 12);
  world.same_block_one_in = PICK32(2, 4, 16);
  world.fault_one_in = world.plan.brief ? 0 : PICK32(0, 0, 2, 5);
  world.damage_one_in = world.plan.brief ? 0 : PICK32(0, 0, 2, 6);
}

static const char *draw_policy(void) {
  size_t count = 0;
  while (policy_info_at(count))
    count++;
  const struct policy_info *info = policy_info_at(random_below(count));
  if (info->simulator_only || one_in(3))
    return "lru"; /* admits everything, and so works the engine hardest */
  return policy_info_named("auto") && one_in(6) ? "auto" : info->name;
}

static const char *draw_admission(void) {
  size_t count = 0;
  while (policy_admission_at(count))
    count++;
  return one_in(5) ? policy_admission_at(random_below(count)) : "default";
}

void draw_live_options(struct options *options) {
  if (!world.keeps_mode && one_in(2))
    options->mode =
        (enum mode)PICK(MODE_WRITEBACK, MODE_WRITEBACK, MODE_WRITEBACK, MODE_WRITEBACK,
                        MODE_WRITETHROUGH, MODE_WRITETHROUGH, MODE_WRITEAROUND, MODE_PASSTHROUGH);
  snprintf(options->policy, sizeof options->policy, "%s", draw_policy());
  snprintf(options->admission, sizeof options->admission, "%s", draw_admission());
  options->favor = (enum favor)PICK(FAVOR_SPEED, FAVOR_BALANCE, FAVOR_ENDURANCE);
  options->ram = PICK(0, 0, 0, 16, 64) * BLOCK;
  options->dirty_high = PICK(0, 10, 30, 70, 100, 100);
  options->dirty_low = random_below(options->dirty_high + 1);
  options->idle_delay = PICK(0, 0, 20, 300, 5000) * MILLISECOND;
  options->hdd_sleep = PICK(0, 1, 300) * SECOND;
  options->sequential = PICK(0, 0, SIZE_AUTO, 4 * (uint64_t)BLOCK, 128 * KIB);
  options->read_around = PICK(0, 0, SIZE_AUTO, 16 * KIB, 64 * KIB);
  TRACE("draws mode=%s policy=%s admission=%s ram=%s dirty=%d..%d idle-delay=%dms",
        (const char *[]){"writeback", "writethrough", "writearound", "passthrough"}[options->mode],
        options->policy, options->admission, size_text(options->ram).text, (int)options->dirty_low,
        (int)options->dirty_high, (int)(options->idle_delay / MILLISECOND));
}

void draw_fixed_options(struct options *options) {
  options->flushers = PICK(1, 1, 2, 3);
  options->buffers = PICK(4, 4, 6);
}

void draw_world(void) {
  static struct options defaults;
  if (!defaults.buffers)
    options_init(&defaults);
  world.options = defaults;
  draw_disks();
  draw_habits();
  draw_live_options(&world.options);
  world.keeps_mode = one_in(3);
}
