/* How long a 7200 rpm, 4 TB, 180 MB/s hard disk takes. It has one arm, and serves the nearest
 * command of its queue first. The model holds no data, and has no thread or clock: the caller
 * serialises the calls and gives the time, in seconds.
 *
 *   drive_submit(drive, &command, now());
 *   while (!command.answered) {
 *     sleep_until(drive->free_at);
 *     drive_advance(drive, now());
 *   }
 */
#pragma once

#include <stdbool.h>
#include <stdint.h>

#define DRIVE_CACHED_WRITES 64
#define DRIVE_READ_SEGMENTS 256

/* Real disks lie between the two. */
enum drive_model {
  /* Knows the platter's angle, keeps the 128 KiB after each read at no cost, and has a write cache
   * that a flush empties. */
  DRIVE_BUFFERED,
  /* Has no buffer, and waits half a turn after every seek. */
  DRIVE_UNBUFFERED,
};

enum drive_verb { DRIVE_READ, DRIVE_WRITE, DRIVE_FLUSH };

struct drive_command {
  enum drive_verb verb;
  uint64_t offset;
  uint32_t length;
  void *tag;     /* for the caller, who finds it again in `on_charge` */
  bool answered; /* the drive no longer refers to the command */

  double since;
  uint64_t serial;
  struct drive_command *next;
};

/* All zero, it is an idle buffered drive. */
struct drive {
  enum drive_model model;
  /* May be NULL. Is told what each read and write adds to `busy_seconds`. */
  void (*on_charge)(const struct drive_command *command, double positioning, double transfer);
  double busy_seconds;
  double free_at; /* when the arm ends its present command; nothing is answered before then */

  uint64_t head, serials;
  struct drive_command *under_arm;
  struct drive_command *queue; /* for the arm, oldest first, including `under_arm` */
  struct drive_command *held;  /* flushes, and writes that wait for room in the cache */
  struct drive_command cache[DRIVE_CACHED_WRITES]; /* a serial of 0 marks a free place */
  struct {
    uint64_t start, end;
  } segments[DRIVE_READ_SEGMENTS];
  unsigned next_segment;
};

/* Reads "drive" or "hdd", the names of the buffered and the unbuffered model. */
bool drive_model_named(const char *name, enum drive_model *model);
void drive_submit(struct drive *drive, struct drive_command *command, double now);
/* Does all that the drive would have done by `now`. A late call therefore costs no disk time. */
void drive_advance(struct drive *drive, double now);
