/* libhybrid: a disk or file behind an SSD cache, a RAM cache or both, inside your own process.
 *
 * Calls fail as their POSIX namesakes do, with -1 and errno. Any thread may make any call, except
 * that hybrid_close must be the last. A handle does not survive a fork. */
#ifndef HYBRID_H
#define HYBRID_H

#include <stddef.h>
#include <stdint.h>
#include <sys/types.h>

#ifdef __cplusplus
extern "C" {
#endif

#pragma GCC visibility push(default)

struct hybrid;

/* `options` are the nbdkit plugin's parameters as "KEY=VALUE" strings, ending with NULL. hdd= is
 * required; without ssd=, ram= is the only cache. On failure returns NULL, and puts one line with
 * the cause and the remedy in `message`, which may be NULL. */
struct hybrid *hybrid_open(const char *const *options, char *message, size_t message_size);
/* Makes all writes durable, and frees the handle even if that fails. Accepts NULL. */
int hybrid_close(struct hybrid *hybrid);

/* Any buffer, count and offset will do. The size is fixed, as a disk's is: a transfer is short only
 * at the end, and past it a read returns 0 and a write fails with ENOSPC. */
ssize_t hybrid_pread(struct hybrid *hybrid, void *buffer, size_t count, int64_t offset);
ssize_t hybrid_pwrite(struct hybrid *hybrid, const void *buffer, size_t count, int64_t offset);

/* These share one position, and take turns at it. */
ssize_t hybrid_read(struct hybrid *hybrid, void *buffer, size_t count);
ssize_t hybrid_write(struct hybrid *hybrid, const void *buffer, size_t count);
/* `whence` is SEEK_SET, SEEK_CUR or SEEK_END. */
int64_t hybrid_lseek(struct hybrid *hybrid, int64_t offset, int whence);

/* Makes durable every write that has returned, in any thread. */
int hybrid_fsync(struct hybrid *hybrid);

/* Reads one of the numbers in `hybridctl status --json`. ENOENT for an unknown name. */
int hybrid_counter(struct hybrid *hybrid, const char *name, uint64_t *value);
/* The names, from index 0 on; NULL past the last. */
const char *hybrid_counter_name(size_t index);

#pragma GCC visibility pop

#ifdef __cplusplus
}
#endif

#endif
