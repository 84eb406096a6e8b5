/* A simulated disk with a volatile cache. Its calls take virtual time, so they need a fiber. */
#pragma once

#include "core/devices/device.h"

#define SECTOR 512

enum disk_call { DISK_READ, DISK_WRITE, DISK_SYNC };

/* What a sector held before a change that is not yet durable. */
struct undo {
  uint32_t sector;
  uint32_t transfer; /* the same for all sectors of one part of a batch */
  uint64_t completed;
  bool durable; /* once completed */
  uint8_t content[SECTOR];
};

struct disk;

/* Any may be NULL. */
struct disk_hooks {
  /* The negative errno with which a transfer or a sync is to fail, or 0. */
  int (*fault)(struct disk *disk, enum disk_call call);
  void (*writing)(struct disk *disk, const struct io *io);
  /* Called at each point where the power could fail. False once it has: nothing changes then. */
  bool (*powered)(enum disk_call call);
  void (*changed)(struct disk *disk, uint64_t sector);
  void (*trace)(struct disk *disk, const char *what, uint64_t offset, uint64_t length);
};

struct disk {
  struct device device;
  struct disk_hooks hooks;
  uint64_t latency;      /* typical, in nanoseconds */
  uint32_t stall_one_in; /* waits that are far longer */
  uint8_t *image;        /* what a read returns */
  uint64_t calls;
  uint32_t calls_in_flight;
  /* A failed sync left sectors that read well, but that no later sync makes durable. */
  bool has_orphans;

  /* The rest is private. */
  struct undo *undo; /* oldest first */
  size_t undo_count, undo_room;
  uint32_t *visited, pass; /* by sector: the last pass over `undo` that settled it */
  uint32_t transfers;
  uint64_t events;
  bool loss_unreported;
};

/* The image's content is undefined. `disk` is all zero, or was in use before. */
void disk_init(struct disk *disk, const char *name, uint64_t size);

/* Each unsynced sector keeps any one of the contents that it had since it was last synced. */
void disk_cut_power(struct disk *disk);
/* The cache stays, unsynced as it is. Writes in flight may be partly done. */
void disk_kill_process(struct disk *disk);
/* As a power cut of this disk alone. If anything was at stake, the next sync fails. */
void disk_lose_cache(struct disk *disk);

/* Visits every content that a power cut could bring back in place of the image's. */
void disk_each_unsynced(const struct disk *disk,
                        void (*visit)(uint64_t sector, const uint8_t *content));
