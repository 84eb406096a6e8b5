/* A program written for the first release of libhybrid, which calls each of its functions. It has
 * its own copy of their declarations, so that a change to hybrid.h cannot change it too. */
#include <assert.h>
#include <stdint.h>
#include <stdio.h>
#include <string.h>
#include <sys/types.h>

struct hybrid;
struct hybrid *hybrid_open(const char *const *options, char *message, size_t message_size);
int hybrid_close(struct hybrid *hybrid);
ssize_t hybrid_pread(struct hybrid *hybrid, void *buffer, size_t count, int64_t offset);
ssize_t hybrid_pwrite(struct hybrid *hybrid, const void *buffer, size_t count, int64_t offset);
ssize_t hybrid_read(struct hybrid *hybrid, void *buffer, size_t count);
ssize_t hybrid_write(struct hybrid *hybrid, const void *buffer, size_t count);
int64_t hybrid_lseek(struct hybrid *hybrid, int64_t offset, int whence);
int hybrid_fsync(struct hybrid *hybrid);
int hybrid_counter(struct hybrid *hybrid, const char *name, uint64_t *value);
const char *hybrid_counter_name(size_t index);

int main(int argc, char **argv) {
  char text[16] = "";
  uint64_t written = 0;
  struct hybrid *cache = hybrid_open((const char *const *)argv + 1, NULL, 0);
  assert(argc > 1 && cache);
  assert(hybrid_write(cache, "first ", 6) == 6);
  assert(hybrid_pwrite(cache, "release", 7, 6) == 7);
  assert(hybrid_fsync(cache) == 0);
  assert(hybrid_lseek(cache, 0, SEEK_SET) == 0);
  assert(hybrid_read(cache, text, 6) == 6);
  assert(hybrid_pread(cache, text + 6, 7, 6) == 7);
  assert(hybrid_counter(cache, "write_bytes", &written) == 0 && written == strlen(text));
  assert(hybrid_counter_name(0));
  assert(hybrid_close(cache) == 0);
  puts(text);
  return 0;
}
