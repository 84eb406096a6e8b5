#include "tests/unit/device_checks.h"

#include <fcntl.h>
#include <pthread.h>
#include <spawn.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/wait.h>
#include <unistd.h>

#define WORKERS 4
#define STRIPE (140 * KIB + 77)
#define MOST_PARTS 4
#define DEEP_PARTS (DEEP_BATCH_BYTES / 4096)

int enter_scratch(void **state) {
  const char *base = getenv("TMPDIR");
  char *path;
  if (asprintf(&path, "%s/devices-XXXXXX", base ? base : "/tmp") < 0)
    return -1;
  *state = path;
  return mkdtemp(path) ? chdir(path) : -1;
}

int leave_scratch(void **state) {
  int result = chdir("/") || RUN("rm", "-rf", *state);
  free(*state);
  return result;
}

int run_program(const char *const *words) {
  pid_t child;
  int status;
  if (posix_spawnp(&child, words[0], NULL, NULL, (char *const *)words, environ) ||
      waitpid(child, &status, 0) < 0)
    return -1;
  return status;
}

void make_sparse_file(const char *path, uint64_t size) {
  int fd = open(path, O_WRONLY | O_CREAT | O_TRUNC, 0600);
  assert_true(fd >= 0);
  assert_int_equal(ftruncate(fd, (off_t)size), 0);
  close(fd);
}

void assert_file_holds(const char *path, const void *data, size_t size) {
  char *actual = malloc(size + 1);
  int fd = open(path, O_RDONLY);
  assert_int_equal(read(fd, actual, size + 1), size);
  assert_true(!memcmp(actual, data, size));
  close(fd);
  free(actual);
}

static void count_line(void *context, enum log_level level, const char *line) {
  (void)level;
  struct line_counter *counter = context;
  counter->count += strstr(line, counter->wanted) != NULL;
}

struct logger counting_logger(struct line_counter *counter) {
  return (struct logger){count_line, counter};
}

struct worker {
  pthread_t thread;
  struct device *device;
  char *model, *buffer;
  unsigned index, rounds, seed, faults;
};

static uint64_t below(struct worker *worker, uint64_t limit) {
  return (uint64_t)rand_r(&worker->seed) % limit;
}

/* Up to MOST_PARTS neighbouring parts of one of the worker's stripes, often reaching its ends. */
static size_t pick_batch(struct worker *worker, struct io *batch) {
  static const uint64_t units[] = {1, 512, 4096};
  uint64_t stripes = divide_up(worker->device->size, STRIPE);
  uint64_t turn = below(worker, divide_up(stripes - worker->index, WORKERS));
  uint64_t start = (turn * WORKERS + worker->index) * STRIPE;
  uint64_t end = min_u64(start + STRIPE, worker->device->size), unit = units[below(worker, 3)];
  uint64_t offset = below(worker, 3) ? round_up(start + below(worker, end - start), unit) : start;
  char *base = worker->buffer + start % 4096 + (below(worker, 4) ? 0 : below(worker, 4096));
  size_t count = 0;
  for (; count < MOST_PARTS && offset < end; count++) {
    uint64_t most = below(worker, 2) ? STRIPE : 4096;
    uint64_t length = min_u64(round_up(1 + below(worker, most), unit), end - offset);
    batch[count] = (struct io){base + (offset - start), offset, (uint32_t)length, -1};
    offset += length;
  }
  return count;
}

static void *work(void *argument) {
  struct worker *worker = argument;
  struct device *device = worker->device;
  for (unsigned round = 0; round < worker->rounds; round++) {
    struct io batch[MOST_PARTS];
    size_t count = pick_batch(worker, batch);
    if (!count)
      continue;
    char *data = batch->buffer, *model = worker->model + batch->offset;
    size_t length = batch[count - 1].offset + batch[count - 1].length - batch->offset;
    uint64_t action = below(worker, 20);
    if (action < 9) {
      worker->faults += device_read_batch(device, batch, count) || memcmp(data, model, length);
    } else if (action < 17) {
      for (size_t i = 0; i < length; i += 100)
        memset(model + i, 1 + (int)below(worker, 255), min_u64(100, length - i));
      memcpy(data, model, length);
      device->ops->write(device, batch, count, device->is_remote && action == 9);
      worker->faults += io_failure(batch, count) != 0;
    } else if (action < 19) {
      memset(model, 0, length);
      unsigned flags = action == 17 ? ZERO_MAY_TRIM : 0;
      worker->faults += device->ops->zero(device, batch->offset, length, flags) != 0;
    } else {
      worker->faults += device_sync(device) != 0;
    }
  }
  return NULL;
}

char *exercise_device(struct device *device, unsigned rounds) {
  assert_true(device->size >= WORKERS * STRIPE);
  char *model = calloc(1, device->size);
  struct worker workers[WORKERS];
  for (unsigned i = 0; i < WORKERS; i++) {
    workers[i] = (struct worker){.device = device, .model = model, .index = i, .rounds = rounds};
    workers[i].seed = i + 1;
    workers[i].buffer = aligned_alloc(4096, round_up(STRIPE, 4096) + 8192);
    assert_int_equal(pthread_create(&workers[i].thread, NULL, work, &workers[i]), 0);
  }
  unsigned faults = 0;
  for (unsigned i = 0; i < WORKERS; i++) {
    pthread_join(workers[i].thread, NULL);
    free(workers[i].buffer);
    faults += workers[i].faults;
  }
  assert_int_equal(faults, 0);
  return model;
}

bool deep_batch_works(struct device *device) {
  char *written = aligned_alloc(4096, DEEP_BATCH_BYTES),
       *read = aligned_alloc(4096, DEEP_BATCH_BYTES);
  struct io batch[DEEP_PARTS];
  for (size_t i = 0; i < DEEP_PARTS; i++) {
    for (size_t word = 0; word < 1024; word++)
      ((uint32_t *)written)[i * 1024 + word] = (uint32_t)(i + word + (size_t)getpid());
    batch[i] = (struct io){written + i * 4096, i * 7 % DEEP_PARTS * 4096, 4096, -1};
  }
  bool works = !device_write_batch(device, batch, DEEP_PARTS) && !device_sync(device);
  for (size_t i = 0; i < DEEP_PARTS; i++)
    batch[i].buffer = read + i * 4096;
  works = works && !device_read_batch(device, batch, DEEP_PARTS) &&
          !memcmp(written, read, DEEP_BATCH_BYTES);
  free(written);
  free(read);
  return works;
}
