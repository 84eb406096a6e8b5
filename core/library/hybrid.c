#include "include/hybrid.h"

#include <errno.h>
#include <pthread.h>
#include <stdlib.h>

#include "core/base/options_text.h"
#include "core/base/status_fields.h"
#include "core/base/util.h"
#include "core/server/assembly.h"

struct hybrid {
  struct assembly assembly;
  pthread_mutex_t turn; /* held during each read, write or seek that uses `position` */
  int64_t position;
};

static int with_errno(int result) {
  if (result)
    errno = -result;
  return result ? -1 : 0;
}

static int start(struct hybrid *hybrid, const char *const *options, struct error *error) {
  struct assembly *assembly = &hybrid->assembly;
  assembly_init(assembly, (struct logger){NULL, NULL});
  int result = 0;
  for (; options && *options && !result; options++)
    result = options_assign(&assembly->options, *options, false, error);
  if (!result && assembly->options.lock_memory)
    result = fail(error, EINVAL, "lock-memory is for the nbdkit plugin: call mlockall instead");
  if (!result)
    result = assembly_open(assembly, error);
  if (!result)
    result = assembly_start(assembly, error);
  if (result)
    assembly_close(assembly, NULL);
  return result;
}

struct hybrid *hybrid_open(const char *const *options, char *message, size_t message_size) {
  struct error error = {""};
  struct hybrid *hybrid = calloc(1, sizeof *hybrid);
  int result = hybrid ? start(hybrid, options, &error) : fail(&error, ENOMEM, "out of memory");
  make_printable(error.text);
  if (message)
    snprintf(message, message_size, "%s", result ? error.text : "");
  if (!hybrid || result) {
    free(hybrid);
    errno = -result;
    return NULL;
  }
  pthread_mutex_init(&hybrid->turn, NULL);
  return hybrid;
}

int hybrid_close(struct hybrid *hybrid) {
  if (!hybrid)
    return 0;
  int result = assembly_close(&hybrid->assembly, NULL);
  pthread_mutex_destroy(&hybrid->turn);
  free(hybrid);
  return with_errno(result);
}

/* How much of a transfer lies before the end. */
static size_t within_disk(const struct hybrid *hybrid, size_t count, uint64_t offset) {
  uint64_t size = hybrid->assembly.hdd->size;
  return offset < size ? min_u64(min_u64(count, SSIZE_MAX), size - offset) : 0;
}

ssize_t hybrid_pread(struct hybrid *hybrid, void *buffer, size_t count, int64_t offset) {
  if (offset < 0)
    return with_errno(-EINVAL);
  size_t length = within_disk(hybrid, count, offset);
  int result = length ? cache_read(hybrid->assembly.cache, buffer, length, offset) : 0;
  return result ? with_errno(result) : (ssize_t)length;
}

ssize_t hybrid_pwrite(struct hybrid *hybrid, const void *buffer, size_t count, int64_t offset) {
  if (offset < 0)
    return with_errno(-EINVAL);
  size_t length = within_disk(hybrid, count, offset);
  if (!length)
    return with_errno(count ? -ENOSPC : 0);
  int result = cache_write(hybrid->assembly.cache, buffer, length, offset);
  return result ? with_errno(result) : (ssize_t)length;
}

static ssize_t end_turn(struct hybrid *hybrid, ssize_t transferred) {
  if (transferred > 0)
    hybrid->position += transferred;
  pthread_mutex_unlock(&hybrid->turn);
  return transferred;
}

ssize_t hybrid_read(struct hybrid *hybrid, void *buffer, size_t count) {
  pthread_mutex_lock(&hybrid->turn);
  return end_turn(hybrid, hybrid_pread(hybrid, buffer, count, hybrid->position));
}

ssize_t hybrid_write(struct hybrid *hybrid, const void *buffer, size_t count) {
  pthread_mutex_lock(&hybrid->turn);
  return end_turn(hybrid, hybrid_pwrite(hybrid, buffer, count, hybrid->position));
}

int64_t hybrid_lseek(struct hybrid *hybrid, int64_t offset, int whence) {
  if (whence != SEEK_SET && whence != SEEK_CUR && whence != SEEK_END)
    return with_errno(-EINVAL);
  pthread_mutex_lock(&hybrid->turn);
  int64_t target = whence == SEEK_CUR   ? hybrid->position
                   : whence == SEEK_END ? (int64_t)hybrid->assembly.hdd->size
                                        : 0;
  if (__builtin_add_overflow(target, offset, &target))
    target = with_errno(-EOVERFLOW);
  else if (target < 0)
    target = with_errno(-EINVAL);
  else
    hybrid->position = target;
  pthread_mutex_unlock(&hybrid->turn);
  return target;
}

int hybrid_fsync(struct hybrid *hybrid) {
  return with_errno(cache_flush(hybrid->assembly.cache));
}

int hybrid_counter(struct hybrid *hybrid, const char *name, uint64_t *value) {
  const struct status_field *field = status_field_named(name);
  if (!field)
    return with_errno(-ENOENT);
  struct cache_status status;
  cache_status(hybrid->assembly.cache, &status);
  *value = status_get(&status, field);
  return 0;
}

const char *hybrid_counter_name(size_t index) {
  const struct status_field *field = status_field_at(index);
  return field ? field->name : NULL;
}
