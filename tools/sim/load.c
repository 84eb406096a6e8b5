#include "tools/sim/load.h"

#include <errno.h>
#include <fcntl.h>
#include <inttypes.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#include "tools/sim/progress.h"
#include "tools/trace/number_map.h"

#define TAIL_SIZE (64 * LOAD_BATCH)
#define MAX_DISK_BLOCKS (UINT64_C(1) << 62)

/* What is known of one disk while the load is read. */
struct footprint {
  struct number_map touched; /* a bit for each block, by groups of 64 */
  uint64_t end;
};

static int open_spill(struct load *load, struct error *error) {
  /* The file exists to save RAM, and /tmp is often in RAM. */
  const char *folder = getenv("TMPDIR");
  if (!folder || !*folder)
    folder = access("/var/tmp", W_OK) == 0 ? "/var/tmp" : "/tmp";
  char path[PATH_MAX];
  snprintf(path, sizeof path, "%s/hybridctl-sim.XXXXXX", folder);
  load->spill = mkostemp(path, O_CLOEXEC);
  if (load->spill < 0)
    return fail(error, errno,
                "cannot make a temporary file in %s: %s; set TMPDIR to another folder", folder,
                strerror(errno));
  unlink(path);
  return 0;
}

static int spill_tail(struct load *load, struct error *error) {
  int result = load->spill < 0 ? open_spill(load, error) : 0;
  if (result < 0)
    return result;
  const size_t size = TAIL_SIZE * sizeof *load->tail;
  for (size_t done = 0; done < size;) {
    ssize_t written = write(load->spill, (char *)load->tail + done, size - done);
    if (written < 0)
      return fail(error, errno,
                  "cannot write the temporary file: %s; set TMPDIR to a folder with %zu bytes free "
                  "for each request",
                  strerror(errno), sizeof *load->tail);
    done += (size_t)written;
  }
  load->spilled += TAIL_SIZE;
  return 0;
}

static bool mark_touched(struct load *load, struct footprint *disk, uint64_t block, uint64_t end) {
  disk->end = max_u64(disk->end, end);
  while (block < end) {
    uint64_t *bits = number_map_at(&disk->touched, block / 64);
    if (!bits)
      return false;
    uint64_t count = min_u64(end - block, 64 - block % 64);
    uint64_t mask = (UINT64_MAX >> (64 - count)) << (block % 64);
    if (mask & ~*bits)
      load->distinct_blocks += (uint64_t)__builtin_popcountll(mask & ~*bits);
    *bits |= mask;
    block += count;
  }
  return true;
}

static int add_request(struct load *load, struct footprint *disks, unsigned block_shift,
                       const struct io_request *request, struct error *error) {
  uint64_t first = request->offset >> block_shift;
  uint64_t end = ((request->offset + request->length - 1) >> block_shift) + 1;
  if (request->disk >= load->disk_count)
    load->disk_count = request->disk + 1;
  if (!mark_touched(load, &disks[request->disk], first, end))
    return fail(error, ENOMEM,
                "too little memory for the distinct blocks: try a larger --block-size");
  int result = load->requests - load->spilled == TAIL_SIZE ? spill_tail(load, error) : 0;
  if (result < 0)
    return result;
  struct extent *extent = &load->tail[load->requests++ - load->spilled];
  extent->first = first;
  extent->count = (uint32_t)(end - first);
  extent->disk = (uint16_t)request->disk;
  extent->is_write = request->is_write;
  load->accesses += extent->count;
  load->read_accesses += request->is_write ? 0 : extent->count;
  return 0;
}

static int add_all(struct load *load, struct footprint *disks, const struct settings *settings,
                   struct trace *trace, struct error *error) {
  struct workload workload = settings->workload;
  struct progress progress = progress_start();
  unsigned block_shift = (unsigned)__builtin_ctz(settings->block_size);
  struct io_request request;
  bool has_warned = false;
  int result;
  while ((result = trace ? trace_next(trace, &request, error)
                         : workload_next(&workload, &request)) > 0 &&
         (result = add_request(load, disks, block_shift, &request, error)) == 0) {
    if (load->requests % LOAD_BATCH != 0)
      continue;
    double share =
        trace ? trace_share_read(trace) : (double)load->requests / (double)workload.requests;
    has_warned = has_warned || progress_warn(&progress, (double)load->accesses / share,
                                             "the load is so long that each run needs",
                                             "a part of it is quicker");
    progress_show(&progress, "Reading: %" PRIu64 " requests", load->requests);
  }
  progress_erase(&progress);
  return result;
}

/* Disks lie next to each other, since some policies divide the whole extent into zones. The gap
 * keeps one disk's last block from being the neighbour of the next one's first. */
static int lay_out_disks(struct load *load, const struct footprint *disks, struct error *error) {
  load->disk_starts = calloc(load->disk_count, sizeof *load->disk_starts);
  if (!load->disk_starts)
    return fail(error, ENOMEM, "out of memory");
  for (uint32_t i = 0; i < load->disk_count; i++) {
    load->disk_starts[i] = i ? round_up(load->disk_blocks + 1, 1024) : 0;
    load->disk_blocks = load->disk_starts[i] + disks[i].end;
    if (load->disk_blocks > MAX_DISK_BLOCKS)
      return fail(error, EINVAL, "the disks add up to more than 2^62 blocks: check --offset-unit");
  }
  return 0;
}

int load_read(struct load *load, const struct settings *settings, const struct logger *logger,
              struct error *error) {
  *load = (struct load){.spill = -1, .tail = calloc(TAIL_SIZE, sizeof *load->tail)};
  struct trace *trace = settings->path ? trace_open(settings->path, &settings->trace, error) : NULL;
  if (settings->path && !trace)
    return -EINVAL;
  struct footprint *disks = calloc(TRACE_MAX_DISKS, sizeof *disks);
  int result = disks && load->tail ? add_all(load, disks, settings, trace, error)
                                   : fail(error, ENOMEM, "out of memory");
  if (result == 0)
    result = lay_out_disks(load, disks, error);
  if (result == 0 && trace) {
    load->format = trace_format(trace);
    trace_log_notes(trace, logger);
  }
  for (uint32_t i = 0; i < load->disk_count; i++)
    number_map_free(&disks[i].touched);
  free(disks);
  trace_close(trace);
  return result;
}

void load_free(struct load *load) {
  if (load->spill >= 0)
    close(load->spill);
  free(load->tail);
  free(load->disk_starts);
}

int load_next_batch(struct load_cursor *cursor, struct error *error) {
  const struct load *load = cursor->load;
  size_t count = (size_t)min_u64(load->requests - cursor->position, LOAD_BATCH);
  size_t size = count * sizeof *cursor->batch;
  if (cursor->position >= load->spilled)
    memcpy(cursor->batch, load->tail + (cursor->position - load->spilled), size);
  else if (pread(load->spill, cursor->batch, size,
                 (off_t)(cursor->position * sizeof *cursor->batch)) != (ssize_t)size)
    return fail(error, EIO, "cannot read the temporary file back: set TMPDIR to another folder");
  cursor->position += count;
  for (size_t i = 0; i < count && load->disk_count > 1; i++)
    cursor->batch[i].first += load->disk_starts[cursor->batch[i].disk];
  return (int)count;
}
