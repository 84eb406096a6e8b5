#include <errno.h>
#include <fcntl.h>
#include <pthread.h>
#include <setjmp.h>
#include <stdarg.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#include "core/base/util.h"
#include "core/server/assembly.h"
#include "include/hybrid.h"

#include <cmocka.h>

#define DISK_SIZE (4 * MIB + 512)
#define THREADS 4
#define RECORD 1000 /* so that neighbours share sectors */

static char folder[PATH_MAX];

static void make_image(const char *path, uint64_t size) {
  int fd = open(path, O_WRONLY | O_CREAT | O_TRUNC, 0600);
  assert_int_equal(ftruncate(fd, size), 0);
  close(fd);
}

static int make_disks(void **state) {
  (void)state;
  make_image("a", DISK_SIZE);
  make_image("b", DISK_SIZE);
  make_image("ssd", 16 * MIB);
  static struct assembly assembly;
  assembly_init(&assembly, (struct logger){NULL, NULL});
  strcpy(assembly.options.ssd, "ssd");
  strcpy(assembly.options.hdd, "b");
  struct error error;
  struct format_result made;
  return assembly_open_disks(&assembly, ACCESS_READ_WRITE, ACCESS_READ_ONLY, &error) ||
         cache_format(assembly.ssd, assembly.hdd, &(struct format_request){0}, &made, &error) ||
         assembly_close(&assembly, &error);
}

static struct hybrid *must_open(const char *const *options) {
  char message[512];
  struct hybrid *cache = hybrid_open(options, message, sizeof message);
  if (!cache)
    fail_msg("%s", message);
  return cache;
}

static struct hybrid *open_in_ram(void) {
  return must_open((const char *[]){"hdd=a", "ram=8M", NULL});
}

static struct hybrid *open_with_ssd(void) {
  return must_open((const char *[]){"ssd=ssd", "hdd=b", "ram=1M", "policy=lru", "idle-delay=0",
                                    "state-dir=.", NULL});
}

static uint64_t counter(struct hybrid *cache, const char *name) {
  uint64_t value = 0;
  assert_int_equal(hybrid_counter(cache, name, &value), 0);
  return value;
}

static void assert_fails(int64_t result, int code) {
  int reported = errno;
  assert_int_equal(result, -1);
  assert_int_equal(reported, code);
}

static void it_behaves_like_a_disk(void **state) {
  (void)state;
  struct hybrid *cache = open_in_ram();
  char text[8] = "";
  assert_int_equal(hybrid_lseek(cache, -3, SEEK_END), DISK_SIZE - 3);
  assert_int_equal(hybrid_write(cache, "abcde", 5), 3);
  assert_fails(hybrid_write(cache, "f", 1), ENOSPC);
  assert_int_equal(hybrid_write(cache, "", 0), 0);
  assert_int_equal(hybrid_read(cache, text, 5), 0);
  assert_int_equal(hybrid_lseek(cache, -2, SEEK_CUR), DISK_SIZE - 2);
  assert_int_equal(hybrid_pread(cache, text, SIZE_MAX, DISK_SIZE - 3), 3);
  assert_string_equal(text, "abc");
  assert_int_equal(hybrid_pread(cache, text, 1, INT64_MAX), 0);

  assert_fails(hybrid_pread(cache, text, 1, -1), EINVAL);
  assert_fails(hybrid_pwrite(cache, text, 1, -1), EINVAL);
  assert_fails(hybrid_lseek(cache, -1, SEEK_SET), EINVAL);
  assert_fails(hybrid_lseek(cache, INT64_MAX, SEEK_CUR), EOVERFLOW);
  assert_fails(hybrid_lseek(cache, 0, SEEK_HOLE), EINVAL);
  assert_int_equal(hybrid_lseek(cache, 0, SEEK_CUR), DISK_SIZE - 2);
  assert_int_equal(hybrid_close(cache), 0);
}

static void without_an_ssd_rereads_stay_in_ram_and_writes_reach_the_file(void **state) {
  (void)state;
  static char data[MIB];
  struct hybrid *cache = open_in_ram();
  assert_int_equal(hybrid_pread(cache, data, MIB, 0), MIB);
  uint64_t from_disk = counter(cache, "hdd_read_bytes");
  assert_int_equal(hybrid_pread(cache, data, MIB, 0), MIB);
  assert_int_equal(counter(cache, "hdd_read_bytes"), from_disk);
  assert_int_equal(counter(cache, "ram_hits") * counter(cache, "block_size"), MIB);

  assert_int_equal(hybrid_pwrite(cache, "new", 4, 4094), 4);
  assert_int_equal(hybrid_fsync(cache), 0);
  assert_int_equal(hybrid_pread(cache, data, 4, 4094), 4);
  assert_string_equal(data, "new");
  int fd = open("a", O_RDONLY);
  assert_int_equal(pread(fd, data + 4, 4, 4094), 4);
  close(fd);
  assert_string_equal(data + 4, "new");
  assert_int_equal(hybrid_close(cache), 0);
}

static void closing_keeps_dirty_data_on_the_ssd(void **state) {
  (void)state;
  static char written[64 * KIB], found[64 * KIB];
  memset(written, 'x', sizeof written);
  struct hybrid *cache = open_with_ssd();
  assert_int_equal(hybrid_pwrite(cache, written, sizeof written, 2 * MIB), sizeof written);
  assert_int_equal(hybrid_close(cache), 0);
  cache = open_with_ssd();
  assert_int_equal(counter(cache, "dirty_blocks") * counter(cache, "block_size"), sizeof written);
  assert_int_equal(hybrid_pread(cache, found, sizeof found, 2 * MIB), sizeof found);
  assert_memory_equal(found, written, sizeof found);
  assert_int_equal(hybrid_close(cache), 0);
}

static void a_refusal_says_why_and_holds_nothing(void **state) {
  (void)state;
  const struct {
    const char *options[4], *reason;
  } cases[] = {
      {{"ram=1M"}, "hdd= is missing"},
      {{"hdd=a", "ram=lots"}, "ram=lots"},
      {{"hdd=a", "lock-memory=on"}, "mlockall"},
      {{"hdd=a", "ssd=./a"}, "same device"},
      {{"hdd=a", "ssd=b"}, "format"},
      {{"hdd=a", "control=b"}, "not a socket"},
      {{"hdd=absent"}, "absent"},
  };
  for (size_t i = 0; i < COUNT_OF(cases); i++) {
    char message[512];
    errno = 0;
    assert_null(hybrid_open(cases[i].options, message, sizeof message));
    assert_int_not_equal(errno, 0);
    if (!strstr(message, cases[i].reason))
      fail_msg("no '%s' in: %s", cases[i].reason, message);
  }
  assert_null(hybrid_open(NULL, NULL, 0));
  assert_int_equal(hybrid_close(NULL), 0);
  assert_int_equal(hybrid_close(open_in_ram()), 0);
}

static void every_listed_counter_can_be_read(void **state) {
  (void)state;
  struct hybrid *cache = open_in_ram();
  for (size_t i = 0; hybrid_counter_name(i); i++)
    counter(cache, hybrid_counter_name(i));
  assert_int_equal(counter(cache, "hdd_size"), DISK_SIZE);
  assert_fails(hybrid_counter(cache, "hits", &(uint64_t){0}), ENOENT);
  assert_int_equal(hybrid_close(cache), 0);
}

struct appender {
  struct hybrid *caches[2];
  char letter;
  int written;
};

static void *append_records(void *argument) {
  struct appender *appender = argument;
  char record[RECORD];
  memset(record, appender->letter, RECORD);
  for (int i = 0; i < 200; i++)
    appender->written += hybrid_write(appender->caches[i % 2], record, RECORD) == RECORD;
  return NULL;
}

static void threads_share_two_caches_and_their_positions(void **state) {
  (void)state;
  struct hybrid *caches[] = {open_in_ram(), open_with_ssd()};
  struct appender appenders[THREADS];
  pthread_t threads[THREADS];
  for (int i = 0; i < THREADS; i++) {
    appenders[i] = (struct appender){{caches[0], caches[1]}, (char)('a' + i), 0};
    pthread_create(&threads[i], NULL, append_records, &appenders[i]);
  }
  for (int i = 0; i < THREADS; i++) {
    pthread_join(threads[i], NULL);
    assert_int_equal(appenders[i].written, 200);
  }
  for (size_t which = 0; which < COUNT_OF(caches); which++) {
    int records[THREADS] = {0};
    for (int i = 0; i < THREADS * 100; i++) {
      char record[RECORD];
      assert_int_equal(hybrid_pread(caches[which], record, RECORD, i * RECORD), RECORD);
      assert_memory_equal(record, record + 1, RECORD - 1);
      assert_in_range(record[0], 'a', 'a' + THREADS - 1);
      assert_true(++records[record[0] - 'a'] <= 100);
    }
    assert_int_equal(hybrid_close(caches[which]), 0);
  }
}

static int enter_folder(void **state) {
  (void)state;
  snprintf(folder, sizeof folder, "%s/library-XXXXXX", getenv("TMPDIR") ?: "/tmp");
  return !mkdtemp(folder) || chdir(folder);
}

static int remove_folder(void **state) {
  (void)state;
  return unlink("a") || unlink("b") || unlink("ssd") || rmdir(folder);
}

int main(void) {
  const struct CMUnitTest tests[] = {
      cmocka_unit_test_setup(it_behaves_like_a_disk, make_disks),
      cmocka_unit_test_setup(without_an_ssd_rereads_stay_in_ram_and_writes_reach_the_file,
                             make_disks),
      cmocka_unit_test_setup(closing_keeps_dirty_data_on_the_ssd, make_disks),
      cmocka_unit_test_setup(a_refusal_says_why_and_holds_nothing, make_disks),
      cmocka_unit_test_setup(every_listed_counter_can_be_read, make_disks),
      cmocka_unit_test_setup(threads_share_two_caches_and_their_positions, make_disks),
  };
  return cmocka_run_group_tests(tests, enter_folder, remove_folder);
}
