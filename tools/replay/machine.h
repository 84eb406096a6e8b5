/* The machine that the replay runs on: one CPU, and the data that its disks and clients share. */
#pragma once

#include <stdbool.h>
#include <stdint.h>

_Noreturn void die(const char *format, ...) __attribute__((format(printf, 1, 2)));
/* Returns `memory`, and ends the program if that is NULL. */
void *need(void *memory);

/* Nanoseconds of CPU time. They decide how often the engine's timers fire during a load, and how
 * many commands the HDD has to choose from. */
struct cpu_costs {
  uint64_t request;   /* for a client's request */
  uint64_t operation; /* for each read, write, sync or discard that the engine sends to a disk */
  uint64_t kibibyte;  /* for the data of either */
};
extern struct cpu_costs cpu_costs;

/* These wait until the CPU has done this work. Threads get the CPU in any order, as under a real
 * scheduler, so neighbouring requests sometimes change places. */
void cpu_serve_request(uint64_t bytes);
void cpu_serve_operations(uint64_t count, uint64_t bytes);

/* Every sector of the volume starts with its own offset, and clients write the same again. So the
 * HDD need store nothing, and yet data that the engine took from a wrong place is noticed. */
void stamp_sectors(uint8_t *data, uint64_t offset, uint64_t length);
bool sectors_are_stamped(const uint8_t *data, uint64_t offset, uint64_t length);
