/* Arithmetic that every part needs. */
#pragma once

#include <stdint.h>

#define KIB UINT64_C(1024)
#define MIB (KIB * KIB)
#define GIB (KIB * MIB)

#define COUNT_OF(array) (sizeof(array) / sizeof((array)[0]))

static inline uint64_t min_u64(uint64_t a, uint64_t b) {
  return a < b ? a : b;
}

static inline uint64_t max_u64(uint64_t a, uint64_t b) {
  return a > b ? a : b;
}

static inline uint64_t clamp_u64(uint64_t value, uint64_t least, uint64_t most) {
  return min_u64(max_u64(value, least), most);
}

static inline uint64_t divide_up(uint64_t value, uint64_t unit) {
  return (value + unit - 1) / unit;
}

static inline uint64_t round_down(uint64_t value, uint64_t unit) {
  return value - value % unit;
}

static inline uint64_t round_up(uint64_t value, uint64_t unit) {
  return divide_up(value, unit) * unit;
}
