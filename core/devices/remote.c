/* An NBD export as a device. Zeroes and discards are always made durable, so plain writes are the
 * only changes that a lost link can take back. */
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#include "core/base/util.h"
#include "core/devices/align.h"
#include "core/devices/excerpt.h"
#include "core/devices/link.h"
#include "core/devices/probe.h"

#define LONG_STRIDE ((uint32_t)GIB) /* for commands that carry no data, and are quick */
#define STRIDES_AT_ONCE 64

struct remote {
  struct aligned_device aligned;
  struct link *link;
  char name[];
};

static struct link *link_of(struct device *device) {
  return ((struct remote *)device)->link;
}

static void remote_transfer(struct device *device, enum transfer transfer, struct io *batch,
                            size_t count) {
  struct call call = {
      .verb = transfer == TRANSFER_READ ? VERB_READ : VERB_WRITE,
      .batch = batch,
      .count = count,
      .is_durable = transfer == TRANSFER_DURABLE_WRITE,
  };
  link_call(link_of(device), &call);
}

static int remote_sync(struct device *device) {
  return ((struct aligned_device *)device)->is_read_only ? 0 : link_sync(link_of(device));
}

/* Sends a zero or a trim. The caller sets the verb and the flags of `call`. */
static int clear_range(struct device *device, struct call *call, uint64_t offset, uint64_t length) {
  struct io batch[STRIDES_AT_ONCE];
  call->batch = batch;
  call->is_durable = true;
  /* Only a command that is sure to be quick gets long strides. */
  call->stride = call->verb == VERB_TRIM || call->zero_flags & ZERO_FAST ? LONG_STRIDE : 0;
  int result = 0;
  for (uint64_t end = offset + length; offset < end && !result;) {
    for (call->count = 0; offset < end && call->count < COUNT_OF(batch); call->count++) {
      batch[call->count] =
          (struct io){NULL, offset, (uint32_t)min_u64(end - offset, LONG_STRIDE), 0};
      offset += batch[call->count].length;
    }
    link_call(link_of(device), call);
    result = io_failure(batch, call->count);
    /* A server may hold these commands to its largest block too. */
    if (call->stride && (result == -EINVAL || result == -EOVERFLOW)) {
      call->stride = 0;
      link_call(link_of(device), call);
      result = io_failure(batch, call->count);
    }
  }
  call->batch = NULL;
  return result;
}

static int remote_zero(struct device *device, uint64_t offset, uint64_t length, unsigned flags) {
  struct call call = {.verb = VERB_ZERO, .zero_flags = flags | ZERO_FAST};
  int result = clear_range(device, &call, offset, length);
  /* A refusal says that nothing has changed. If the server zeroed one piece and refused another,
   * it is too late for that, and the rest must be zeroed however slowly. */
  if (result != -ENOTSUP || (flags & ZERO_FAST && !call.may_have_changed))
    return result;
  call = (struct call){.verb = VERB_ZERO, .zero_flags = flags & ~(unsigned)ZERO_FAST};
  result = clear_range(device, &call, offset, length);
  return result == -ENOTSUP && flags & ZERO_FAST ? -EIO : result;
}

static int remote_discard(struct device *device, uint64_t offset, uint64_t length) {
  return clear_range(device, &(struct call){.verb = VERB_TRIM}, offset, length);
}

static uint64_t remote_extent(struct device *device, uint64_t offset, uint64_t length,
                              bool *is_hole) {
  uint32_t unit = ((struct aligned_device *)device)->unit;
  uint64_t start = round_down(offset, unit);
  uint64_t end = min_u64(round_up(offset + length, unit), device->size);
  struct io range = {NULL, start, (uint32_t)min_u64(end - start, LONG_STRIDE), 0};
  struct call call = {.verb = VERB_EXTENT, .batch = &range, .count = 1};
  link_call(link_of(device), &call);
  bool is_known = !range.result && start + call.extent_length > offset;
  *is_hole = is_known && call.is_hole;
  return is_known ? min_u64(length, start + call.extent_length - offset) : length;
}

/* Of an MBR it finds only the primary partitions, since the others are listed all over the disk. */
static void remote_survey(struct device *device, struct survey *survey) {
  int fd = excerpt_open(device);
  if (fd < 0)
    return;
  probe_survey(fd, survey);
  close(fd);
}

static void remote_stop_waiting(struct device *device) {
  link_stop_waiting(link_of(device));
}

static void remote_close(struct device *device) {
  struct remote *remote = (struct remote *)device;
  if (remote->link)
    link_close(remote->link);
  aligned_free(&remote->aligned);
  free(remote);
}

static const struct device_ops remote_ops = {
    .read = aligned_read,
    .write = aligned_write,
    .sync = remote_sync,
    .zero = aligned_zero,
    .discard = aligned_discard,
    .extent = remote_extent,
    .survey = remote_survey,
    .stop_waiting = remote_stop_waiting,
    .close = remote_close,
};

static const struct aligned_ops remote_aligned_ops = {
    .transfer = remote_transfer,
    .zero = remote_zero,
    .discard = remote_discard,
};

int remote_open(struct device **device, const struct open_request *request, struct error *error) {
  size_t name_size = strlen(request->name) + 1;
  struct remote *remote = calloc(1, sizeof *remote + name_size);
  if (!remote || aligned_init(&remote->aligned)) {
    free(remote);
    return out_of_memory(request, error);
  }
  struct open_request kept = *request;
  kept.name = memcpy(remote->name, request->name, name_size);
  struct aligned_device *aligned = &remote->aligned;
  struct offer offer;
  int result = link_open(&remote->link, &kept, &offer, error);
  if (result) {
    remote_close(&aligned->device);
    return result;
  }
  if (!offer.can_flush && !offer.can_fua && !request->is_read_only)
    log_line(&request->logger, LOG_TROUBLE,
             "the server of the HDD %s offers no flush: data is safe only if it stores each write "
             "before it answers",
             remote->name);

  aligned->device = (struct device){
      .ops = &remote_ops, .name = remote->name, .size = offer.size, .is_remote = true};
  aligned->ops = &remote_aligned_ops;
  aligned->unit = aligned->clear_unit = offer.least_block;
  aligned->buffer_unit = 1;
  aligned->is_read_only = request->is_read_only;
  *device = &aligned->device;
  return 0;
}
