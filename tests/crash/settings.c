/* Each seed draws its own disks, options and habits. Leaving some kinds of request out altogether
 * reaches states that an even mix never does. */
#include <stdio.h>
#include <string.h>

#include "core/engine/private.h"
#include "tests/crash/world.h"

/* Seeds take the kinds in turn, so that a short run has them all. */
static enum kind kind_of(uint64_t seed) {
  uint64_t turn = seed % 31;
  if (turn == 5)
    return LONG_RING;
  if (turn == 6)
    return ROOMY;
  if (turn == 8 && seed / 31 % 4 == 0)
    return OLD_HUGE;
  return turn % 4 == 0 ? OLD : SMALL;
}

/* The simulation is linked with --wrap=layout_plan. */
bool engine_plan(struct layout *layout, uint64_t ssd_size, uint64_t slots,
                 bool tiny) __asm__("__real_layout_plan");
bool simulated_plan(struct layout *layout, uint64_t ssd_size, uint64_t slots,
                    bool tiny) __asm__("__wrap_layout_plan");

bool simulated_plan(struct layout *layout, uint64_t ssd_size, uint64_t slots, bool tiny) {
  *layout = world.reshaped;
  return (layout->version && layout->ssd_size == ssd_size) ||
         engine_plan(layout, ssd_size, slots, tiny);
}

/* Gives a small cache the journal of a large one, as the format allows. With a thin slice of the
 * table in each page, a lap has many pages. With a thick one, a commit has. Returns the size that
 * the SSD then needs. */
static uint64_t reshape(uint64_t ssd_size) {
  struct layout *layout = &world.reshaped;
  uint64_t slots = world.map_ram ? world.map_ram / RAM_FOR_A_SLOT : MOST_SLOTS;
  REQUIRE(engine_plan(layout, ssd_size, slots, true), "no cache fits the SSD");
  layout->table_entries = world.kind == LONG_RING ? PICK32(1, 1, 3, 152) : PICK32(8, 152, 152);
  layout->commit_pages = (uint32_t)divide_up(MOST_CHANGES_IN_A_TILE, page_most_changes(layout));
  uint64_t pages = divide_up(layout->slots, layout->table_entries) +
                   (uint64_t)UNMIRRORED_COMMITS * layout->commit_pages;
  if (world.kind == LONG_RING)
    pages = max_u64(pages, ANCHOR_REACH + 2 * MOST_COMMIT_PAGES + 1 + random_below(250));
  uint64_t growth = (max_u64(pages, layout->ring_pages) - layout->ring_pages) * PAGE_BYTES;
  layout->ring_pages += (uint32_t)(growth / PAGE_BYTES);
  layout->data_offset += growth;
  layout->ring_offset[1] += growth;
  layout->ssd_size += 2 * growth;
  uint8_t page[PAGE_BYTES] = {0};
  v2_layout_encode(layout, page);
  REQUIRE(v2_layout_decode(page, layout) && has_anchors(layout) == (world.kind == LONG_RING),
          "the reshaped layout is not what was meant");
  return layout->ssd_size;
}

/* A format blanks only the start of a long ring. */
static void leave_an_earlier_journal(void) {
  struct layout earlier = world.reshaped;
  earlier.id = virtual_random();
  uint64_t end = random_below(2 * (uint64_t)earlier.ring_pages);
  for (uint64_t sequence = 0; sequence < end; sequence++)
    for (int copy = 0; copy < JOURNAL_COPIES; copy++)
      page_finish(&earlier,
                  memset(world.ssd.image + page_offset(&earlier, copy, sequence), 0, PAGE_BYTES),
                  &(struct page_header){.sequence = sequence, .pages = 1, .changes = 1},
                  &(struct samples){0});
}

static uint64_t draw_ssd_size(void) {
  switch (world.kind) {
  case ROOMY:
    return 3584 * KIB;
  case OLD:
    return 2 * MIB + random_below(PICK(1, 64, 300)) * BLOCK;
  case OLD_HUGE:
    return 264 * MIB;
  default:
    /* Entries have block sums from about 300 pages on, and fill a tile from about 550. */
    return 192 * KIB + (PICK(52, 60, 100, 160, 320, 320, 560) + random_below(16)) * BLOCK;
  }
}

static void draw_disks(void) {
  bool is_small = world.kind == SMALL || world.kind == LONG_RING;
  uint64_t ssd_size = draw_ssd_size();
  uint64_t hdd_size = is_small              ? 2 * MIB + 96 * (uint64_t)BLOCK
                      : world.kind == ROOMY ? 5 * MIB
                                            : 3 * MIB;
  /* A map with fewer entries than the SSD has blocks makes entries long. */
  if (is_small && (ssd_size > 2 * MIB || one_in(2)))
    world.map_ram = PICK(16, 24, 40, 100, 200) * RAM_FOR_A_SLOT;
  if (one_in(3)) {
    ssd_size += SECTOR * random_below(8);
    hdd_size += SECTOR * random_below(BLOCK / SECTOR);
  }
  if (world.kind == LONG_RING || (world.kind == SMALL && one_in(3)))
    ssd_size = reshape(ssd_size);
  world.block_count = (uint32_t)divide_up(hdd_size, BLOCK);
  disk_init(&world.ssd, "ssd", ssd_size, world.kind == OLD_HUGE ? 0 : (uint8_t)PICK(0, 0xff, 0x5a));
  disk_init(&world.hdd, "hdd", hdd_size, 0);
  if (world.kind == LONG_RING && one_in(2))
    leave_an_earlier_journal();
  world.ssd.discards =
      world.kind == OLD_HUGE ? DISCARDS_IGNORED : (enum discards)random_below(KINDS_OF_DISCARDS);
  world.hdd.device.is_remote = one_in(5);
  world.ssd.device.is_preallocated = one_in(12);
  world.ssd.latency = PICK(50, 200, 200, 5000) * MILLISECOND / 1000;
  world.hdd.latency = PICK(200, 5000, 5000, 30000) * MILLISECOND / 1000;
  world.ssd.stall_one_in = PICK32(0, 20, 200);
  world.hdd.stall_one_in = PICK32(0, 20, 200);

  uint32_t pieces = (uint32_t)(hdd_size / SECTOR * PIECES_PER_SECTOR);
  for (struct stretch span = {0, 0}; span.end < pieces; span.first = span.end) {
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
  world.weights[SCATTER] =
      world.reshaped.commit_pages > 4 ? PICK32(2, 10, 30) : PICK32(0, 0, 2, 10);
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
  if (world.map_ram && world.ssd.device.size > MIB)
    world.long_one_in = PICK32(2, 2, 8);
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
  world.kind = kind_of(world.plan.seed);
  draw_disks();
  draw_habits();
  draw_live_options(&world.options);
  world.keeps_mode = one_in(3);
  world.has_partitions = one_in(2);
}
