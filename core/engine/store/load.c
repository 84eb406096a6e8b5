/* Reads entries from the SSD, and verifies them.
 *
 * The mutex is released during the read, and meanwhile the entry may be moved and its space used
 * again. So a wrong checksum is damage only if the entry is still there. If not, its sectors are
 * looked up and read anew. */
#include "core/engine/store/private.h"

/* Reading the block sums is one more transfer, which must save at least this many pages. */
#define PAGES_WORTH_SKIPPING 3

struct round {
  struct store *store;
  struct workspace *workspace;
  uint32_t loads, landed_pages;
  size_t transfers;
};

static uint64_t address_of(const struct entry *entry, unsigned sector) {
  return entry->address + sector - entry->first;
}

static uint32_t pages_of(const struct entry *entry, unsigned first, unsigned end) {
  return (uint32_t)(address_of(entry, end - 1) / PAGE_SECTORS -
                    address_of(entry, first) / PAGE_SECTORS + 1);
}

static uint64_t offset_of(const struct store *store, const struct entry *entry, unsigned sector) {
  return data_page_offset(store, address_of(entry, sector) / PAGE_SECTORS);
}

static uint64_t sums_offset(const struct store *store, const struct entry *entry) {
  return data_page_offset(store, entry->address / PAGE_SECTORS - entry->sums_distance);
}

/* `data` is that of the sector `first`. */
static void deliver(const struct part *part, sector_mask sectors, const uint8_t *data,
                    unsigned first) {
  FOR_EACH_RUN (run, sectors) {
    const uint8_t *from = data + (size_t)(sectors_first(run) - first) * SECTOR_BYTES;
    uint8_t *to = part_data(part, sectors_first(run));
    if (from != to)
      memcpy(to, from, (size_t)sectors_count(run) * SECTOR_BYTES);
  }
}

static uint8_t *land(struct round *round, uint32_t pages) {
  round->landed_pages += pages;
  return round->workspace->landing + (size_t)(round->landed_pages - pages) * PAGE_BYTES;
}

/* False if the round is full. Only whole blocks that are all asked for go straight to the part, so
 * that no read touches sectors that another entry, or the HDD, has to supply. */
static bool add_load(struct round *round, struct part *part, const struct entry *entry,
                     sector_mask asked) {
  struct workspace *workspace = round->workspace;
  if (round->loads == workspace->most || round->landed_pages + TILE_BLOCKS + 1 > LANDING_PAGES)
    return false;
  sector_mask read = entry_run(entry), blocks = sectors_whole_blocks(asked) & read;
  bool uses_sums = entry->sums_distance &&
                   sectors_span_blocks(blocks) + PAGES_WORTH_SKIPPING <= sectors_count_blocks(read);
  if (uses_sums)
    read = sectors_between(sectors_first(blocks), sectors_end(blocks));
  struct load *load = &workspace->loads[round->loads++];
  *load = (struct load){.entry = *entry,
                        .part = part,
                        .asked = asked,
                        .first = (uint8_t)sectors_first(read),
                        .end = (uint8_t)sectors_end(read)};
  if (uses_sums) {
    load->sums = land(round, 1);
    batch_add(workspace->batch, &round->transfers, load->sums, sums_offset(round->store, entry),
              PAGE_BYTES);
  }
  uint32_t pages = pages_of(entry, load->first, load->end);
  uint8_t *buffer =
      sectors_whole_blocks(read) == asked ? part_data(part, load->first) : land(round, pages);
  load->at = buffer + address_of(entry, load->first) % PAGE_SECTORS * SECTOR_BYTES;
  batch_add(workspace->batch, &round->transfers, buffer,
            offset_of(round->store, entry, load->first), pages * PAGE_BYTES);
  return true;
}

/* Returns whether there is nothing more to load for the part, if this round goes well. */
static bool plan_part(struct round *round, struct part *part, enum load_kind kind) {
  struct store *store = round->store;
  sector_mask left = part->wanted & ~(part->loaded | part->lost | part->spoiled);
  struct overlaps found;
  map_find(store->map, part->tile, left, &found);
  /* In the order of their sectors, neighbours on the SSD become one transfer. */
  map_sort(store->map, &found);
  for (const slot_no *slot = found.slots; slot < found.slots + found.count; slot++) {
    if (kind == LOAD_CLEANING && !(map_marks(store->map, *slot) & MARK_CLEANING)) /* Rule 2 */
      continue;
    struct entry entry = map_entry(store->map, *slot);
    sector_mask asked = entry_sectors(&entry) & left;
    const uint8_t *in_ram = packing_find(store, &entry);
    if (in_ram) {
      deliver(part, asked, in_ram, entry.first);
      part->loaded |= asked;
    } else if (!add_load(round, part, &entry, asked)) {
      return false;
    }
  }
  return true;
}

/* The sectors that were read and are right. Needs no mutex. */
static sector_mask verify(const struct store *store, const struct load *load) {
  const struct entry *entry = &load->entry;
  block_sums sums;
  sector_mask read = sectors_between(load->first, load->end), good = 0;
  if (!load->sums)
    return entry_checksum(entry, store->layout->id, load->at, sums) == entry->checksum ? read : 0;
  if (!sums_get(load->sums, entry, sums))
    return 0;
  FOR_EACH_PIECE (block, read, BLOCK_BYTES) {
    unsigned first = sectors_first(block);
    if (data_sum(store->layout->id, entry->tile * TILE_SECTORS + first,
                 load->at + (size_t)(first - load->first) * SECTOR_BYTES,
                 sectors_count(block)) == sums[first / BLOCK_SECTORS])
      good |= block;
  }
  return good;
}

/* A second try for one entry alone, so that a bad sector does not take its neighbours in a transfer
 * with it. The entry's checksum decides without the block sums, and where that fails they save the
 * blocks that are whole. Needs no mutex. */
static int salvage(const struct store *store, struct load *load, uint8_t *buffer) {
  const struct entry *entry = &load->entry;
  uint32_t pages = pages_of(entry, entry->first, entry->last + 1u);
  uint64_t offset = offset_of(store, entry, entry->first);
  load->first = entry->first;
  load->end = entry->last + 1;
  load->at = buffer + entry->address % PAGE_SECTORS * SECTOR_BYTES;
  load->sums = NULL;
  int result = device_read(store->ssd, buffer, pages * PAGE_BYTES, offset);
  load->good = result ? 0 : verify(store, load);
  if (!load->good && entry->sums_distance) {
    for (size_t at = 0; result && at < (size_t)pages * PAGE_BYTES; at += PAGE_BYTES)
      if (device_read(store->ssd, buffer + at, PAGE_BYTES, offset + at))
        memset(buffer + at, 0, PAGE_BYTES);
    load->sums = buffer + (size_t)pages * PAGE_BYTES;
    int sums_result = device_read(store->ssd, load->sums, PAGE_BYTES, sums_offset(store, entry));
    load->good = sums_result ? 0 : verify(store, load);
    result = result ? result : sums_result;
  }
  load->unreadable = result;
  deliver(load->part, load->asked & load->good, load->at, load->first);
  return load->asked & ~load->good ? result : 0;
}

static int run_round(struct round *round, enum load_kind kind) {
  struct store *store = round->store;
  struct workspace *workspace = round->workspace;
  struct load *end = workspace->loads + round->loads;
  store->common->counters.ssd_read_bytes += batch_bytes(workspace->batch, round->transfers);
  unlock(store->common);
  bool failed = device_read_batch(store->ssd, workspace->batch, round->transfers);
  for (struct load *load = workspace->loads; load < end && !failed; load++) {
    load->good = verify(store, load);
    deliver(load->part, load->asked & load->good, load->at, load->first);
  }
  int last_failure = 0;
  for (struct load *load = workspace->loads; load < end; load++) {
    bool may_do_better = failed || load->entry.sums_distance;
    int result =
        load->asked & ~load->good && may_do_better ? salvage(store, load, workspace->landing) : 0;
    last_failure = result ? result : last_failure;
  }
  lock(store->common);
  store->common->counters.ssd_errors += failed;
  for (const struct load *load = workspace->loads; load < end; load++)
    health_judge_load(store, load, kind == LOAD_QUIETLY);
  return last_failure;
}

int store_load(struct store *store, struct workspace *workspace, struct part *parts, uint32_t count,
               enum load_kind kind) {
  assert_locked(store->common);
  for (struct part *part = parts; part < parts + count; part++)
    part->loaded = part->lost = part->spoiled = 0;
  int last_failure = 0;
  for (struct part *next = parts; next < parts + count;) {
    struct round round = {.store = store, .workspace = workspace};
    while (next < parts + count && plan_part(&round, next, kind))
      next++;
    int result = round.loads ? run_round(&round, kind) : 0;
    last_failure = result ? result : last_failure;
    for (const struct load *load = workspace->loads; load < workspace->loads + round.loads; load++)
      if (load->asked & ~(load->part->loaded | load->part->lost | load->part->spoiled) &&
          load->part < next)
        next = load->part; /* Rule 14 */
  }
  return last_failure;
}
