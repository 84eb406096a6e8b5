/* The contract of core/devices/device.h, checked on every kind of real device. Each is the file
 * "disk", directly or behind a loop device or nbdkit. Starts threads (pthread_create). */
#include <errno.h>
#include <fcntl.h>
#include <linux/loop.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/ioctl.h>
#include <sys/mount.h>
#include <sys/stat.h>

#include "tests/unit/device_server.h"

#define SIZE (DEEP_BATCH_BYTES + 64 * KIB)
#define RUN_BYTES (64 * KIB)

enum medium { IMAGE, LOOP, NBD };

struct kind {
  const char *name;
  enum medium medium;
  uint32_t odd_bytes;     /* beyond SIZE */
  uint32_t sector;        /* of a loop device */
  const char *filesystem; /* under the file, if not that of the scratch directory */
  const char *server[7];  /* more words for nbdkit's file plugin */
};

#define LIMITS(least, most)                                                                        \
  {                                                                                                \
    "--filter=blocksize-policy", "blocksize-error-policy=error", "blocksize-preferred=64K",        \
        "blocksize-minimum=" least, "blocksize-maximum=" most                                      \
  }

static const struct kind kinds[] = {
    {"file", .medium = IMAGE},
    {"file that ends within a page", IMAGE, .odd_bytes = 512},
    {"file that ends within a sector", IMAGE, .odd_bytes = 1234},
    {"file on ramfs", IMAGE, .filesystem = "ramfs"},
    {"block device", LOOP, .odd_bytes = 512, .sector = 512},
    {"block device with 4K sectors", LOOP, .sector = 4096},
    {"block device without quick zeroes", LOOP, .sector = 512, .filesystem = "ramfs"},
    {"NBD", NBD, .server = LIMITS("1", "1M")},
    {"NBD with 4K blocks", NBD, .server = LIMITS("4K", "64K")},
    {"NBD with 64K blocks", NBD, .server = LIMITS("64K", "64K")},
    {"bare NBD", NBD, .odd_bytes = 123, .server = {"--no-sr", "--filter=nozero", "--filter=fua"}},
};

static const struct kind *kind;
static struct options options;
static struct device *device;
static char name[64];
static int loop = -1;
static bool has_mounted;
static _Alignas(4096) char data[RUN_BYTES], seen[RUN_BYTES];

/* ---- Making devices ---- */

static void enter_filesystem(const char *type, const char *settings) {
  if (mkdir("mounted", 0700) || mount(type, "mounted", type, 0, settings))
    skip();
  has_mounted = true;
  assert_int_equal(chdir("mounted"), 0);
}

/* The loop device goes away with its last descriptor. */
static void attach_loop(void) {
  int control = open("/dev/loop-control", O_RDWR | O_CLOEXEC);
  int file = open("disk", O_RDWR | O_CLOEXEC);
  struct loop_config config = {
      .fd = (uint32_t)file, .block_size = kind->sector, .info.lo_flags = LO_FLAGS_AUTOCLEAR};
  for (bool was_taken = true; was_taken;) {
    snprintf(name, sizeof name, "/dev/loop%d", ioctl(control, LOOP_CTL_GET_FREE));
    loop = open(name, O_RDWR | O_CLOEXEC);
    if (loop < 0 || !ioctl(loop, LOOP_CONFIGURE, &config))
      break;
    was_taken = errno == EBUSY;
    close(loop);
    loop = -1;
  }
  close(file);
  close(control);
  if (loop < 0)
    skip();
}

static void serve_disk(void) {
  const char *const *more = kind->server;
  SERVE("file", "disk", more[0], more[1], more[2], more[3], more[4]);
}

static void reopen(enum device_access access) {
  struct error error;
  device_close(device);
  assert_int_equal(device_open(&device, name, ROLE_HDD, access, &options, NULL, &error), 0);
  assert_int_equal(device->size, SIZE + kind->odd_bytes);
}

static void open_disk(void) {
  if (kind->filesystem)
    enter_filesystem(kind->filesystem, NULL);
  make_sparse_file("disk", SIZE + kind->odd_bytes);
  snprintf(name, sizeof name, "%s", kind->medium == NBD ? URI : "disk");
  if (kind->medium == LOOP)
    attach_loop();
  if (kind->medium == NBD)
    serve_disk();
  reopen(ACCESS_READ_WRITE);
}

static void cut_to(uint64_t size) {
  assert_int_equal(truncate("disk", (off_t)size), 0);
  if (kind->medium == LOOP)
    assert_int_equal(ioctl(loop, LOOP_SET_CAPACITY), 0);
}

static int write_run(uint64_t offset) {
  return device_write(device, data, RUN_BYTES, offset);
}

static void assert_run(uint64_t offset, const char *expected) {
  assert_int_equal(device_read(device, seen, RUN_BYTES, offset), 0);
  assert_true(!memcmp(seen, expected, RUN_BYTES));
}

/* ---- The contract ---- */

static void any_range_reads_as_it_was_written(void **state) {
  (void)state;
  open_disk();
  char *model = exercise_device(device, 60);
  assert_int_equal(device_sync(device), 0);
  assert_file_holds("disk", model, device->size);
  free(model);
  assert_true(deep_batch_works(device));
}

static void a_part_beyond_the_end_fails_alone(void **state) {
  (void)state;
  open_disk();
  struct io batch[] = {{data, device->size - 1, 2, 1}, {data, 0, RUN_BYTES, 1}};
  assert_int_equal(device_write_batch(device, batch, COUNT_OF(batch)), -EIO);
  assert_int_equal(batch[1].result, 0);
  assert_run(0, data);
  assert_int_equal(device_read(device, seen, 2, device->size - 1), -EIO);
  assert_int_equal(device->ops->zero(device, 0, device->size + 1, 0), -EIO);
  assert_run(0, data);
}

static void a_zero_is_done_whole_or_refused_with_nothing_changed(void **state) {
  (void)state;
  open_disk();
  for (unsigned flags = 0; flags <= (ZERO_MAY_TRIM | ZERO_FAST); flags++)
    for (uint32_t margin = 0; margin <= 700; margin += 700) {
      assert_int_equal(write_run(MIB), 0);
      char expected[RUN_BYTES];
      memcpy(expected, data, RUN_BYTES);
      uint64_t length = RUN_BYTES - 2 * margin;
      int result = device->ops->zero(device, MIB + margin, length, flags);
      if (result)
        assert_true(result == -ENOTSUP && flags & ZERO_FAST);
      else
        memset(expected + margin, 0, length);
      assert_run(MIB, expected);
    }
}

static void a_discard_spares_what_lies_outside_it(void **state) {
  (void)state;
  open_disk();
  uint64_t start = 100 + RUN_BYTES, end = MIB + 100;
  assert_int_equal(write_run(start - RUN_BYTES) || write_run(end), 0);
  assert_int_equal(device->ops->discard(device, start, end - start), 0);
  assert_run(start - RUN_BYTES, data);
  assert_run(end, data);
}

static void data_is_never_called_a_hole(void **state) {
  (void)state;
  open_disk();
  assert_int_equal(write_run(MIB), 0);
  for (uint64_t offset = 1, length; offset < device->size; offset += length) {
    bool is_hole;
    length = device->ops->extent(device, offset, device->size - offset, &is_hole);
    assert_in_range(length, 1, device->size - offset);
    assert_false(is_hole && offset < MIB + RUN_BYTES && offset + length > MIB);
  }
}

static void assert_changes_fail(int result) {
  assert_int_equal(write_run(0), result);
  assert_int_equal(write_run(device->size - RUN_BYTES), result);
  assert_int_equal(device->ops->zero(device, 0, MIB, ZERO_MAY_TRIM), result);
  assert_int_equal(device->ops->discard(device, 0, MIB), result);
}

static void a_reader_changes_nothing(void **state) {
  (void)state;
  open_disk();
  assert_int_equal(write_run(4096), 0);
  reopen(ACCESS_READ_ONLY);
  assert_changes_fail(-EROFS);
  assert_int_equal(device_sync(device), 0);
  assert_run(4096, data);
}

/* The error for what a disk has lost. NBD has no word for it. */
static int loss(void) {
  return kind->medium == NBD ? -EIO : -ENODEV;
}

static void a_short_read_is_a_failure(void **state) {
  (void)state;
  open_disk();
  assert_int_equal(write_run(0) || device_sync(device), 0);
  for (uint32_t excess = 0; excess <= 100; excess += 100) {
    cut_to(MIB + 4096 - excess);
    _Alignas(4096) char kept[RUN_BYTES];
    struct io batch[] = {{seen, MIB, RUN_BYTES, 1}, {kept, 0, RUN_BYTES, 1}};
    assert_int_equal(device_read_batch(device, batch, COUNT_OF(batch)), loss());
    assert_int_equal(batch[1].result, 0);
    assert_true(!memcmp(kept, data, RUN_BYTES));
  }
}

static void a_removed_disk_fails_everything_and_is_not_called_full(void **state) {
  (void)state;
  options.hdd_timeout = 0;
  open_disk();
  assert_int_equal(write_run(MIB), 0);
  if (kind->medium == NBD)
    kill_server();
  else
    cut_to(0);
  assert_int_equal(device_sync(device), loss());
  assert_changes_fail(loss());
  assert_int_equal(device_read(device, seen, RUN_BYTES, MIB), loss());
  bool is_hole;
  device->ops->extent(device, MIB, RUN_BYTES, &is_hole);
  assert_false(is_hole);
}

static int write_and_sync(uint64_t offset) {
  struct io batch[] = {{data, offset, RUN_BYTES, 1}, {data, 0, RUN_BYTES, 1}};
  int written = device_write_batch(device, batch, COUNT_OF(batch)), synced = device_sync(device);
  return written ? written : synced;
}

static void a_full_disk_says_so_until_space_is_freed(void **state) {
  (void)state;
  if (kind->filesystem)
    skip(); /* ramfs never fills */
  enter_filesystem("tmpfs", "size=1m");
  open_disk();
  assert_int_equal(write_and_sync(RUN_BYTES), 0);
  int ballast = open("ballast", O_WRONLY | O_CREAT, 0600);
  while (write(ballast, data, 4096) > 0)
    continue;
  /* With room for one page, a file's write stops short. A loop device takes that for success. */
  if (kind->medium != LOOP)
    assert_int_equal(ftruncate(ballast, lseek(ballast, 0, SEEK_END) - 4096), 0);
  close(ballast);
  int result = write_and_sync(MIB);
  /* The page cache of a block device reports every failure to write back as EIO. */
  if (result != -EIO || kind->medium != LOOP || options.direct)
    assert_int_equal(result, -ENOSPC);
  assert_int_equal(unlink("ballast"), 0);
  assert_int_equal(write_and_sync(MIB), 0);
  assert_run(MIB, data);
}

/* ---- Running it on each kind ---- */

static int set_up(void **state) {
  options.hdd_timeout = PATIENCE;
  for (size_t i = 0; i < RUN_BYTES; i++)
    data[i] = (char)(1 + i % 251);
  return enter_scratch(state);
}

static int tear_down(void **state) {
  device_close(device);
  device = NULL;
  kill_server();
  if (loop >= 0)
    close(loop);
  loop = -1;
  if (has_mounted && (chdir(*state) || umount2("mounted", MNT_DETACH)))
    return -1;
  has_mounted = false;
  return leave_scratch(state);
}

#define TEST(test) cmocka_unit_test_setup_teardown(test, set_up, tear_down)

static int check_kind(void) {
  const struct CMUnitTest tests[] = {
      TEST(any_range_reads_as_it_was_written),
      TEST(a_part_beyond_the_end_fails_alone),
      TEST(a_zero_is_done_whole_or_refused_with_nothing_changed),
      TEST(a_discard_spares_what_lies_outside_it),
      TEST(data_is_never_called_a_hole),
      TEST(a_reader_changes_nothing),
      TEST(a_short_read_is_a_failure),
      TEST(a_removed_disk_fails_everything_and_is_not_called_full),
      TEST(a_full_disk_says_so_until_space_is_freed),
  };
  print_message("%s, direct=%d, io-uring=%d\n", kind->name, options.direct, options.io_uring);
  return cmocka_run_group_tests_name(kind->name, tests, NULL, NULL);
}

int main(void) {
  options_init(&options);
  int failures = 0;
  for (kind = kinds; kind < kinds + COUNT_OF(kinds); kind++)
    for (unsigned path = 0; path < (kind->medium == NBD ? 1 : 4); path++) {
      options.io_uring = path & 1;
      options.direct = path & 2;
      failures += check_kind();
    }
  return failures != 0;
}
