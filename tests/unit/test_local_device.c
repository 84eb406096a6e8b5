/* What only files do as devices, and markers. test_device_contract.c has what all devices do. */
#include <errno.h>
#include <fcntl.h>
#include <linux/filter.h>
#include <linux/seccomp.h>
#include <pthread.h>
#include <sched.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mount.h>
#include <sys/prctl.h>
#include <sys/stat.h>
#include <sys/syscall.h>
#include <sys/wait.h>
#include <unistd.h>

#include "tests/unit/device_checks.h"

#define CHILD_SKIPS 77

static struct options options;
static struct line_counter lines;
static struct error error;

static int try_open(struct device **device, const char *path, enum device_access access) {
  struct logger logger = lines.wanted ? counting_logger(&lines) : (struct logger){0};
  return device_open(device, path, ROLE_HDD, access, &options, &logger, &error);
}

static struct device *open_new(uint64_t size) {
  struct device *device;
  make_sparse_file("disk", size);
  assert_int_equal(try_open(&device, "disk", ACCESS_READ_WRITE), 0);
  assert_int_equal(device->size, size);
  return device;
}

static void assert_child_succeeds(pid_t child) {
  int status;
  assert_int_equal(waitpid(child, &status, 0), child);
  if (WIFEXITED(status) && WEXITSTATUS(status) == CHILD_SKIPS)
    skip();
  assert_int_equal(status, 0);
}

static void forbid(unsigned system_call) {
  struct sock_filter filter[] = {
      BPF_STMT(BPF_LD | BPF_W | BPF_ABS, offsetof(struct seccomp_data, nr)),
      BPF_JUMP(BPF_JMP | BPF_JEQ | BPF_K, system_call, 0, 1),
      BPF_STMT(BPF_RET | BPF_K, SECCOMP_RET_ERRNO | EPERM),
      BPF_STMT(BPF_RET | BPF_K, SECCOMP_RET_ALLOW),
  };
  if (prctl(PR_SET_NO_NEW_PRIVS, 1, 0, 0, 0) ||
      prctl(PR_SET_SECCOMP, SECCOMP_MODE_FILTER, &(struct sock_fprog){COUNT_OF(filter), filter}))
    _exit(CHILD_SKIPS);
}

static void rings_carry_the_data_on_both_sides_of_a_fork(void **state) {
  (void)state;
  lines = (struct line_counter){"io_uring", 0};
  struct device *device = open_new(DEEP_BATCH_BYTES);
  assert_true(deep_batch_works(device));
  pid_t child = fork();
  if (!child) {
    if (lines.count)
      _exit(CHILD_SKIPS);
    forbid(SYS_pread64);
    forbid(SYS_pwrite64);
    _exit(!deep_batch_works(device));
  }
  device_close(device);
  assert_child_succeeds(child);
}

static bool falls_back_and_says_so(const char *path, const char *wanted) {
  lines = (struct line_counter){wanted, 0};
  struct device *device;
  return !try_open(&device, path, ACCESS_READ_WRITE) && deep_batch_works(device) &&
         lines.count == 1;
}

static void forbidden_io_uring_falls_back(void **state) {
  (void)state;
  static const unsigned calls[] = {SYS_io_uring_setup, SYS_io_uring_enter};
  make_sparse_file("disk", DEEP_BATCH_BYTES);
  for (size_t i = 0; i < COUNT_OF(calls); i++) {
    pid_t child = fork();
    if (!child) {
      forbid(calls[i]);
      _exit(!falls_back_and_says_so("disk", "io_uring is not available"));
    }
    assert_child_succeeds(child);
  }
}

static void io_uring_forbidden_after_the_open_falls_back(void **state) {
  (void)state;
  struct device *device = open_new(DEEP_BATCH_BYTES);
  pid_t child = fork();
  if (!child) {
    forbid(SYS_io_uring_enter);
    _exit(!deep_batch_works(device));
  }
  device_close(device);
  assert_child_succeeds(child);
}

static void ramfs_falls_back(void **state) {
  (void)state;
  pid_t child = fork();
  if (!child) {
    if (unshare(CLONE_NEWNS) || mount(NULL, "/", NULL, MS_REC | MS_PRIVATE, NULL) ||
        mkdir("ram", 0700) || mount("ramfs", "ram", "ramfs", 0, NULL))
      _exit(CHILD_SKIPS);
    make_sparse_file("ram/disk", DEEP_BATCH_BYTES);
    _exit(!falls_back_and_says_so("ram/disk", "O_DIRECT is not available"));
  }
  assert_child_succeeds(child);
}

/* Linux counts these mappings against the user's locked memory. */
static uint64_t bytes_in_rings(void) {
  FILE *maps = fopen("/proc/self/maps", "r");
  assert_non_null(maps);
  uint64_t bytes = 0;
  for (char line[PATH_MAX], *dash; fgets(line, sizeof line, maps);)
    if (strstr(line, "[io_uring]")) {
      uint64_t start = strtoull(line, &dash, 16);
      bytes += strtoull(dash + 1, NULL, 16) - start;
    }
  fclose(maps);
  return bytes;
}

static void rings_take_little_locked_memory(void **state) {
  (void)state;
  lines = (struct line_counter){"io_uring", 0};
  options.buffers = 256;
  struct device *device = open_new(MIB);
  uint64_t pages = bytes_in_rings() / (uint64_t)getpagesize();
  device_close(device);
  if (lines.count)
    skip();
  assert_in_range(pages, 1, 96);
}

static void assert_extent(struct device *device, uint64_t offset, uint64_t length, bool is_hole) {
  bool found;
  assert_int_equal(device->ops->extent(device, offset, device->size - offset, &found), length);
  assert_int_equal(found, is_hole);
}

static void huge_ranges_are_cleared_without_writing(void **state) {
  (void)state;
  static _Alignas(4096) char data[64 * KIB] = {1};
  const uint64_t size = 1024 * GIB;
  struct device *device = open_new(size);
  for (int is_discard = 0; is_discard < 2; is_discard++) {
    assert_int_equal(device_write(device, data, sizeof data, GIB), 0);
    assert_extent(device, 100, GIB - 100, true);
    assert_extent(device, GIB, sizeof data, false);
    assert_extent(device, GIB + sizeof data, size - GIB - sizeof data, true);
    assert_int_equal(is_discard ? device->ops->discard(device, 0, size)
                                : device->ops->zero(device, 0, size, ZERO_MAY_TRIM | ZERO_FAST),
                     0);
    assert_extent(device, 0, size, true);
  }
  device_close(device);
}

static void readers_share_a_file_and_keep_writers_out(void **state) {
  (void)state;
  struct device *first, *second, *writer;
  make_sparse_file("disk", MIB);
  assert_int_equal(try_open(&first, "disk", ACCESS_READ_ONLY), 0);
  assert_int_equal(try_open(&second, "disk", ACCESS_READ_ONLY), 0);
  assert_int_equal(try_open(&writer, "disk", ACCESS_READ_WRITE), -EBUSY);
  assert_contains(error.text, "HDD disk is in use");
  device_close(first);
  device_close(second);
}

static void *close_soon(void *device) {
  usleep(50000);
  device_close(device);
  return NULL;
}

static void a_busy_file_is_retried(void **state) {
  (void)state;
  pthread_t closer;
  assert_int_equal(pthread_create(&closer, NULL, close_soon, open_new(MIB)), 0);
  struct device *device;
  assert_int_equal(try_open(&device, "disk", ACCESS_READ_WRITE), 0);
  pthread_join(closer, NULL);
  device_close(device);
}

static void what_is_no_disk_is_refused(void **state) {
  (void)state;
  struct device *device;
  assert_int_equal(try_open(&device, "absent", ACCESS_READ_WRITE), -ENOENT);
  assert_contains(error.text, "check the path");
  assert_int_equal(try_open(&device, ".", ACCESS_READ_WRITE), -ENOTBLK);
  assert_int_equal(mkfifo("fifo", 0600), 0);
  assert_int_equal(try_open(&device, "fifo", ACCESS_READ_ONLY), -ENOTBLK);
  assert_int_equal(device_open(&device, "nbd+unix:///?socket=absent", ROLE_SSD, ACCESS_READ_WRITE,
                               &options, NULL, &error),
                   -EINVAL);
}

static void one_file_is_known_by_any_name(void **state) {
  (void)state;
  make_sparse_file("one", 0);
  make_sparse_file("other", 0);
  assert_int_equal(link("one", "hard") || symlink("one", "soft"), 0);
  assert_true(device_names_overlap("hard", "./soft"));
  assert_false(device_names_overlap("one", "other"));
  assert_false(device_names_overlap("one", "absent"));
  assert_false(device_name_is_uri("nbd0.img"));
  assert_true(device_name_is_uri("nbds+unix:///?socket=s"));
}

static void a_new_partition_table_is_seen(void **state) {
  (void)state;
  struct device *device = open_new(8 * MIB);
  struct device_contents contents;
  assert_int_equal(device_probe(device, &contents, &error), 0);
  /* One Linux partition of 4096 sectors, from sector 2048. */
  unsigned char mbr[512] = {[450] = 0x83, [455] = 8, [459] = 16, [510] = 0x55, 0xaa};
  assert_int_equal(device_write(device, mbr, sizeof mbr, 0), 0);
  assert_int_equal(device_probe(device, &contents, &error), 1);
  assert_string_equal(contents.text, "a dos partition table");
  struct survey survey = {0};
  device->ops->survey(device, &survey);
  assert_int_equal(survey.partitions, 1);
  assert_int_equal(survey.partition_offsets[0], MIB);
  device_close(device);
}

static void markers_are_kept_by_cache(void **state) {
  (void)state;
  struct marker_store *store;
  uint32_t value;
  assert_int_equal(marker_store_open(&store, "deep/state/", &error), 0);
  assert_int_equal(store->load(store, 1, &value), -ENOENT);
  assert_int_equal(store->remove(store, 1), 0);
  assert_int_equal(access("deep", F_OK), -1);

  assert_int_equal(mkdir("elsewhere", 0700) || chdir("elsewhere"), 0);
  assert_int_equal(store->save(store, 1, 7) || store->save(store, 2, 8), 0);
  assert_int_equal(store->save(store, 1, UINT32_MAX) || store->remove(store, 2), 0);
  assert_int_equal(store->load(store, 1, &value), 0);
  assert_int_equal(value, UINT32_MAX);
  assert_int_equal(store->load(store, 2, &value), -ENOENT);
  assert_int_equal(truncate("../deep/state/0000000000000001.marker", 3), 0);
  assert_int_equal(store->load(store, 1, &value), -EBADMSG);
  marker_store_close(store);
}

static void a_marker_that_cannot_be_saved_says_so(void **state) {
  (void)state;
  struct marker_store *store;
  uint32_t value;
  make_sparse_file("file", 0);
  assert_int_equal(marker_store_open(&store, "file/state", &error), 0);
  assert_int_equal(store->save(store, 1, 1), -ENOTDIR);
  assert_int_equal(store->load(store, 1, &value), -ENOENT);
  marker_store_close(store);
}

static int set_up(void **state) {
  options_init(&options);
  lines.wanted = NULL;
  return enter_scratch(state);
}

#define TEST(test) cmocka_unit_test_setup_teardown(test, set_up, leave_scratch)

int main(void) {
  const struct CMUnitTest tests[] = {
      TEST(rings_carry_the_data_on_both_sides_of_a_fork),
      TEST(forbidden_io_uring_falls_back),
      TEST(io_uring_forbidden_after_the_open_falls_back),
      TEST(ramfs_falls_back),
      TEST(rings_take_little_locked_memory),
      TEST(huge_ranges_are_cleared_without_writing),
      TEST(readers_share_a_file_and_keep_writers_out),
      TEST(a_busy_file_is_retried),
      TEST(what_is_no_disk_is_refused),
      TEST(one_file_is_known_by_any_name),
      TEST(a_new_partition_table_is_seen),
      TEST(markers_are_kept_by_cache),
      TEST(a_marker_that_cannot_be_saved_says_so),
  };
  return cmocka_run_group_tests(tests, NULL, NULL);
}
