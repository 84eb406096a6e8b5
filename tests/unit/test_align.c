/* The aligner over a disk in memory that is strict about units. Starts threads (pthread_create). */
#include <errno.h>
#include <sched.h>
#include <stdlib.h>
#include <string.h>

#include "core/devices/align.h"
#include "tests/unit/device_checks.h"

struct strict_disk {
  struct aligned_device aligned;
  char *data;
  uint64_t bad_offset;
  _Atomic unsigned calls, violations;
};

static void strict_transfer(struct device *device, enum transfer transfer, struct io *batch,
                            size_t count) {
  struct strict_disk *disk = (struct strict_disk *)device;
  uint32_t unit = disk->aligned.unit;
  disk->calls++;
  for (struct io *part = batch; part < batch + count; part++) {
    uint64_t end = part->offset + part->length;
    disk->violations += !part->length || part->offset % unit ||
                        (end % unit && end != device->size) ||
                        (uintptr_t)part->buffer % disk->aligned.buffer_unit;
    part->result = part->offset <= disk->bad_offset && disk->bad_offset < end ? -ENODATA : 0;
    if (!part->result && transfer == TRANSFER_READ)
      memcpy(part->buffer, disk->data + part->offset, part->length);
    else if (!part->result)
      memcpy(disk->data + part->offset, part->buffer, part->length);
  }
  sched_yield(); /* between the read and the write of an edge, let a neighbour in */
}

static int cannot_zero(struct device *device, uint64_t offset, uint64_t length, unsigned flags) {
  (void)device, (void)offset, (void)length, (void)flags;
  return -ENOTSUP;
}

static int strict_discard(struct device *device, uint64_t offset, uint64_t length) {
  memset(((struct strict_disk *)device)->data + offset, 0, length);
  return 0;
}

static int no_sync(struct device *device) {
  (void)device;
  return 0;
}

static struct device *make_disk(struct strict_disk *disk, uint32_t unit, uint64_t size) {
  static const struct device_ops ops = {
      .read = aligned_read, .write = aligned_write, .sync = no_sync, .zero = aligned_zero};
  static const struct aligned_ops aligned_ops = {strict_transfer, cannot_zero, strict_discard};
  *disk = (struct strict_disk){.data = calloc(1, size), .bad_offset = UINT64_MAX};
  disk->aligned.device = (struct device){.ops = &ops, .name = "strict", .size = size};
  disk->aligned.ops = &aligned_ops;
  disk->aligned.unit = disk->aligned.clear_unit = unit;
  disk->aligned.buffer_unit = (uint32_t)min_u64(unit, 4096);
  assert_int_equal(aligned_init(&disk->aligned), 0);
  return &disk->aligned.device;
}

static void free_disk(struct strict_disk *disk) {
  assert_int_equal(disk->violations, 0);
  aligned_free(&disk->aligned);
  free(disk->data);
}

static void neighbours_in_one_unit_keep_each_others_bytes(void **state) {
  (void)state;
  static const uint32_t units[] = {1, 512, 4096, LARGEST_UNIT};
  for (size_t i = 0; i < COUNT_OF(units); i++) {
    struct strict_disk disk;
    struct device *device = make_disk(&disk, units[i], 600 * KIB + 123);
    char *model = exercise_device(device, 200);
    assert_true(!memcmp(disk.data, model, device->size));
    free(model);
    free_disk(&disk);
  }
}

static void a_fitting_batch_goes_down_whole(void **state) {
  (void)state;
  static _Alignas(4096) char buffer[4096];
  struct strict_disk disk;
  struct device *device = make_disk(&disk, 4096, 4 * MIB);
  struct io batch[1024];
  for (size_t i = 0; i < COUNT_OF(batch); i++)
    batch[i] = (struct io){buffer, i * 4096, 4096, -1};
  assert_int_equal(device_write_batch(device, batch, COUNT_OF(batch)), 0);
  assert_int_equal(disk.calls, 1);
  free_disk(&disk);
}

static void each_part_has_its_own_result(void **state) {
  (void)state;
  static _Alignas(4096) char buffer[8192] = "data";
  struct strict_disk disk;
  struct device *device = make_disk(&disk, 4096, MIB);
  disk.bad_offset = 8192 + 4000;
  struct io batch[] = {
      {buffer, 8192, 512, 1},        {buffer, 0, 4608, 1}, {buffer, MIB - 512, 1024, 1},
      {buffer, UINT64_MAX, 4096, 1}, {buffer, MIB, 0, 1},  {buffer, 16384, 4096, 1},
  };
  static const int results[] = {-ENODATA, 0, -EIO, -EIO, 0, 0};
  device_write_batch(device, batch, COUNT_OF(batch));
  for (size_t i = 0; i < COUNT_OF(batch); i++)
    assert_int_equal(batch[i].result, results[i]);
  assert_string_equal(disk.data + 8192, "");
  assert_string_equal(disk.data + 16384, "data");
  free_disk(&disk);
}

static void clearing_stays_within_its_range(void **state) {
  (void)state;
  struct strict_disk disk;
  struct device *device = make_disk(&disk, 4096, 16384);
  memset(disk.data, 1, device->size);
  assert_int_equal(aligned_zero(device, 100, 16000, ZERO_FAST), -ENOTSUP);
  assert_null(memchr(disk.data, 0, device->size));
  assert_int_equal(aligned_discard(device, 100, 16000), 0);
  assert_ptr_equal(memchr(disk.data, 0, device->size), disk.data + 4096);
  assert_ptr_equal(memrchr(disk.data, 0, device->size), disk.data + 12287);
  free_disk(&disk);
}

int main(void) {
  const struct CMUnitTest tests[] = {
      cmocka_unit_test(neighbours_in_one_unit_keep_each_others_bytes),
      cmocka_unit_test(a_fitting_batch_goes_down_whole),
      cmocka_unit_test(each_part_has_its_own_result),
      cmocka_unit_test(clearing_stays_within_its_range),
  };
  return cmocka_run_group_tests(tests, NULL, NULL);
}
