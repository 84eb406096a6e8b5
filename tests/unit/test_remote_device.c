/* The remote device against real nbdkit servers. */
#include <errno.h>
#include <fcntl.h>
#include <pthread.h>
#include <signal.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/stat.h>
#include <sys/wait.h>
#include <unistd.h>

#include "core/devices/excerpt.h"
#include "tests/unit/device_server.h"

#define SIZE MIB

/* This server keeps unflushed writes in a temporary file, so killing it loses them. */
#define FORGETFUL "--filter=cache", "file", "disk", "cache=writeback"
/* This one is shell scripts, and offers only what it is given. */
#define READ_SCRIPT "dd if=disk skip=$4 count=$3 iflag=skip_bytes,count_bytes bs=1M status=none"
#define WRITE_SCRIPT "dd of=disk seek=$4 oflag=seek_bytes conv=notrunc bs=1M status=none"
#define PLAIN_READ ("pread=" READ_SCRIPT)
#define PLAIN_WRITE ("pwrite=" WRITE_SCRIPT)
#define SCRIPTED "eval", "get_size=stat -c %s disk", "thread_model=echo parallel"

static struct options options;
static struct line_counter lines;
static struct error error;
static struct device *device;
static char block[4096];

static int try_open(const char *uri, enum device_access access) {
  struct logger logger = counting_logger(&lines);
  device_close(device);
  return device_open(&device, uri, ROLE_HDD, access, &options, &logger, &error);
}

static void open_remote(void) {
  assert_int_equal(try_open(URI, ACCESS_READ_WRITE), 0);
}

static int write_block(char letter, uint64_t offset, bool durable) {
  char data[sizeof block];
  struct io part = {memset(data, letter, sizeof data), offset, sizeof data, 1};
  device->ops->write(device, &part, 1, durable);
  return part.result;
}

static int read_block(uint64_t offset) {
  int result = device_read(device, block, sizeof block, offset);
  return result ? result : block[0];
}

/* A durable write of 'w' at 0, from another thread. */
static int background_result;
static void *write_in_background(void *unused) {
  background_result = write_block('w', 0, true);
  return unused;
}

static pthread_t start_write(void) {
  pthread_t thread;
  assert_int_equal(pthread_create(&thread, NULL, write_in_background, NULL), 0);
  return thread;
}

static int finish_write(pthread_t thread) {
  pthread_join(thread, NULL);
  return background_result;
}

static void a_server_without_extents_is_all_data(void **state) {
  (void)state;
  SERVE("--no-sr", "file", "disk");
  open_remote();
  bool is_hole;
  assert_int_equal(device->ops->extent(device, 1, 5000, &is_hole), 5000);
  assert_false(is_hole);
}

static void a_server_without_flush_is_warned_of(void **state) {
  (void)state;
  lines.wanted = "offers no flush";
  SERVE(SCRIPTED, PLAIN_READ, PLAIN_WRITE);
  open_remote();
  assert_int_equal(lines.count, 1);
  assert_int_equal(write_block('a', 0, true) || device_sync(device), 0);
  assert_int_equal(device->ops->discard(device, 0, SIZE), 0);
  assert_int_equal(read_block(0), 'a');
}

static void huge_ranges_are_cleared_and_mapped(void **state) {
  (void)state;
  SERVE("memory", "200G");
  open_remote();
  for (int is_discard = 0; is_discard < 2; is_discard++) {
    bool is_hole;
    assert_int_equal(write_block('a', 150 * GIB, false), 0);
    assert_int_equal(device->ops->extent(device, 150 * GIB - 7, MIB, &is_hole), 7);
    assert_true(is_hole);
    assert_in_range(device->ops->extent(device, 150 * GIB, MIB, &is_hole), sizeof block, MIB);
    assert_false(is_hole);
    assert_int_equal(is_discard
                         ? device->ops->discard(device, 0, device->size)
                         : device->ops->zero(device, 0, device->size, ZERO_MAY_TRIM | ZERO_FAST),
                     0);
    assert_int_equal(read_block(150 * GIB), 0);
  }
}

static void long_trims_are_cut_for_a_server_that_refuses_them(void **state) {
  (void)state;
  SERVE(SCRIPTED, PLAIN_READ, PLAIN_WRITE, "block_size=echo 512 4K 256K",
        "trim=[ $3 -le 262144 ] || { echo EINVAL >&2; exit 1; }; printf t >>trims");
  open_remote();
  assert_int_equal(device->ops->discard(device, 0, SIZE), 0);
  assert_file_holds("trims", "tttt", 4);
}

static void a_fast_zero_that_is_refused_halfway_is_finished(void **state) {
  (void)state;
  SERVE(SCRIPTED, PLAIN_READ, PLAIN_WRITE, "block_size=echo 512 4K 256K", "can_fast_zero=true",
        ("zero=[ $3 -le 262144 ] || { echo EINVAL >&2; exit 1; }; "
         "case $4,$5 in [1-9]*fast*) echo ENOTSUP >&2; exit 1;; esac; "
         "head -c $3 /dev/zero | " WRITE_SCRIPT));
  open_remote();
  assert_int_equal(write_block('a', 0, false) || write_block('b', SIZE / 2, false), 0);
  assert_int_equal(device->ops->zero(device, SIZE / 2, 4096, ZERO_FAST), -ENOTSUP);
  assert_int_equal(read_block(SIZE / 2), 'b');
  assert_int_equal(device->ops->zero(device, 0, SIZE, ZERO_FAST), 0);
  assert_int_equal(read_block(0), 0);
  assert_int_equal(read_block(SIZE / 2), 0);
}

static void partitions_are_found(void **state) {
  (void)state;
  SERVE("partitioning", "disk", "disk", "partition-type=gpt");
  open_remote();
  struct survey survey = {0};
  device->ops->survey(device, &survey);
  assert_int_equal(survey.partitions, 2);
  assert_int_equal(survey.partition_offsets[1], MIB + SIZE);
}

static void an_excerpt_has_the_places_of_signatures(void **state) {
  (void)state;
  const uint64_t size = 64 * MIB + 4096;
  const uint64_t places[] = {
      0,
      64 * KIB,                    /* btrfs */
      4 * MIB,                     /* the last header of LUKS2 */
      size - 3087 * UINT64_C(512), /* Promise RAID */
      64 * MIB - 512 * KIB,        /* ZFS */
      64 * MIB - 64 * KIB,         /* md 0.9 */
      size - 4096,
  };
  SERVE("memory", "65540K");
  open_remote();
  for (size_t i = 0; i < COUNT_OF(places); i++)
    assert_int_equal(write_block('s', places[i], false), 0);
  int fd = excerpt_open(device);
  assert_int_equal(lseek(fd, 0, SEEK_END), size);
  for (size_t i = 0; i < COUNT_OF(places); i++) {
    assert_int_equal(pread(fd, block, sizeof block, (off_t)places[i]), sizeof block);
    assert_null(memchr(block, 0, sizeof block));
  }
  close(fd);
}

static void unusable_servers_are_refused(void **state) {
  (void)state;
  assert_int_equal(try_open(URI, ACCESS_READ_WRITE), -ENOENT);
  assert_contains(error.text, "that its server is running");
  SERVE("-r", "file", "disk");
  assert_int_equal(try_open(URI, ACCESS_READ_WRITE), -EROFS);
  assert_int_equal(try_open(URI, ACCESS_READ_ONLY), 0);
}

static void a_servers_error_is_passed_on(void **state) {
  (void)state;
  lines.wanted = "lost the link";
  SERVE("--filter=error", "file", "disk", "error-pwrite=ENOSPC", "error-pwrite-rate=1");
  open_remote();
  assert_int_equal(write_block('a', 0, true), -ENOSPC);
  assert_int_equal(read_block(0), 0);
  assert_int_equal(lines.count, 0);
}

/* Each write is answered only once the server holds all four. */
static void callers_share_the_connection(void **state) {
  (void)state;
  SERVE(SCRIPTED, PLAIN_READ,
        ("pwrite=cat >got.$$; while [ -e disk ] && [ $(ls got.* | wc -l) -lt 4 ]; do sleep 0.01; "
         "done"));
  open_remote();
  pthread_t first = start_write();
  struct io batch[] = {{block, 4096, 4096, 1}, {block, 8192, 4096, 1}, {block, 16384, 4096, 1}};
  assert_int_equal(device_write_batch(device, batch, COUNT_OF(batch)), 0);
  assert_int_equal(finish_write(first), 0);
}

static void sync_fails_once_for_writes_that_a_lost_link_took(void **state) {
  (void)state;
  SERVE(FORGETFUL);
  open_remote();
  for (int reads_first = 0; reads_first < 2; reads_first++) {
    assert_int_equal(write_block('a', 0, false), 0);
    SERVE(FORGETFUL);
    if (reads_first)
      assert_int_equal(read_block(0), 0);
    assert_int_equal(device_sync(device), -EIO);
    assert_int_equal(device_sync(device), 0);
  }
}

static void durable_changes_outlast_the_server(void **state) {
  (void)state;
  for (int has_fua = 0; has_fua < 2; has_fua++) {
    const char *fua = has_fua ? "--filter=nofilter" : "--filter=fua"; /* the latter hides FUA */
    make_sparse_file("disk", SIZE);
    SERVE(fua, FORGETFUL);
    open_remote();
    assert_int_equal(write_block('a', 0, false) || write_block('b', 4096, false), 0);
    assert_int_equal(device_sync(device) || device->ops->zero(device, 4096, 4096, 0), 0);
    SERVE(fua, FORGETFUL);
    assert_int_equal(write_block('c', 8192, true), 0);
    SERVE(fua, FORGETFUL);
    assert_int_equal(read_block(0), 'a');
    assert_int_equal(read_block(4096), 0);
    assert_int_equal(read_block(8192), 'c');
    assert_int_equal(device_sync(device), 0);
  }
}

static void a_request_in_flight_is_sent_again(void **state) {
  (void)state;
  SERVE("--filter=log", "--filter=delay", "file", "disk", "wdelay=1000",
        "logscript=touch seen$act");
  open_remote();
  pthread_t writer = start_write();
  EVENTUALLY(!access("seenWrite", F_OK));
  SERVE("file", "disk");
  assert_int_equal(finish_write(writer), 0);
  assert_int_equal(read_block(0), 'w');
}

/* The server turns a read away, but holds a write until well after the next connection is made. */
static void an_old_write_cannot_land_on_a_newer_one(void **state) {
  (void)state;
  SERVE(SCRIPTED, "flush=true", "open=[ ! -e held ] || touch again",
        ("pread=if mkdir refused; then echo ESHUTDOWN >&2; exit 1; fi; " READ_SCRIPT),
        ("pwrite=if mkdir held; then while [ -e disk ] && [ ! -e again ]; do sleep 0.01; done; "
         "sleep 0.5; " WRITE_SCRIPT "; touch landed; else " WRITE_SCRIPT "; fi"));
  open_remote();
  pthread_t writer = start_write();
  EVENTUALLY(!access("held", F_OK));
  assert_int_equal(read_block(4096), 0);
  assert_int_equal(finish_write(writer), 0);
  assert_int_equal(write_block('n', 0, true), 0);
  EVENTUALLY(!access("landed", F_OK));
  assert_int_equal(read_block(0), 'n');
}

static void a_silent_server_times_out_and_is_retried(void **state) {
  (void)state;
  options.hdd_timeout = SECOND;
  lines.wanted = "stopped answering";
  SERVE("file", "disk");
  open_remote();
  kill(server, SIGSTOP);
  waitpid(server, NULL, WUNTRACED);
  /* If each of these waited, the test would outlast any patience. */
  for (int i = 0; i < 1000; i++)
    assert_int_equal(write_block('a', 0, false), -EIO);
  assert_int_equal(lines.count, 1);
  kill(server, SIGCONT);
  EVENTUALLY(read_block(4096) == 0);
}

static void another_disk_is_not_taken_for_ours(void **state) {
  (void)state;
  lines.wanted = "it now has 2097152 bytes";
  SERVE("file", "disk");
  open_remote();
  make_sparse_file("other", 2 * SIZE);
  SERVE("file", "other");
  pthread_t writer = start_write();
  EVENTUALLY(lines.count);
  SERVE("file", "disk");
  assert_int_equal(finish_write(writer), 0);
  struct stat other;
  assert_int_equal(stat("other", &other) || other.st_blocks, 0);
}

static void stop_waiting_ends_only_waits(void **state) {
  (void)state;
  static const int signals[] = {SIGKILL, SIGSTOP};
  options.hdd_timeout = 100 * PATIENCE;
  for (size_t i = 0; i < COUNT_OF(signals); i++) {
    SERVE("file", "disk");
    open_remote();
    kill(server, signals[i]);
    waitid(P_PID, (id_t)server, &(siginfo_t){0}, WEXITED | WSTOPPED | WNOWAIT);
    pthread_t writer = start_write();
    usleep(20000);
    device->ops->stop_waiting(device);
    assert_int_equal(finish_write(writer), -EIO);
  }
  /* The server now has two seconds to answer, and a busy disk can take longer over a sync. */
  SERVE("memory", "1M");
  open_remote();
  device->ops->stop_waiting(device);
  assert_int_equal(write_block('a', 0, false) || device_sync(device), 0);
}

static void relative_paths_and_tls_survive_a_chdir(void **state) {
  char deep[128] = "";
  const char *const folders[] = {"a b&c%", memset(deep, 'd', sizeof deep - 1)};
  for (size_t i = 0; i < COUNT_OF(folders); i++) {
    assert_int_equal(mkdir(folders[i], 0700) || chdir(folders[i]), 0);
    FILE *keys = fopen("keys", "w");
    fputs("cache:00112233445566778899aabbccddeeff\n", keys);
    fclose(keys);
    /* nbdkit would make the socket's path absolute, and too long. */
    char address[64];
    int here = open(".", O_PATH);
    snprintf(address, sizeof address, "--unix=/proc/self/fd/%d/socket", here);
    const char *const words[] = {"nbdkit",        "--exit-with-parent", address,  "-P", "pid",
                                 "--tls=require", "--tls-psk=keys",     "memory", "1M", NULL};
    start_server(words);
    assert_int_equal(
        try_open("nbds+unix://cache@/?socket=socket&tls-psk-file=keys", ACCESS_READ_WRITE), 0);
    start_server(words);
    close(here);
    assert_int_equal(chdir(*state), 0);
    free(exercise_device(device, 30));
  }
}

static int set_up(void **state) {
  options_init(&options);
  options.hdd_timeout = PATIENCE;
  lines = (struct line_counter){"", 0};
  if (enter_scratch(state))
    return -1;
  make_sparse_file("disk", SIZE);
  return 0;
}

static int tear_down(void **state) {
  device_close(device);
  device = NULL;
  kill_server();
  return leave_scratch(state);
}

#define TEST(test) cmocka_unit_test_setup_teardown(test, set_up, tear_down)

int main(void) {
  const struct CMUnitTest tests[] = {
      TEST(a_server_without_extents_is_all_data),
      TEST(a_server_without_flush_is_warned_of),
      TEST(huge_ranges_are_cleared_and_mapped),
      TEST(long_trims_are_cut_for_a_server_that_refuses_them),
      TEST(a_fast_zero_that_is_refused_halfway_is_finished),
      TEST(partitions_are_found),
      TEST(an_excerpt_has_the_places_of_signatures),
      TEST(unusable_servers_are_refused),
      TEST(a_servers_error_is_passed_on),
      TEST(callers_share_the_connection),
      TEST(sync_fails_once_for_writes_that_a_lost_link_took),
      TEST(durable_changes_outlast_the_server),
      TEST(a_request_in_flight_is_sent_again),
      TEST(an_old_write_cannot_land_on_a_newer_one),
      TEST(a_silent_server_times_out_and_is_retried),
      TEST(another_disk_is_not_taken_for_ours),
      TEST(stop_waiting_ends_only_waits),
      TEST(relative_paths_and_tls_survive_a_chdir),
  };
  return cmocka_run_group_tests(tests, NULL, NULL);
}
