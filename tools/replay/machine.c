#include "tools/replay/machine.h"

#include <stdarg.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include "core/base/util.h"
#include "tools/replay/virtual/virtual.h"

#define SECTOR 512

struct cpu_costs cpu_costs;

void die(const char *format, ...) {
  va_list arguments;
  va_start(arguments, format);
  fputs("replay: ", stderr);
  vfprintf(stderr, format, arguments);
  fputc('\n', stderr);
  va_end(arguments);
  exit(1);
}

void *need(void *memory) {
  if (!memory)
    die("out of memory: replay fewer requests, or use a smaller SSD");
  return memory;
}

/* Costs vary by half either way. Fixed ones would keep step with the platter, and always meet it at
 * the same angle. */
static void cpu_serve(uint64_t fixed, uint64_t bytes) {
  static uint64_t free_at;
  uint64_t cost = fixed + bytes * cpu_costs.kibibyte / KIB;
  while (clock_now() < free_at)
    virtual_sleep_until(free_at); /* all who wait wake together, and any of them may be first */
  free_at = clock_now() + cost / 2 + random_below(cost + 1);
  virtual_sleep_until(free_at);
}

void cpu_serve_request(uint64_t bytes) {
  cpu_serve(cpu_costs.request, bytes);
}

void cpu_serve_operations(uint64_t count, uint64_t bytes) {
  cpu_serve(count * cpu_costs.operation, bytes);
}

void stamp_sectors(uint8_t *data, uint64_t offset, uint64_t length) {
  memset(data, 0, length);
  for (uint64_t at = round_up(offset, SECTOR); at + sizeof at <= offset + length; at += SECTOR)
    memcpy(data + (at - offset), &at, sizeof at);
}

bool sectors_are_stamped(const uint8_t *data, uint64_t offset, uint64_t length) {
  static const uint64_t zeroed = 0; /* the client may have zeroed or trimmed the sector */
  for (uint64_t at = round_up(offset, SECTOR); at + sizeof at <= offset + length; at += SECTOR)
    if (memcmp(data + (at - offset), &at, sizeof at) != 0 &&
        memcmp(data + (at - offset), &zeroed, sizeof at) != 0)
      return false;
  return true;
}
