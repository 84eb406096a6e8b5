/* Random 4 KiB re-reads through libhybrid's RAM cache, against plain O_DIRECT reads of one file. */
#include <errno.h>
#include <fcntl.h>
#include <hybrid.h>
#include <stdbool.h>
#include <stdio.h>
#include <stdlib.h>
#include <time.h>
#include <unistd.h>

#define BLOCK 4096
#define BLOCKS 32768 /* 128 MiB, far more than a CPU's caches hold */
#define ROUNDS 5
#define ROUND_SECONDS 0.4
#define GOAL 10

static _Alignas(BLOCK) uint64_t buffer[BLOCK / sizeof(uint64_t)];

static void require(bool holds, const char *what) {
  if (!holds) {
    perror(what);
    exit(1);
  }
}

static double now(void) {
  struct timespec time;
  clock_gettime(CLOCK_MONOTONIC, &time);
  return (double)time.tv_sec + (double)time.tv_nsec / 1e9;
}

/* Each block starts with its number. Holes would never reach the disk. */
static void fill(const char *path) {
  FILE *out = fopen(path, "w");
  require(out, path);
  for (size_t i = 1; i < sizeof buffer / sizeof *buffer; i++)
    buffer[i] = (uint64_t)random();
  for (buffer[0] = 0; buffer[0] < BLOCKS; buffer[0]++)
    require(fwrite(buffer, BLOCK, 1, out) == 1, path);
  require(!fflush(out) && !fsync(fileno(out)) && !fclose(out), path);
}

/* From `cache`, or if that is NULL from `fd`. */
static void read_block(struct hybrid *cache, int fd, uint64_t block) {
  off_t offset = (off_t)(block * BLOCK);
  ssize_t got =
      cache ? hybrid_pread(cache, buffer, BLOCK, offset) : pread(fd, buffer, BLOCK, offset);
  require(got == BLOCK, "read");
  errno = EILSEQ;
  require(buffer[0] == block, "read the wrong block");
}

static double reads_per_second(struct hybrid *cache, int fd) {
  double started = now();
  int reads = 0;
  while (now() - started < ROUND_SECONDS)
    for (int i = 0; i < 64; i++, reads++)
      read_block(cache, fd, random() % BLOCKS);
  return reads / (now() - started);
}

static int ascending(const void *a, const void *b) {
  return (*(const double *)a > *(const double *)b) - (*(const double *)a < *(const double *)b);
}

static double median(double *values) {
  qsort(values, ROUNDS, sizeof *values, ascending);
  return values[ROUNDS / 2];
}

int main(int argc, char **argv) {
  if (argc != 2) {
    fprintf(stderr, "usage: %s SCRATCH-FILE\n", argv[0]);
    return 2;
  }
  fill(argv[1]);
  char hdd[4200], message[512];
  snprintf(hdd, sizeof hdd, "hdd=%s", argv[1]);
  int fd = open(argv[1], O_RDONLY | O_DIRECT);
  require(fd >= 0, "open with O_DIRECT");
  struct hybrid *cache =
      hybrid_open((const char *[]){hdd, "ram=160M", NULL}, message, sizeof message);
  require(cache, message);
  unlink(argv[1]);
  for (uint64_t block = 0; block < BLOCKS; block++)
    read_block(cache, fd, block);

  double direct[ROUNDS], cached[ROUNDS];
  for (int round = 0; round < ROUNDS; round++) {
    direct[round] = reads_per_second(NULL, fd);
    cached[round] = reads_per_second(cache, fd);
  }
  double ratio = median(cached) / median(direct);
  printf("Random 4 KiB re-reads of 128 MiB, one thread, median of %d alternating rounds\n"
         "  O_DIRECT  %9.0f reads/s\n"
         "  ram=160M  %9.0f reads/s\n"
         "  ratio     %9.1f (goal %d: %s)\n",
         ROUNDS, median(direct), median(cached), ratio, GOAL, ratio >= GOAL ? "met" : "missed");
  return hybrid_close(cache) != 0;
}
