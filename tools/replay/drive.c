#include "tools/replay/drive.h"

#include <math.h>
#include <string.h>

#define BYTES_PER_SECOND 180e6
#define TRACK_BYTES 1.5e6
#define CAPACITY 4e12
#define TURN_SECONDS (TRACK_BYTES / BYTES_PER_SECOND)
#define LOOK_AHEAD (128 << 10)

bool drive_model_named(const char *name, enum drive_model *model) {
  *model = strcmp(name, "hdd") ? DRIVE_BUFFERED : DRIVE_UNBUFFERED;
  return !strcmp(name, "hdd") || !strcmp(name, "drive");
}

static void append(struct drive_command **list, struct drive_command *command) {
  while (*list)
    list = &(*list)->next;
  command->next = NULL;
  *list = command;
}

static void charge(struct drive *drive, const struct drive_command *command, double positioning) {
  double transfer = command->length / BYTES_PER_SECOND;
  drive->busy_seconds += positioning + transfer;
  if (drive->on_charge)
    drive->on_charge(command, positioning, transfer);
}

/* ---- The arm ---- */

/* A short hop forward passes under the head. Anything else seeks, and waits for its sector. */
static double positioning_seconds(const struct drive *drive, const struct drive_command *command) {
  double distance = (double)command->offset - (double)drive->head;
  if (distance >= 0 && distance <= TRACK_BYTES)
    return distance / BYTES_PER_SECOND;
  double seek = 0.8e-3 + 14e-3 * sqrt(fabs(distance) / CAPACITY);
  if (drive->model == DRIVE_UNBUFFERED)
    return seek + TURN_SECONDS / 2;
  double idle = command->since > drive->free_at ? command->since - drive->free_at : 0;
  double turns = (distance / BYTES_PER_SECOND - idle - seek) / TURN_SECONDS;
  return seek + (turns - floor(turns)) * TURN_SECONDS;
}

static struct drive_command *choose_next(const struct drive *drive) {
  struct drive_command *best = drive->queue;
  double patience = drive->model == DRIVE_UNBUFFERED ? 0.25 : 2;
  if (drive->free_at - best->since >= patience)
    return best;
  double least = positioning_seconds(drive, best);
  for (struct drive_command *command = best->next; command; command = command->next) {
    double seconds = positioning_seconds(drive, command);
    if (seconds < least) {
      least = seconds;
      best = command;
    }
  }
  return best;
}

static void start_arm(struct drive *drive) {
  if (drive->under_arm || !drive->queue)
    return;
  struct drive_command *command = drive->under_arm = choose_next(drive);
  double positioning = positioning_seconds(drive, command);
  charge(drive, command, positioning);
  drive->head = command->offset + command->length;
  drive->free_at =
      fmax(drive->free_at, command->since) + positioning + command->length / BYTES_PER_SECOND;
}

/* ---- The buffer ---- */

static bool read_from_buffer(struct drive *drive, const struct drive_command *read) {
  uint64_t end = read->offset + read->length;
  for (int i = 0; i < DRIVE_READ_SEGMENTS; i++) {
    if (drive->segments[i].start > read->offset || end > drive->segments[i].end)
      continue;
    charge(drive, read, 0); /* the data had to pass under the head once */
    if (drive->head == read->offset)
      drive->head = end;
    return true;
  }
  return false;
}

static void keep_in_buffer(struct drive *drive, const struct drive_command *read) {
  unsigned index = drive->next_segment++ % DRIVE_READ_SEGMENTS;
  drive->segments[index].start = read->offset;
  drive->segments[index].end = read->offset + read->length + LOOK_AHEAD;
}

static bool write_to_cache(struct drive *drive, const struct drive_command *write, double now) {
  for (struct drive_command *copy = drive->cache; copy < drive->cache + DRIVE_CACHED_WRITES;
       copy++) {
    if (copy->serial)
      continue;
    *copy = *write;
    copy->since = now;
    copy->serial = ++drive->serials;
    append(&drive->queue, copy);
    return true;
  }
  return false;
}

/* A flush does not wait for writes that entered the cache after it arrived. */
static bool is_flushed(const struct drive *drive, const struct drive_command *flush) {
  for (int i = 0; i < DRIVE_CACHED_WRITES; i++)
    if (drive->cache[i].serial && drive->cache[i].serial < flush->serial)
      return false;
  return true;
}

static void answer_held(struct drive *drive, double now) {
  bool has_room = true;
  for (struct drive_command **link = &drive->held; *link;) {
    struct drive_command *command = *link;
    if (command->verb == DRIVE_FLUSH)
      command->answered = is_flushed(drive, command);
    else if (has_room)
      command->answered = has_room = write_to_cache(drive, command, now);
    if (command->answered)
      *link = command->next;
    else
      link = &command->next;
  }
}

/* ---- Commands ---- */

static void finish(struct drive *drive) {
  struct drive_command *command = drive->under_arm, **link = &drive->queue;
  while (*link != command)
    link = &(*link)->next;
  *link = command->next;
  drive->under_arm = NULL;
  if (drive->model == DRIVE_BUFFERED && command->verb == DRIVE_WRITE) {
    command->serial = 0;
    answer_held(drive, drive->free_at);
    return;
  }
  if (drive->model == DRIVE_BUFFERED)
    keep_in_buffer(drive, command);
  command->answered = true;
}

void drive_advance(struct drive *drive, double now) {
  while (drive->under_arm && drive->free_at <= now) {
    finish(drive);
    start_arm(drive);
  }
}

void drive_submit(struct drive *drive, struct drive_command *command, double now) {
  drive_advance(drive, now);
  command->since = now;
  command->serial = ++drive->serials;
  command->answered = command->verb == DRIVE_READ && read_from_buffer(drive, command);
  if (command->answered)
    return;
  bool is_cached = command->verb == DRIVE_WRITE && drive->model == DRIVE_BUFFERED;
  append(is_cached || command->verb == DRIVE_FLUSH ? &drive->held : &drive->queue, command);
  answer_held(drive, now);
  start_arm(drive);
}
