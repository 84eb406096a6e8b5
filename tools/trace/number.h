/* Reads numbers and times as people and spreadsheets write them. */
#pragma once

#include "tools/trace/text.h"

#define MOST_SAFE_DIGITS 19 /* More could overflow 64 bits. */

/* The slow part of text_to_number. */
const char *text_to_unusual_number(struct text text, uint64_t *value);

/* Reads 4096, 0x1000, 4096.0 or 4.096E+03. Returns NULL, or what is wrong with the number. */
static inline const char *text_to_number(struct text text, uint64_t *value) {
  uint64_t whole = 0;
  size_t digits = 0;
  for (; digits < text.length && is_digit(text.start[digits]); digits++)
    whole = whole * 10 + (unsigned)(text.start[digits] - '0');
  *value = whole;
  bool is_usual = digits == text.length && digits > 0 && digits <= MOST_SAFE_DIGITS;
  return is_usual ? NULL : text_to_unusual_number(text, value);
}

/* Whether it is a number such as 1.23457E+09, whose last digits are lost. */
bool text_is_rounded(struct text text);
/* True of a rounded number too, so that its line is recognised and then refused for that cause. */
bool text_is_number(struct text text);

enum grouping {
  GROUPING_NONE,     /* The text is no number with thousands separators. */
  GROUPING_POSSIBLE, /* 8.192 and 8,192 may also be fractions. */
  GROUPING_CERTAIN   /* 1,048,576 and 8 192 cannot be. */
};
enum grouping text_to_grouped_number(struct text text, uint64_t *value);

#define NO_TIME UINT64_MAX

/* Each value is the power of ten that turns the unit into nanoseconds. */
enum time_scale {
  IN_NANOSECONDS = 0,
  IN_WINDOWS_TICKS = 2,
  IN_MICROSECONDS = 3,
  IN_MILLISECONDS = 6,
  IN_SECONDS = 9
};

/* Reads 12.5, 12,5, 1,012.5 or 1.25E+01. Returns nanoseconds, or NO_TIME. */
uint64_t text_to_time(struct text text, enum time_scale scale);
/* Whether it has only the characters of a time, a date or a time of day. */
bool text_is_time(struct text text);
