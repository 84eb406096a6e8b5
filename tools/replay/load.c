#include "tools/replay/load.h"

#include <stdlib.h>
#include <string.h>

#include "tools/replay/machine.h"
#include "tools/trace/trace.h"

struct request *load_append(struct load *load) {
  if (load->count == load->room) {
    load->room = 2 * load->room + 4096;
    load->requests = need(reallocarray(load->requests, load->room, sizeof *load->requests));
  }
  load->requests[load->count] = (struct request){0};
  return &load->requests[load->count++];
}

static int by_offset(const void *a, const void *b) {
  uint64_t left = ((const struct request *)a)->offset;
  uint64_t right = ((const struct request *)b)->offset;
  return (left > right) - (left < right);
}

uint64_t load_touched_bytes(const struct load *load) {
  struct request *sorted = need(calloc(load->count, sizeof *sorted));
  memcpy(sorted, load->requests, load->count * sizeof *sorted);
  qsort(sorted, load->count, sizeof *sorted, by_offset);
  uint64_t touched = 0, covered = 0;
  for (struct request *request = sorted; request < sorted + load->count; request++) {
    if (request->verb != VERB_READ && request->verb != VERB_WRITE)
      continue;
    uint64_t start = max_u64(covered, round_down(request->offset, 4096));
    covered = max_u64(covered, round_up(request->offset + request->length, 4096));
    touched += covered - start;
  }
  free(sorted);
  return touched;
}

/* Lays the trace's disks end to end. `disks` names the disk of each request. */
static void join_disks(struct load *load, const uint32_t *disks) {
  uint64_t *starts = need(calloc(TRACE_MAX_DISKS + 1, sizeof *starts));
  for (size_t i = 0; i < load->count; i++) {
    uint64_t end = round_up(load->requests[i].offset + load->requests[i].length, MIB);
    starts[disks[i] + 1] = max_u64(starts[disks[i] + 1], end);
  }
  for (size_t disk = 1; disk <= TRACE_MAX_DISKS; disk++)
    starts[disk] += starts[disk - 1];
  for (size_t i = 0; i < load->count; i++)
    load->requests[i].offset += starts[disks[i]];
  load->disk_size = starts[TRACE_MAX_DISKS] + MIB;
  free(starts);
}

void load_trace(struct load *load, const char *path, uint64_t limit) {
  struct error error;
  struct trace *trace = trace_open(path, NULL, &error);
  if (!trace)
    die("%s", error.text);
  uint32_t *disks = NULL;
  struct io_request next;
  int result = 0;
  for (size_t i = 0; i < limit && (result = trace_next(trace, &next, &error)) > 0; i++) {
    bool grows = load->count == load->room;
    *load_append(load) = (struct request){.verb = next.is_write ? VERB_WRITE : VERB_READ,
                                          .offset = next.offset,
                                          .length = (uint32_t)round_up(next.length, 512),
                                          .answer = i};
    if (grows || !disks)
      disks = need(reallocarray(disks, load->room, sizeof *disks));
    disks[i] = next.disk;
  }
  if (result < 0 || !disks)
    die("%s", result < 0 ? error.text : "the trace has no requests");
  trace_close(trace);
  join_disks(load, disks);
  free(disks);
}
