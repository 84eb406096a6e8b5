/* A simulated disk with a volatile cache. Its calls take virtual time, so they need a fiber. */
#pragma once

#include "core/devices/device.h"

#define SECTOR 512

enum disk_call { DISK_READ, DISK_WRITE, DISK_SYNC, DISK_DISCARD };

/* What a discarded sector reads as, until it is written again. */
enum discards {
  DISCARDS_ZERO,    /* zeroes, though a discard may pass over some sectors */
  DISCARDS_IGNORED, /* what it held */
  DISCARDS_LATE,    /* what it held, and from some later moment on zeroes */
  DISCARDS_ERRATIC, /* what it held, zeroes or noise, anew at each read */
  KINDS_OF_DISCARDS
};

/* What a sector held before a change that is not yet durable. */
struct undo {
  uint32_t sector;
  uint32_t transfer; /* the same for all sectors of one part of a batch */
  uint64_t completed;
  bool durable; /* once completed */
  bool was_unmapped;
  uint8_t content[SECTOR];
};

struct disk;

/* Any may be NULL. */
struct disk_hooks {
  /* The negative errno with which a transfer or a sync is to fail, or 0. */
  int (*fault)(struct disk *disk, enum disk_call call);
  /* May spoil what a read has got, or fail it. */
  void (*has_read)(struct disk *disk, struct io *io);
  void (*writing)(struct disk *disk, const struct io *io);
  /* Called at each point where the power could fail. False once it has: nothing changes then. */
  bool (*powered)(enum disk_call call);
  void (*changed)(struct disk *disk, uint64_t sector);
  void (*survey)(struct survey *survey);
  void (*trace)(struct disk *disk, const char *what, uint64_t offset, uint64_t length);
};

struct disk {
  struct device device;
  struct disk_hooks hooks;
  uint64_t latency;      /* typical, in nanoseconds */
  uint32_t stall_one_in; /* waits that are far longer */
  enum discards discards;
  uint8_t *image; /* what a read returns, unless the sector is unmapped */
  uint64_t calls;
  uint32_t calls_in_flight;
  /* A failed sync left sectors that read well, but that no later sync makes durable. */
  bool has_orphans;
  bool is_steady;         /* for now, discarded sectors read the same each time */
  bool tears_at_next_cut; /* half of the unsynced sectors are lost then, each on its own */

  /* The rest is private. */
  struct undo *undo; /* oldest first */
  size_t undo_count, undo_room;
  uint32_t *visited, pass; /* by sector: the last pass over `undo` that settled it */
  bool *unmapped;          /* by sector: discarded, and the image still has what it held */
  uint32_t transfers;
  uint64_t events;
  bool loss_unreported;
};

/* Every byte of the image is `fill`. `disk` is all zero, or was in use before. */
void disk_init(struct disk *disk, const char *name, uint64_t size, uint8_t fill);

/* Each unsynced sector keeps any one of the contents that it had since it was last synced. */
void disk_cut_power(struct disk *disk);
/* The cache stays, unsynced as it is. Writes in flight may be partly done. */
void disk_kill_process(struct disk *disk);
/* As a power cut of this disk alone. If anything was at stake, the next sync fails. */
void disk_lose_cache(struct disk *disk);

/* Visits every content that a power cut could bring back in place of the image's. */
void disk_each_unsynced(const struct disk *disk,
                        void (*visit)(uint64_t sector, const uint8_t *content));
