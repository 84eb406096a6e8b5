#include "tools/trace/number.h"

#include <stdlib.h>
#include <string.h>

static const char not_whole[] = "is not a whole number";
static const char too_large[] = "is too large";
static const char rounded[] = "has lost digits, as in a spreadsheet; export the trace again from "
                              "its source, with the column as plain numbers";

static bool append_digit(uint64_t *value, unsigned base, unsigned digit) {
  return !__builtin_mul_overflow(*value, base, value) &&
         !__builtin_add_overflow(*value, digit, value);
}

static const char *read_hexadecimal(struct text digits, uint64_t *value) {
  for (size_t i = 0; i < digits.length; i++) {
    char c = lower(digits.start[i]);
    if (!is_digit(c) && (c < 'a' || c > 'f'))
      return not_whole;
    if (!append_digit(value, 16, (unsigned)(is_digit(c) ? c - '0' : c - 'a' + 10)))
      return too_large;
  }
  return NULL;
}

static size_t count_digits(struct text text) {
  size_t count = 0;
  while (count < text.length && is_digit(text.start[count]))
    count++;
  return count;
}

/* Whether the text starts with a separator and three digits, as the ",234" of "1,234" does. */
static bool starts_thousands(struct text rest) {
  size_t mark = 0;
  while (mark < rest.length && !is_digit(rest.start[mark]) && !is_letter(rest.start[mark]))
    mark++;
  struct text group = text_after(rest, mark);
  return mark > 0 && count_digits(group) == 3 && !text_has(group, 'e');
}

static bool read_exponent(struct text text, size_t *exponent) {
  if (!text_starts(text, "e"))
    return text.length == 0;
  text = text_after(text, text_starts(text, "e+") ? 2 : 1);
  if (text.length == 0 || text.length > 3 || count_digits(text) != text.length)
    return false;
  for (size_t i = 0; i < text.length; i++)
    *exponent = *exponent * 10 + (size_t)(text.start[i] - '0');
  return true;
}

/* Applies the fraction and the exponent in `rest` to the whole part, which `value` holds. */
static const char *read_scaled(struct text rest, uint64_t *value) {
  struct text fraction = {rest.start, 0};
  if (rest.start[0] == '.' || rest.start[0] == ',') {
    fraction = text_after(rest, 1);
    fraction.length = count_digits(fraction);
    rest = text_after(rest, 1 + fraction.length);
  }
  size_t exponent = 0;
  if (!read_exponent(rest, &exponent))
    return not_whole;
  for (size_t i = exponent; i < fraction.length; i++)
    if (fraction.start[i] != '0')
      return not_whole;
  for (size_t i = 0; i < exponent; i++)
    if (!append_digit(value, 10, i < fraction.length ? (unsigned)(fraction.start[i] - '0') : 0))
      return too_large;
  /* R writes exactly 100000 as 1e+05. Any other zeros that the exponent supplies are a guess. */
  bool is_exact = fraction.length == 0 && rest.length > 0 && rest.start[0] == 'e';
  return exponent > fraction.length && *value > 0 && !is_exact ? rounded : NULL;
}

const char *text_to_unusual_number(struct text text, uint64_t *value) {
  uint64_t whole = 0;
  size_t digits = 0;
  for (; digits < text.length && is_digit(text.start[digits]); digits++)
    if (!append_digit(&whole, 10, (unsigned)(text.start[digits] - '0')))
      return too_large;
  *value = whole;
  if (digits == 0)
    return text.length == 0 ? "is empty" : text.start[0] == '-' ? "is negative" : not_whole;
  if (digits == text.length)
    return NULL;
  if (text.length > 2 && text_starts(text, "0x"))
    return read_hexadecimal(text_after(text, 2), value);
  if (digits <= 3 && whole > 0 && starts_thousands(text_after(text, digits)))
    return "seems to have a thousands separator (save the column as plain numbers)";
  return read_scaled(text_after(text, digits), value);
}

bool text_is_rounded(struct text text) {
  uint64_t value;
  return text_to_number(text, &value) == rounded;
}

bool text_is_number(struct text text) {
  uint64_t value;
  const char *fault = text_to_number(text, &value);
  return !fault || fault == rounded;
}

/* The length of the thousands separator that the text starts with, or 0. */
static size_t separator_length(struct text text) {
  static const char *const separators[] = {",",           ".", " ", "'", "\xa0", "\xe2\x80\xaf",
                                           "\xe2\x80\x99"};
  for (size_t i = 0; i < sizeof separators / sizeof separators[0]; i++)
    if (text_starts(text, separators[i]))
      return strlen(separators[i]);
  return 0;
}

enum grouping text_to_grouped_number(struct text text, uint64_t *value) {
  size_t digits = count_digits(text), groups = 0;
  if (digits == 0 || digits > 3 || digits == text.length || text.start[0] == '0')
    return GROUPING_NONE;
  const char separator = text.start[digits];
  for (*value = 0;; groups++) {
    for (size_t i = 0; i < digits; i++)
      if (!append_digit(value, 10, (unsigned)(text.start[i] - '0')))
        return GROUPING_NONE;
    text = text_after(text, digits);
    if (text.length == 0)
      break;
    if (text.start[0] != separator)
      return GROUPING_NONE;
    text = text_after(text, separator_length(text));
    digits = count_digits(text);
    /* India groups all but the last three digits in twos. */
    if (digits != 3 && (digits != 2 || digits == text.length))
      return GROUPING_NONE;
  }
  return groups == 1 && (separator == '.' || separator == ',') ? GROUPING_POSSIBLE
                                                               : GROUPING_CERTAIN;
}

static const uint32_t powers_of_ten[] = {1,      10,      100,      1000,      10000,
                                         100000, 1000000, 10000000, 100000000, 1000000000};

/* Reads a time that has an exponent or thousands separators. */
static uint64_t read_unusual_time(struct text text, enum time_scale scale) {
  char plain[40];
  size_t point = text.length, length = 0;
  if (text.length >= sizeof plain)
    return NO_TIME;
  for (size_t i = 0; i < text.length; i++)
    if (text.start[i] == '.' || text.start[i] == ',')
      point = i;
  for (size_t i = 0; i < text.length; i++) {
    char c = text.start[i];
    if (i == point)
      plain[length++] = '.';
    else if (point == text.length || i > point || c == text.start[point] || !strchr("., '", c))
      plain[length++] = c;
  }
  plain[length] = '\0';
  char *end;
  double time = strtod(plain, &end) * powers_of_ten[scale];
  return *end == '\0' && time >= 0 && time < 0x1p64 ? (uint64_t)time : NO_TIME;
}

uint64_t text_to_time(struct text text, enum time_scale scale) {
  const char *at = text.start, *end = at + text.length;
  uint64_t whole = 0, fraction = 0, time;
  for (; at < end && is_digit(*at); at++)
    whole = whole * 10 + (unsigned)(*at - '0');
  if (at == text.start || (size_t)(at - text.start) > MOST_SAFE_DIGITS)
    return NO_TIME;
  unsigned missing_digits = scale;
  if (at < end && (*at == '.' || *at == ','))
    for (at++; at < end && is_digit(*at); at++)
      if (missing_digits > 0) {
        fraction = fraction * 10 + (unsigned)(*at - '0');
        missing_digits--;
      }
  if (at < end)
    return read_unusual_time(text, scale);
  bool overflows = __builtin_mul_overflow(whole, powers_of_ten[scale], &time) ||
                   __builtin_add_overflow(time, fraction * powers_of_ten[missing_digits], &time);
  return overflows ? NO_TIME : time;
}

bool text_is_time(struct text text) {
  bool has_digit = false;
  for (size_t i = 0; i < text.length; i++) {
    char c = text.start[i];
    if (is_digit(c))
      has_digit = true;
    else if (c != '.' && c != ',' && c != ':' && c != '+' && c != '-' && lower(c) != 'e')
      return false;
  }
  return has_digit;
}
