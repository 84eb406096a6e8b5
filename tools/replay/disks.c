#include "tools/replay/disks.h"

#include <errno.h>
#include <inttypes.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>
#include <unistd.h>

#include "core/base/util.h"
#include "tools/replay/flash.h"
#include "tools/replay/machine.h"
#include "tools/replay/virtual/virtual.h"

#define COMMANDS_AT_ONCE 64
#define SSD_LATENCY (MILLISECOND / 10)

struct account account;

struct hdd {
  struct device device;
  struct drive drive;
};

struct ssd {
  struct device device;
  struct flash flash;
  uint8_t *data;
};

/* ---- The account ---- */

static double seconds_now(void) {
  return (double)clock_now() / SECOND;
}

/* The last cause also takes the threads for which there is no room. */
static struct cause *current_cause(void) {
  struct cause *cause = account.causes;
  while (*cause->thread && strcmp(cause->thread, virtual_name()) != 0 &&
         cause < account.causes + MOST_CAUSES - 1)
    cause++;
  if (!*cause->thread)
    snprintf(cause->thread, sizeof cause->thread, "%s", virtual_name());
  return cause;
}

static void add(struct tally *tally, uint64_t bytes, double seconds) {
  tally->count++;
  tally->bytes += bytes;
  tally->seconds += seconds;
}

static void log_operation(double time, const char *thread, const char *what, uint64_t offset,
                          uint64_t length, double cost) {
  if (account.log)
    fprintf(account.log, "%.6f %s %s %" PRIu64 " %" PRIu64 " %.3f\n", time, thread, what, offset,
            length, cost);
}

/* ---- What both disks do alike ---- */

static void check_range(const struct device *device, uint64_t offset, uint64_t length) {
  if (offset > device->size || length > device->size - offset)
    die("the engine went past the end of %s: %" PRIu64 " bytes at %" PRIu64, device->name, length,
        offset);
}

static uint64_t all_is_data(struct device *device, uint64_t offset, uint64_t length,
                            bool *is_hole) {
  check_range(device, offset, length);
  *is_hole = false;
  return length;
}

static int write_zeroes(struct device *device, uint64_t offset, uint64_t length, unsigned flags) {
  static uint8_t zeroes[MIB];
  if (flags & ZERO_FAST)
    return -ENOTSUP;
  for (uint64_t done = 0; done < length; done += MIB)
    device_write(device, zeroes, (uint32_t)min_u64(MIB, length - done), offset + done);
  return 0;
}

/* ---- The HDD ---- */

static void note_charge(const struct drive_command *command, double positioning, double transfer) {
  struct cause *cause = command->tag;
  bool is_write = command->verb == DRIVE_WRITE;
  double seconds = positioning + transfer;
  add(is_write ? &cause->hdd_writes : &cause->hdd_reads, command->length, seconds);
  add(is_write ? &account.total.hdd_writes : &account.total.hdd_reads, command->length, seconds);
  log_operation(command->since, cause->thread, is_write ? "hdd write" : "hdd read", command->offset,
                command->length, seconds * 1e3);
}

static void await_answer(struct drive *drive, const struct drive_command *command) {
  while (!command->answered) {
    virtual_sleep_until((uint64_t)(drive->free_at * SECOND) + 2); /* safe from rounding */
    drive_advance(drive, seconds_now());
  }
}

static void hdd_transfer(struct device *device, enum drive_verb verb, struct io *batch,
                         size_t count) {
  struct drive *drive = &((struct hdd *)device)->drive;
  struct drive_command commands[COMMANDS_AT_ONCE];
  for (size_t i = 0; i < count; i++) {
    struct io *io = &batch[i];
    struct drive_command *command = &commands[i % COMMANDS_AT_ONCE];
    check_range(device, io->offset, io->length);
    if (i >= COMMANDS_AT_ONCE)
      await_answer(drive, command);
    cpu_serve_operations(1, io->length);
    *command = (struct drive_command){
        .verb = verb, .offset = io->offset, .length = io->length, .tag = current_cause()};
    drive_submit(drive, command, seconds_now());
    if (verb == DRIVE_READ)
      stamp_sectors(io->buffer, io->offset, io->length);
    io->result = 0;
  }
  for (size_t i = 0; i < min_u64(count, COMMANDS_AT_ONCE); i++)
    await_answer(drive, &commands[i]);
}

static int hdd_sync(struct device *device) {
  struct drive *drive = &((struct hdd *)device)->drive;
  struct drive_command flush = {.verb = DRIVE_FLUSH};
  cpu_serve_operations(1, 0);
  account.hdd_syncs++;
  log_operation(seconds_now(), virtual_name(), "hdd sync", 0, 0, 0);
  drive_submit(drive, &flush, seconds_now());
  await_answer(drive, &flush);
  return 0;
}

static void hdd_read(struct device *device, struct io *batch, size_t count) {
  hdd_transfer(device, DRIVE_READ, batch, count);
}

static void hdd_write(struct device *device, struct io *batch, size_t count, bool durable) {
  hdd_transfer(device, DRIVE_WRITE, batch, count);
  if (durable)
    hdd_sync(device);
}

static int hdd_discard(struct device *device, uint64_t offset, uint64_t length) {
  check_range(device, offset, length);
  return 0;
}

static void hdd_close(struct device *device) {
  free(device);
}

struct device *modelled_hdd(uint64_t size, enum drive_model model) {
  static const struct device_ops ops = {.read = hdd_read,
                                        .write = hdd_write,
                                        .sync = hdd_sync,
                                        .zero = write_zeroes,
                                        .discard = hdd_discard,
                                        .extent = all_is_data,
                                        .close = hdd_close};
  struct hdd *hdd = need(calloc(1, sizeof *hdd));
  hdd->device = (struct device){.ops = &ops, .name = "the modelled HDD", .size = size};
  hdd->drive.model = model;
  hdd->drive.on_charge = note_charge;
  return &hdd->device;
}

/* ---- The SSD ---- */

/* One system call sends a whole batch, so no other thread's writes come between its parts. */
static void send_batch(struct device *device, const struct io *batch, size_t count) {
  uint64_t bytes = 0;
  for (const struct io *io = batch; io < batch + count; io++) {
    check_range(device, io->offset, io->length);
    bytes += io->length;
  }
  cpu_serve_operations(count, bytes);
}

static void ssd_read(struct device *device, struct io *batch, size_t count) {
  send_batch(device, batch, count);
  for (struct io *io = batch; io < batch + count; io++) {
    memcpy(io->buffer, ((struct ssd *)device)->data + io->offset, io->length);
    log_operation(seconds_now(), virtual_name(), "ssd read", io->offset, io->length, 0);
    io->result = 0;
  }
  virtual_sleep(SSD_LATENCY);
}

static int ssd_sync(struct device *device) {
  cpu_serve_operations(1, 0);
  flash_flush(&((struct ssd *)device)->flash);
  account.ssd_syncs++;
  log_operation(seconds_now(), virtual_name(), "ssd sync", 0, 0, 0);
  virtual_sleep(SSD_LATENCY);
  return 0;
}

static void wear(struct flash *flash, const struct io *io) {
  struct flash before = *flash;
  flash_write(flash, io->offset, io->length);
  uint64_t written = flash->written_bytes - before.written_bytes;
  account.flash_bytes += written;
  account.moved_bytes += flash->moved_bytes - before.moved_bytes;
  add(&current_cause()->ssd_writes, io->length, 0);
  add(&account.total.ssd_writes, io->length, 0);
  log_operation(seconds_now(), virtual_name(), "ssd write", io->offset, io->length,
                (double)written);
}

static void ssd_write(struct device *device, struct io *batch, size_t count, bool durable) {
  struct ssd *ssd = (struct ssd *)device;
  send_batch(device, batch, count);
  for (struct io *io = batch; io < batch + count; io++) {
    memcpy(ssd->data + io->offset, io->buffer, io->length);
    wear(&ssd->flash, io);
    io->result = 0;
  }
  virtual_sleep(SSD_LATENCY);
  if (durable)
    ssd_sync(device);
}

/* A long range goes back to the system, so that discarding a large SSD takes no memory. */
static void clear(uint8_t *data, uint64_t offset, uint64_t length) {
  uint64_t page = (uint64_t)getpagesize();
  uint64_t start = round_up(offset, page), end = round_down(offset + length, page);
  if (length < 16 * MIB || madvise(data + start, end - start, MADV_DONTNEED)) {
    memset(data + offset, 0, length);
    return;
  }
  memset(data + offset, 0, start - offset);
  memset(data + end, 0, offset + length - end);
}

static int ssd_discard(struct device *device, uint64_t offset, uint64_t length) {
  struct ssd *ssd = (struct ssd *)device;
  check_range(device, offset, length);
  cpu_serve_operations(1, 0);
  clear(ssd->data, offset, length);
  flash_discard(&ssd->flash, offset, length);
  account.discarded_bytes += length;
  log_operation(seconds_now(), virtual_name(), "ssd discard", offset, length, 0);
  virtual_sleep(SSD_LATENCY);
  return 0;
}

static int ssd_zero(struct device *device, uint64_t offset, uint64_t length, unsigned flags) {
  return flags & ZERO_MAY_TRIM ? ssd_discard(device, offset, length)
                               : write_zeroes(device, offset, length, flags);
}

static void ssd_close(struct device *device) {
  struct ssd *ssd = (struct ssd *)device;
  munmap(ssd->data, device->size);
  flash_free(&ssd->flash);
  free(ssd);
}

struct device *modelled_ssd(uint64_t size) {
  static const struct device_ops ops = {.read = ssd_read,
                                        .write = ssd_write,
                                        .sync = ssd_sync,
                                        .zero = ssd_zero,
                                        .discard = ssd_discard,
                                        .extent = all_is_data,
                                        .close = ssd_close};
  struct ssd *ssd = need(calloc(1, sizeof *ssd));
  ssd->device = (struct device){.ops = &ops, .name = "the modelled SSD", .size = size};
  ssd->data =
      mmap(NULL, size, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS | MAP_NORESERVE, -1, 0);
  need(ssd->data != MAP_FAILED && flash_init(&ssd->flash, size) ? ssd : NULL);
  return &ssd->device;
}
