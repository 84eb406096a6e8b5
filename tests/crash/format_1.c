/* Writes a cache of format 1, as a server of that format would have left it, and tells the model.
 * It follows the format's description, and shares no code with the engine's reader.
 *
 * The cache's past goes straight into the disks' images. Only its last commit goes through the
 * SSD's volatile cache, so that the end of the life can tear it. */
#include <assert.h>
#include <inttypes.h>
#include <stdalign.h>
#include <stdlib.h>

#include "core/engine/volume/volume.h"
#include "core/ondisk/bytes.h"
#include "tests/crash/world.h"

#define RECORDS_IN_A_PAGE 152
#define CHANGES_IN_A_PAGE 115
#define MOST_CHANGES (4 * CHANGES_IN_A_PAGE)
#define NOWHERE UINT32_MAX

struct record {
  uint32_t block, checksum;
  uint16_t valid;
  enum state state;
  uint64_t changed_in; /* the number of a commit */
};

static struct old_cache {
  uint64_t id;
  uint32_t block_size, slots, spare_slots, commit_pages, table_pages, ring_pages;
  uint64_t data_offset, ring_offset[2];
  uint32_t blocks, unit_bytes, units; /* whole blocks of the HDD, and the parts of each */

  struct record *records;
  uint32_t slot_of[MOST_BLOCKS];
  uint64_t block_changed_in[MOST_BLOCKS];
  uint32_t cached, most_cached;
  uint32_t dirty_one_in, partial_one_in;
  struct samples samples;

  uint64_t commit, epoch, sequence, mirrored;
  struct {
    uint32_t slot;
    enum state previous;
  } changes[MOST_CHANGES];
  uint32_t change_count;
  bool is_volatile, may_write_hdd;
} old;

static void put_on_ssd(void *data, uint32_t length, uint64_t offset) {
  if (old.is_volatile)
    device_write(&world.ssd.device, data, length, offset);
  else
    memcpy(world.ssd.image + offset, data, length);
}

/* ---- Layout ---- */

static bool fits(uint32_t slots) {
  old.slots = slots;
  old.spare_slots = (uint32_t)clamp_u64(slots / 32, min_u64(slots / 4, 2 * MIB / old.block_size),
                                        64 * MIB / old.block_size);
  old.commit_pages = (uint32_t)clamp_u64(old.spare_slots / 32, 16, 64);
  old.table_pages = (uint32_t)divide_up(slots, RECORDS_IN_A_PAGE);
  old.ring_pages = old.table_pages + 4 * old.commit_pages;
  uint64_t ring_bytes = (uint64_t)old.ring_pages * PAGE_BYTES;
  old.ring_offset[0] = PAGE_BYTES;
  old.data_offset = round_up(PAGE_BYTES + ring_bytes, old.block_size);
  old.ring_offset[1] = old.data_offset + (uint64_t)slots * old.block_size;
  return old.ring_offset[1] + ring_bytes + PAGE_BYTES <= world.ssd.device.size;
}

static void write_empty_cache(void) {
  uint64_t size = world.ssd.device.size;
  for (uint32_t slots = (uint32_t)(size / old.block_size); !fits(slots);)
    slots--;
  uint8_t page[PAGE_BYTES] = "nbdkit-hybrid\n";
  put_u32(page + 16, 1);
  put_u64(page + 24, old.id);
  put_u64(page + 32, size);
  put_u32(page + 40, old.block_size);
  put_u32(page + 44, old.slots);
  put_u32(page + 48, old.spare_slots);
  put_u32(page + 52, old.commit_pages);
  put_u64(page + 4088, checksum_of(page, 4088, old.id));
  put_on_ssd(page, PAGE_BYTES, 0);
  put_on_ssd(page, PAGE_BYTES, round_down(size, PAGE_BYTES) - PAGE_BYTES);
  for (int copy = 0; copy < 2; copy++)
    memset(world.ssd.image + old.ring_offset[copy], 0, (size_t)old.ring_pages * PAGE_BYTES);
}

/* ---- The journal ---- */

static void read_hdd_at_once(struct device *device, struct io *batch, size_t count) {
  (void)device;
  for (struct io *io = batch; io < batch + count; io++)
    memcpy(io->buffer, world.hdd.image + io->offset, io->length);
}

/* Both formats sample the HDD alike. */
static void take_samples(void) {
  static alignas(PAGE_BYTES) uint8_t buffer[LONG_REGION_BYTES];
  struct device hdd = {.ops = &(struct device_ops){.read = read_hdd_at_once},
                       .size = world.hdd.device.size};
  samples_take(&hdd, buffer, &(struct samples){0}, &old.samples, NULL);
}

static void put_record(uint8_t *at, const struct record *record, enum state previous) {
  put_u64(at, record->block | (uint64_t)record->valid << 40 | (uint64_t)record->state << 56 |
                  (uint64_t)previous << 58);
  put_u32(at + 8, record->checksum);
}

static uint64_t place_of(int copy, uint64_t sequence) {
  return old.ring_offset[copy] + sequence % old.ring_pages * PAGE_BYTES;
}

static void write_page(uint32_t index, uint32_t pages) {
  uint8_t page[PAGE_BYTES] = {0};
  uint32_t first = index * CHANGES_IN_A_PAGE;
  size_t changes = min_u64(old.change_count - first, CHANGES_IN_A_PAGE);
  put_u64(page + 8, old.sequence);
  put_u64(page + 16, old.epoch);
  put_u16(page + 24, (uint16_t)index);
  put_u16(page + 26, (uint16_t)pages);
  put_u16(page + 28, (uint16_t)changes);
  put_u16(page + 30, (uint16_t)old.samples.count);
  put_u64(page + 32, old.samples.hdd_size);
  for (size_t i = 0; i < old.samples.count; i++) {
    put_u64(page + 48 + 12 * i, old.samples.regions[i].offset | old.samples.regions[i].is_long);
    put_u32(page + 56 + 12 * i, old.samples.regions[i].hash);
  }
  uint64_t slot = old.sequence % old.table_pages * RECORDS_IN_A_PAGE;
  for (size_t i = 0; i < RECORDS_IN_A_PAGE && slot + i < old.slots; i++)
    if (old.records[slot + i].state != STATE_EMPTY)
      put_record(page + 432 + 12 * i, &old.records[slot + i], STATE_EMPTY);
  for (size_t i = 0; i < changes; i++) {
    slot = old.changes[first + i].slot;
    put_record(page + 2256 + 16 * i, &old.records[slot], old.changes[first + i].previous);
    put_u32(page + 2268 + 16 * i, (uint32_t)slot);
  }
  put_u64(page, checksum_of(page + 8, PAGE_BYTES - 8, old.id));
  put_on_ssd(page, PAGE_BYTES, place_of(0, old.sequence++));
}

static void commit(void) {
  uint32_t pages = (uint32_t)max_u64(1, divide_up(old.change_count, CHANGES_IN_A_PAGE));
  for (uint32_t index = 0; index < pages; index++)
    write_page(index, pages);
  old.change_count = 0;
  old.commit++;
  if (!old.is_volatile)
    model_flushed(model_tick());
}

static void mirror(void) {
  for (; old.mirrored < old.sequence; old.mirrored++)
    put_on_ssd(world.ssd.image + place_of(0, old.mirrored), PAGE_BYTES, place_of(1, old.mirrored));
}

/* ---- Blocks. A commit changes each at most once. ---- */

static void set_state(uint32_t slot, enum state state) {
  struct record *record = &old.records[slot];
  old.changes[old.change_count].slot = slot;
  old.changes[old.change_count++].previous = record->state;
  old.cached += (state != STATE_EMPTY) - (record->state != STATE_EMPTY);
  record->state = state;
  record->changed_in = old.block_changed_in[record->block] = old.commit;
  old.slot_of[record->block] = state == STATE_EMPTY ? NOWHERE : slot;
}

static uint32_t find_free_slot(void) {
  uint32_t first = (uint32_t)random_below(old.slots);
  for (uint32_t i = 0; i < old.slots; i++) {
    const struct record *record = &old.records[(first + i) % old.slots];
    if (record->state == STATE_EMPTY && record->changed_in != old.commit)
      return (first + i) % old.slots;
  }
  return NOWHERE;
}

static uint64_t slot_offset(uint32_t slot) {
  return old.data_offset + (uint64_t)slot * old.block_size;
}

static void copy_units(uint8_t *to, const uint8_t *from, uint32_t units) {
  for (size_t unit = 0; unit < old.units; unit++)
    if (units >> unit & 1)
      memcpy(to + unit * old.unit_bytes, from + unit * old.unit_bytes, old.unit_bytes);
}

static uint8_t *on_hdd(uint32_t block) {
  return world.hdd.image + (uint64_t)block * old.block_size;
}

/* Only the pages from the first valid unit to the last are written and summed. */
static void install(uint32_t slot, struct record record, uint8_t *data) {
  uint32_t start =
      (uint32_t)round_down((uint64_t)__builtin_ctz(record.valid) * old.unit_bytes, PAGE_BYTES);
  uint32_t end =
      (uint32_t)round_up((uint64_t)(32 - __builtin_clz(record.valid)) * old.unit_bytes, PAGE_BYTES);
  put_on_ssd(data + start, end - start, slot_offset(slot) + start);
  uint32_t place = (uint32_t)((record.block ^ old.id) * UINT64_C(0x9e3779b97f4a7c15) >> 32);
  old.records[slot] =
      (struct record){.block = record.block,
                      .checksum = (uint32_t)checksum_of(data + start, end - start, 0) ^ place,
                      .valid = record.valid};
  set_state(slot, record.state);
}

/* A client's write if `is_dirty`, and otherwise a read. Either merges with what is cached. */
static void bring_in(uint32_t block, bool is_dirty) {
  static uint8_t data[64 * KIB];
  uint32_t slot = find_free_slot(), earlier = old.slot_of[block];
  if (slot == NOWHERE)
    return;
  uint32_t first = 0, count = old.units;
  if (one_in(old.partial_one_in)) {
    first = (uint32_t)random_below(old.units);
    count = 1 + (uint32_t)random_below(one_in(2) ? 1 : old.units - first);
  }
  struct record record = {.block = block,
                          .valid = (uint16_t)(((1u << count) - 1) << first),
                          .state = is_dirty ? STATE_DIRTY : STATE_CLEAN};
  memset(data, 0xbd, old.block_size);
  copy_units(data, on_hdd(block), record.valid);
  if (earlier != NOWHERE) {
    copy_units(data, world.ssd.image + slot_offset(earlier), old.records[earlier].valid);
    record.valid |= old.records[earlier].valid;
    record.state = old.records[earlier].state == STATE_DIRTY ? STATE_DIRTY : record.state;
    set_state(earlier, STATE_EMPTY);
  }
  if (is_dirty) {
    uint32_t pieces = old.unit_bytes / SECTOR * PIECES_PER_SECTOR;
    struct stretch span = {(block * old.units + first) * pieces,
                           (block * old.units + first + count) * pieces};
    stamp began = model_begin_change(span, CHANGE_WRITE);
    pattern_fill(data + (size_t)first * old.unit_bytes, span, began);
    model_end_change(span, began, DONE);
  }
  if (record.state == STATE_DIRTY)
    memset(world.may_be_dirty + (size_t)block * (old.block_size / BLOCK), true,
           old.block_size / BLOCK);
  install(slot, record, data);
}

static void clean_or_evict(uint32_t block) {
  uint32_t slot = old.slot_of[block];
  if (old.records[slot].state == STATE_CLEAN) {
    set_state(slot, STATE_EMPTY);
  } else if (old.may_write_hdd) {
    copy_units(on_hdd(block), world.ssd.image + slot_offset(slot), old.records[slot].valid);
    set_state(slot, STATE_CLEAN);
  }
}

static uint32_t draw_block(void) {
  const struct window *window = &world.windows[random_below(WINDOWS)];
  uint64_t near = (window->first + random_below(window->count)) * BLOCK / old.block_size;
  return (uint32_t)(one_in(2) && near < old.blocks ? near : random_below(old.blocks));
}

static void serve(uint64_t requests, bool only_admits) {
  for (; requests && old.change_count + 2 <= MOST_CHANGES; requests--) {
    uint32_t block = draw_block();
    bool is_cached = old.slot_of[block] != NOWHERE;
    if (old.block_changed_in[block] == old.commit || (is_cached && only_admits))
      continue;
    if (is_cached && one_in(3))
      clean_or_evict(block);
    else if (is_cached || old.cached < old.most_cached)
      bring_in(block, one_in(old.dirty_one_in));
  }
}

/* ---- The server's life ---- */

static void draw_cache(void) {
  free(old.records);
  old = (struct old_cache){.id = virtual_random(), .commit = 1};
  old.block_size = world.kind == OLD_HUGE ? BLOCK : BLOCK << PICK(0, 0, 1, 2, 3, 4);
  old.blocks = (uint32_t)(world.hdd.device.size / old.block_size);
  old.unit_bytes = (uint32_t)max_u64(SECTOR, old.block_size / 16);
  old.units = old.block_size / old.unit_bytes;
  write_empty_cache();
  old.records = calloc(old.slots, sizeof *old.records);
  assert(old.records);
  memset(old.slot_of, 0xff, sizeof old.slot_of);
  uint32_t capacity = (uint32_t)min_u64(old.slots - old.spare_slots, old.blocks * 3 / 4);
  old.most_cached = one_in(2) ? capacity : (uint32_t)random_below(capacity);
  old.dirty_one_in = PICK32(0, 1, 2, 2, 8);
  old.partial_one_in = PICK32(0, 1, 2, 8);
}

static void live_the_past(void) {
  uint64_t commits = random_below(world.kind == OLD_HUGE ? 1200 : PICK(3, 60, 200));
  old.may_write_hdd = true;
  take_samples();
  commit();
  mirror();
  for (uint64_t left = commits; left; left--) {
    old.epoch += one_in(20);
    serve(random_below(left < 30 ? 12 : 2), false);
    commit();
    mirror();
  }
  old.may_write_hdd = false;
  take_samples();
  do {
    serve(200, true);
    commit();
    mirror();
  } while (old.cached < old.most_cached);
}

/* The blocks of a commit that may be torn are left out. */
static void expect_warmth(uint64_t first_unsure_commit) {
  for (uint32_t block = 0; block < old.blocks; block++) {
    if (old.slot_of[block] == NOWHERE || old.block_changed_in[block] >= first_unsure_commit)
      continue;
    const struct record *record = &old.records[old.slot_of[block]];
    for (uint32_t at = 0; at < old.block_size; at += SECTOR)
      if (record->valid >> at / old.unit_bytes & 1)
        warmth_expect(((uint64_t)block * old.block_size + at) / SECTOR,
                      record->state == STATE_DIRTY);
  }
}

void build_format_1(void) {
  draw_cache();
  live_the_past();
  enum {
    STOPS,
    IS_FLUSHED,
    IS_MIRRORING,
    IS_COMMITTING
  } end = PICK32(STOPS, STOPS, IS_FLUSHED, IS_MIRRORING, IS_COMMITTING, IS_COMMITTING);
  for (uint64_t left = random_below(4); left; left--) {
    serve(random_below(PICK(4, 40, 400)), false);
    commit();
  }
  uint64_t first_unsure_commit = old.commit;
  old.is_volatile = end == IS_MIRRORING || end == IS_COMMITTING;
  if (end == IS_COMMITTING)
    serve(1 + random_below(PICK(4, 40, 400)), false);
  if (end == IS_COMMITTING || end == STOPS)
    commit();
  if (end == IS_MIRRORING || end == STOPS)
    mirror();
  TRACE("leaves format 1 with %" PRIu32 " of %" PRIu32 " blocks of %" PRIu32 " at page %" PRIu64
        ", and %s",
        old.cached, old.slots, old.block_size, old.sequence,
        (const char *[]){"stops", "is flushed", "is mirroring", "is committing"}[end]);
  expect_warmth(first_unsure_commit);
  world.hdd_is_complete = !old.dirty_one_in;
  if (world.plan.brief)
    return;
  if (end == STOPS && !one_in(4))
    damage_one_metadata_copy();
  else if (one_in(2))
    damage_one_superblock();
}
