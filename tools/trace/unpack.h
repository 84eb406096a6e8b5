/* Turns a file into its bytes, whatever its compression, and refuses one that is damaged. */
#pragma once

#include <stdbool.h>
#include <sys/types.h>

#include "core/base/error.h"

/* An open file, or bytes in memory if `fd` is -1. It must outlive the unpacker. */
struct source {
  int fd;
  const void *data;
  size_t size;
};

struct unpacker;

/* Errors do not name the file. */
struct unpacker *unpack_open(struct source source, struct error *error);
/* Returns how many bytes it read, 0 at the end, or a negative errno. */
ssize_t unpack_read(struct unpacker *unpacker, void *buffer, size_t size, struct error *error);
/* Damage shows as nonsense in the text before the checksum that proves it is reached. This skips
 * some way ahead in compressed data, and fills `error` only if it finds damage. */
bool unpack_finds_damage(struct unpacker *unpacker, struct error *error);
/* From 0 to 1. It is 1 throughout if the size is unknown, as in a pipe. */
double unpack_share_read(const struct unpacker *unpacker);
void unpack_close(struct unpacker *unpacker);
