/* Little-endian fields and the checksum: the two things every on-disk structure is made of. */
#pragma once

#include <endian.h>
#include <stdint.h>
#include <string.h>
#include <xxhash.h>

/* Maps XXH3 to the widest vector instructions that the processor has. The values are the same. */
#if defined(__x86_64__) && __has_include(<xxh_x86dispatch.h>)
#include <xxh_x86dispatch.h>
#endif

#define DEFINE_FIELD(bits)                                                                         \
  static inline uint##bits##_t get_u##bits(const uint8_t *at) {                                    \
    uint##bits##_t value;                                                                          \
    memcpy(&value, at, sizeof value);                                                              \
    return le##bits##toh(value);                                                                   \
  }                                                                                                \
  static inline void put_u##bits(uint8_t *at, uint##bits##_t value) {                              \
    value = htole##bits(value);                                                                    \
    memcpy(at, &value, sizeof value);                                                              \
  }
DEFINE_FIELD(16)
DEFINE_FIELD(32)
DEFINE_FIELD(64)
#undef DEFINE_FIELD

static inline uint64_t checksum_of(const void *data, size_t length, uint64_t seed) {
  return XXH3_64bits_withSeed(data, length, seed);
}

static inline int is_all_zero(const uint8_t *data, size_t length) {
  return !data[0] && !memcmp(data, data + 1, length - 1);
}
