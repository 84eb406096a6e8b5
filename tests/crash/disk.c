#include "tests/crash/disk.h"

#include <assert.h>
#include <errno.h>
#include <stdlib.h>
#include <string.h>

#include "core/base/util.h"
#include "tools/replay/virtual/virtual.h"

/* Values of undo.completed that no sync reaches. */
#define IN_FLIGHT UINT64_MAX
#define ORPHANED (UINT64_MAX - 1)

static const uint8_t zero_sector[SECTOR];

/* ---- The volatile cache ---- */

static void remember(struct disk *disk, uint64_t sector, bool durable) {
  if (disk->undo_count == disk->undo_room) {
    disk->undo_room = 2 * disk->undo_room + 1024;
    disk->undo = reallocarray(disk->undo, disk->undo_room, sizeof *disk->undo);
    assert(disk->undo);
  }
  struct undo *undo = &disk->undo[disk->undo_count++];
  undo->sector = (uint32_t)sector;
  undo->transfer = disk->transfers;
  undo->completed = IN_FLIGHT;
  undo->durable = durable;
  undo->was_unmapped = disk->unmapped[sector];
  memcpy(undo->content, disk->image + sector * SECTOR, SECTOR);
}

#define DISCARDED 0 /* an undo.transfer */

static void compact(struct disk *disk) {
  size_t kept = 0;
  for (size_t i = 0; i < disk->undo_count; i++)
    if (disk->undo[i].transfer != DISCARDED && kept++ != i)
      disk->undo[kept - 1] = disk->undo[i];
  disk->undo_count = kept;
}

/* A durable change also ends every earlier change to its sector. */
static void make_durable(struct disk *disk, uint64_t completed_before) {
  disk->pass++;
  for (size_t i = disk->undo_count; i-- > 0;) {
    struct undo *undo = &disk->undo[i];
    if (undo->completed < (undo->durable ? ORPHANED : completed_before))
      disk->visited[undo->sector] = disk->pass;
    if (disk->visited[undo->sector] == disk->pass)
      undo->transfer = DISCARDED;
  }
  compact(disk);
}

enum loss { ALL, NONE, SECTORS, PAGES, TRANSFERS, NEWEST, OLDEST, ONE_SECTOR, LOSSES };

static bool is_lost(const struct disk *disk, size_t index, enum loss loss, uint64_t chance) {
  const struct undo *undo = &disk->undo[index];
  uint64_t group = loss == SECTORS ? index : loss == PAGES ? undo->sector / 8 : undo->transfer;
  uint64_t hash = (group ^ chance) * UINT64_C(0x9e3779b97f4a7c15);
  hash = (hash ^ hash >> 32) * UINT64_C(0x9e3779b97f4a7c15);
  switch (loss) {
  case ALL:
    return true;
  case NONE:
    return false;
  case NEWEST:
    return index >= chance % disk->undo_count;
  case OLDEST:
    return index <= chance % disk->undo_count;
  case ONE_SECTOR:
    return index == chance % disk->undo_count;
  default:
    return hash >> 60 < (const uint64_t[]){1, 4, 8, 14}[chance % 4];
  }
}

/* Takes back some of the changes whose `completed` is in [from, to]. */
static void lose_some(struct disk *disk, uint64_t from, uint64_t to) {
  enum loss loss = (enum loss)random_below(LOSSES);
  uint64_t chance = virtual_random();
  if (disk->tears_at_next_cut) {
    loss = SECTORS;
    chance = chance / 4 * 4 + 2;
    disk->tears_at_next_cut = false;
  }
  disk->pass++;
  for (size_t i = disk->undo_count; i-- > 0;) {
    struct undo *undo = &disk->undo[i];
    if (disk->visited[undo->sector] == disk->pass)
      continue;
    if (undo->completed < from || undo->completed > to || !is_lost(disk, i, loss, chance)) {
      disk->visited[undo->sector] = disk->pass;
      continue;
    }
    memcpy(disk->image + (uint64_t)undo->sector * SECTOR, undo->content, SECTOR);
    disk->unmapped[undo->sector] = undo->was_unmapped;
    undo->transfer = DISCARDED;
    if (disk->hooks.trace)
      disk->hooks.trace(disk, "loses", (uint64_t)undo->sector * SECTOR, SECTOR);
  }
  compact(disk);
}

void disk_cut_power(struct disk *disk) {
  lose_some(disk, 0, IN_FLIGHT);
  disk->undo_count = disk->calls_in_flight = 0;
  disk->loss_unreported = disk->has_orphans = false;
}

void disk_kill_process(struct disk *disk) {
  lose_some(disk, IN_FLIGHT, IN_FLIGHT);
  for (struct undo *undo = disk->undo; undo < disk->undo + disk->undo_count; undo++)
    if (undo->completed == IN_FLIGHT) {
      undo->completed = disk->events;
      undo->durable = false;
    }
  disk->calls_in_flight = 0;
  disk->loss_unreported = false;
}

void disk_lose_cache(struct disk *disk) {
  for (size_t i = 0; i < disk->undo_count; i++)
    disk->loss_unreported |= disk->undo[i].completed != IN_FLIGHT;
  lose_some(disk, 0, ORPHANED);
}

void disk_each_unsynced(const struct disk *disk,
                        void (*visit)(uint64_t sector, const uint8_t *content)) {
  for (size_t i = 0; i < disk->undo_count; i++)
    visit(disk->undo[i].sector, disk->undo[i].content);
}

/* ---- The device ---- */

static bool powered(const struct disk *disk, enum disk_call call) {
  return !disk->hooks.powered || disk->hooks.powered(call);
}

static int fault(struct disk *disk, enum disk_call call) {
  return disk->hooks.fault ? disk->hooks.fault(disk, call) : 0;
}

static void trace(struct disk *disk, const char *what, uint64_t offset, uint64_t length) {
  assert(offset <= disk->device.size && length <= disk->device.size - offset);
  if (disk->hooks.trace)
    disk->hooks.trace(disk, what, offset, length);
}

static bool take_time(const struct disk *disk, enum disk_call call) {
  uint64_t longest = one_in(disk->stall_one_in) ? SECOND >> random_below(6) : disk->latency;
  virtual_sleep(1 + random_below(longest + 1));
  return powered(disk, call);
}

static bool begin_call(struct disk *disk, enum disk_call call) {
  disk->calls++;
  disk->calls_in_flight++;
  return take_time(disk, call);
}

/* Completes the call's changes, which are the transfers from `first` on. */
static bool end_call(struct disk *disk, enum disk_call call, uint32_t first) {
  uint32_t last = disk->transfers;
  bool on = powered(disk, call) && take_time(disk, call);
  disk->calls_in_flight--;
  disk->events++;
  for (size_t i = disk->undo_count; on && first <= last && i-- > 0;) {
    struct undo *undo = &disk->undo[i];
    if (undo->transfer < first)
      break;
    if (undo->transfer <= last)
      undo->completed = disk->events;
  }
  return on;
}

/* Stores `data`, or zeroes for NULL. With `partly`, only some sectors take it. */
static void store(struct disk *disk, const uint8_t *data, uint64_t offset, uint64_t length,
                  bool partly, bool durable) {
  uint64_t skip_one_in = partly ? 1 + random_below(3) : 0;
  disk->transfers++;
  for (uint64_t at = offset, size; at < offset + length; at += size) {
    size = min_u64(SECTOR - at % SECTOR, offset + length - at);
    if (one_in(skip_one_in))
      continue;
    remember(disk, at / SECTOR, durable);
    memcpy(disk->image + at, data ? data + (at - offset) : zero_sector, size);
    disk->unmapped[at / SECTOR] = false;
    if (disk->hooks.changed)
      disk->hooks.changed(disk, at / SECTOR);
  }
}

static void unmap(struct disk *disk, uint64_t offset, uint64_t length) {
  disk->transfers++;
  for (uint64_t sector = offset / SECTOR; sector < (offset + length) / SECTOR; sector++) {
    remember(disk, sector, false);
    disk->unmapped[sector] = true;
  }
}

/* Only a read can tell when a late discard took effect, so that is decided here. */
static void show_discards(struct disk *disk, const struct io *io) {
  bool *flags = disk->unmapped + io->offset / SECTOR;
  if (disk->is_steady || !memchr(flags, true, io->length / SECTOR) || one_in(2))
    return;
  bool is_late = disk->discards == DISCARDS_LATE;
  int fill = is_late || one_in(2) ? 0 : (int)random_below(256);
  trace(disk, "shows a discard within", io->offset, io->length);
  for (size_t at = 0; at < io->length; at += SECTOR) {
    if (!flags[at / SECTOR])
      continue;
    memset((uint8_t *)io->buffer + at, fill, SECTOR);
    if (is_late)
      memset(disk->image + io->offset + at, 0, SECTOR);
  }
}

static void disk_read(struct device *device, struct io *batch, size_t count) {
  struct disk *disk = (struct disk *)device;
  bool on = begin_call(disk, DISK_READ);
  for (struct io *io = batch; io < batch + count; io++) {
    trace(disk, "reads", io->offset, io->length);
    io->result = on ? fault(disk, DISK_READ) : -EIO;
    if (io->result) {
      memset(io->buffer, 0xee, io->length);
      continue;
    }
    memcpy(io->buffer, disk->image + io->offset, io->length);
    if (disk->discards >= DISCARDS_LATE)
      show_discards(disk, io);
    if (disk->hooks.has_read)
      disk->hooks.has_read(disk, io);
  }
  end_call(disk, DISK_READ, UINT32_MAX);
}

static void disk_write(struct device *device, struct io *batch, size_t count, bool durable) {
  struct disk *disk = (struct disk *)device;
  assert(!durable || device->is_remote);
  bool on = begin_call(disk, DISK_WRITE);
  uint32_t first = disk->transfers + 1;
  for (struct io *io = batch; on && io < batch + count; io++) {
    trace(disk, durable ? "writes durably" : "writes", io->offset, io->length);
    if (disk->hooks.writing)
      disk->hooks.writing(disk, io);
    io->result = fault(disk, DISK_WRITE);
    store(disk, io->buffer, io->offset, io->length, io->result, durable && !io->result);
  }
  if (!end_call(disk, DISK_WRITE, first))
    for (size_t i = 0; i < count; i++)
      batch[i].result = -EIO;
  else if (durable)
    make_durable(disk, 0);
}

/* What a failed sync covered is dropped, or stays for the next sync, or only seems to stay. */
static void fail_sync(struct disk *disk, uint64_t began) {
  if (one_in(2)) {
    lose_some(disk, 0, began - 1);
  } else if (one_in(2)) {
    for (struct undo *undo = disk->undo; undo < disk->undo + disk->undo_count; undo++)
      if (undo->completed < began) {
        undo->completed = ORPHANED;
        disk->has_orphans = true;
      }
  }
}

static int disk_sync(struct device *device) {
  struct disk *disk = (struct disk *)device;
  uint64_t began = ++disk->events;
  int result = -EIO;
  trace(disk, "begins a sync", 0, 0);
  if (begin_call(disk, DISK_SYNC)) {
    result = fault(disk, DISK_SYNC);
    if (result)
      fail_sync(disk, began);
    else if (disk->loss_unreported)
      result = -EIO;
    else
      make_durable(disk, began);
    disk->loss_unreported = false;
    trace(disk, result ? "fails a sync" : "has synced", 0, 0);
  }
  return end_call(disk, DISK_SYNC, UINT32_MAX) ? result : -EIO;
}

/* A remote disk does these durably. */
static int clear(struct disk *disk, uint64_t offset, uint64_t length, bool is_hint) {
  bool on = begin_call(disk, DISK_WRITE);
  uint32_t first = disk->transfers + 1;
  int result = 0;
  if (on) {
    trace(disk, is_hint ? "discards" : "zeroes", offset, length);
    result = fault(disk, is_hint ? DISK_DISCARD : DISK_WRITE);
    if (!is_hint || disk->discards == DISCARDS_ZERO)
      store(disk, NULL, offset, length, result || (is_hint && one_in(2)),
            disk->device.is_remote && !result);
    else if (disk->discards != DISCARDS_IGNORED)
      unmap(disk, offset, length);
  }
  if (!end_call(disk, DISK_WRITE, first))
    return -EIO;
  make_durable(disk, 0);
  return result;
}

static int disk_zero(struct device *device, uint64_t offset, uint64_t length, unsigned flags) {
  if (flags & ZERO_FAST && one_in(2))
    return -ENOTSUP;
  return clear((struct disk *)device, offset, length, false);
}

static int disk_discard(struct device *device, uint64_t offset, uint64_t length) {
  return clear((struct disk *)device, offset, length, true);
}

static bool is_zero(const struct disk *disk, uint64_t offset) {
  return !memcmp(disk->image + round_down(offset, SECTOR), zero_sector, SECTOR);
}

static uint64_t disk_extent(struct device *device, uint64_t offset, uint64_t length,
                            bool *is_hole) {
  struct disk *disk = (struct disk *)device;
  begin_call(disk, DISK_READ);
  trace(disk, "maps", offset, length);
  *is_hole = is_zero(disk, offset);
  uint64_t end = round_down(offset, SECTOR) + SECTOR;
  while (end < offset + length && is_zero(disk, end) == *is_hole)
    end += SECTOR;
  end_call(disk, DISK_READ, UINT32_MAX);
  return min_u64(end - offset, length);
}

static void disk_survey(struct device *device, struct survey *survey) {
  struct disk *disk = (struct disk *)device;
  if (disk->hooks.survey)
    disk->hooks.survey(survey);
}

static const struct device_ops disk_ops = {
    .read = disk_read,
    .write = disk_write,
    .sync = disk_sync,
    .zero = disk_zero,
    .discard = disk_discard,
    .extent = disk_extent,
    .survey = disk_survey,
};

void disk_init(struct disk *disk, const char *name, uint64_t size, uint8_t fill) {
  free(disk->image);
  free(disk->visited);
  free(disk->unmapped);
  *disk = (struct disk){
      .device = {.ops = &disk_ops, .name = name, .size = size},
      .image = fill ? malloc(size) : calloc(size, 1), /* a large blank one takes no RAM */
      .undo = disk->undo,
      .undo_room = disk->undo_room,
      .visited = calloc(divide_up(size, SECTOR), sizeof *disk->visited),
      .unmapped = calloc(divide_up(size, SECTOR), sizeof *disk->unmapped),
  };
  assert(disk->image && disk->visited && disk->unmapped);
  if (fill)
    memset(disk->image, fill, size);
}
