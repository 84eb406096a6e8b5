#include "core/base/options_text.h"

#include <inttypes.h>
#include <stdio.h>
#include <string.h>

#include "core/base/platform.h"
#include "core/base/util.h"

/* Nothing here may depend on the locale: a program that uses the library may have set one in which
 * the decimal point is a comma. */

#define SPACES " \t\r\n"
#define MOST_DIGITS 24

struct unit {
  const char *names[5]; /* the first is the one to print */
  uint64_t factor;
};

/* Each list goes from the largest unit to the smallest, and ends with a factor of zero. */
static const struct unit size_units[] = {{{"P", "PB", "PiB", "Pi"}, UINT64_C(1) << 50},
                                         {{"T", "TB", "TiB", "Ti"}, UINT64_C(1) << 40},
                                         {{"G", "GB", "GiB", "Gi"}, GIB},
                                         {{"M", "MB", "MiB", "Mi"}, MIB},
                                         {{"K", "KB", "KiB", "Ki"}, KIB},
                                         {{"", "B", "byte", "bytes"}, 1},
                                         {{NULL}, 0}};
static const struct unit time_units[] = {{{"h", "hr", "hour", "hours"}, 3600 * SECOND},
                                         {{"min", "m", "mins", "minute", "minutes"}, 60 * SECOND},
                                         {{"s", "", "sec", "second", "seconds"}, SECOND},
                                         {{"ms", "msec"}, MILLISECOND},
                                         {{"us", "usec"}, 1000},
                                         {{"ns", "nsec"}, 1},
                                         {{NULL}, 0}};
static const struct unit percent_units[] = {{{"", "%"}, 1}, {{NULL}, 0}};
static const struct unit no_units[] = {{{""}, 1}, {{NULL}, 0}};

static int lower_case(char letter) {
  return letter >= 'A' && letter <= 'Z' ? letter - 'A' + 'a' : letter;
}

bool same_word(const char *a, const char *b) {
  for (;; a++, b++) {
    a += strspn(a, SPACES "-_");
    b += strspn(b, SPACES "-_");
    if (lower_case(*a) != lower_case(*b))
      return false;
    if (!*a)
      return true;
  }
}

/* Reads digits with an optional point. Returns what follows them, or NULL if there are none. */
static const char *scan_decimal(const char *text, long double *value) {
  long double digits = 0, divisor = 1;
  int count = 0;
  bool after_point = false;
  for (text += strspn(text, SPACES);; text++) {
    if (*text == '.' && !after_point) {
      after_point = true;
    } else if (*text >= '0' && *text <= '9') {
      if (++count > MOST_DIGITS)
        return NULL;
      digits = digits * 10 + (*text - '0');
      divisor *= after_point ? 10 : 1;
    } else {
      *value = digits / divisor;
      return count ? text : NULL;
    }
  }
}

static uint64_t unit_factor(const struct unit *units, const char *name) {
  if (strpbrk(name, "-_"))
    return 0;
  for (; units->factor; units++)
    for (size_t i = 0; i < COUNT_OF(units->names) && units->names[i]; i++)
      if (same_word(name, units->names[i]))
        return units->factor;
  return 0;
}

static bool parse_with_unit(const char *text, const struct unit *units, uint64_t *value) {
  long double number;
  const char *rest = scan_decimal(text, &number);
  uint64_t factor = rest ? unit_factor(units, rest) : 0;
  if (!factor || number * factor >= (long double)INT64_MAX)
    return false;
  uint64_t rounded = (uint64_t)(number * factor + 0.5L);
  if (factor == 1 && (long double)rounded != number)
    return false;
  *value = rounded;
  return true;
}

bool parse_real(const char *text, double *value) {
  long double number;
  const char *rest = scan_decimal(text, &number);
  if (rest && lower_case(*rest) == 'e') {
    bool divide = rest[1] == '-';
    uint64_t exponent;
    if (!parse_count(rest + 1 + (divide || rest[1] == '+'), &exponent) || exponent > MOST_DIGITS)
      return false;
    for (rest = ""; exponent; exponent--)
      number = divide ? number / 10 : number * 10;
  }
  if (!rest || !unit_factor(no_units, rest))
    return false;
  *value = (double)number;
  return true;
}

bool parse_count(const char *text, uint64_t *value) {
  return parse_with_unit(text, no_units, value);
}

bool parse_percent(const char *text, uint64_t *value) {
  return parse_with_unit(text, percent_units, value);
}

bool parse_size(const char *text, uint64_t *bytes) {
  return parse_with_unit(text, size_units, bytes);
}

bool parse_duration(const char *text, uint64_t *nanoseconds) {
  return parse_with_unit(text, time_units, nanoseconds);
}

bool parse_switch(const char *text, bool *value) {
  static const char *const words[] = {"off", "on", "no", "yes", "false", "true", "0", "1"};
  for (size_t i = 0; i < COUNT_OF(words) && !strchr(text, '-'); i++) {
    if (same_word(text, words[i])) {
      *value = i % 2;
      return true;
    }
  }
  return false;
}

struct phrase exact_real(double value) {
  const uint64_t billion = 1000000000;
  uint64_t whole = (uint64_t)value;
  uint64_t billionths = (uint64_t)((value - (double)whole) * (double)billion + 0.5);
  struct phrase real;
  int end = snprintf(real.text, sizeof real.text, "%" PRIu64 ".%09" PRIu64,
                     whole + billionths / billion, billionths % billion);
  while (real.text[end - 1] == '0')
    end--;
  real.text[end - (real.text[end - 1] == '.')] = '\0';
  return real;
}

static struct phrase with_largest_unit(uint64_t value, const struct unit *unit) {
  struct phrase phrase = {"0"};
  while (value % unit->factor)
    unit++;
  if (value)
    snprintf(phrase.text, sizeof phrase.text, "%" PRIu64 "%s", value / unit->factor,
             unit->names[0]);
  return phrase;
}

struct phrase exact_size(uint64_t bytes) {
  return with_largest_unit(bytes, size_units);
}

struct phrase exact_duration(uint64_t nanoseconds) {
  return with_largest_unit(nanoseconds, time_units);
}

void make_printable(char *text) {
  for (; *text; text++)
    if ((unsigned char)*text < ' ' || *text == '\x7f')
      *text = '?';
}

struct phrase excerpt(const char *text) {
  const size_t most = 60;
  size_t length = strnlen(text, most);
  while (length && (text[length] & 0xc0) == 0x80) /* do not cut a UTF-8 character */
    length--;
  struct phrase phrase;
  snprintf(phrase.text, sizeof phrase.text, "%.*s%s", (int)length, text, text[length] ? "..." : "");
  make_printable(phrase.text);
  return phrase;
}

#define LONGEST_GUESS 80

/* How many letters must be added, dropped, changed, or swapped with their neighbour. */
static size_t count_slips(const char *a, size_t a_length, const char *b, size_t b_length) {
  uint8_t slips[LONGEST_GUESS + 1][LONGEST_GUESS + 1] = {{0}};
  for (size_t i = 0; i <= a_length; i++) {
    for (size_t j = 0; j <= b_length; j++) {
      uint64_t least = i + j;
      if (i && j)
        least = min_u64(min_u64(slips[i - 1][j], slips[i][j - 1]) + 1,
                        slips[i - 1][j - 1] + (lower_case(a[i - 1]) != lower_case(b[j - 1])));
      if (i > 1 && j > 1 && lower_case(a[i - 1]) == lower_case(b[j - 2]) &&
          lower_case(a[i - 2]) == lower_case(b[j - 1]))
        least = min_u64(least, slips[i - 2][j - 2] + 1);
      slips[i][j] = (uint8_t)least;
    }
  }
  return slips[a_length][b_length];
}

void guess_offer(struct guess *guess, const char *word) {
  const char *typed = guess->typed;
  size_t typed_length = strlen(typed), length = strlen(word);
  if (typed_length > LONGEST_GUESS || length > LONGEST_GUESS)
    return;
  size_t slips = count_slips(typed, typed_length, word, length);
  size_t dashes = strspn(word, "-"), shorter = min_u64(typed_length, length);
  /* One word may also be the start of the other, as with "stat" or "data-part1". */
  bool is_near = slips <= min_u64((length - dashes + 1) / 3, 3) ||
                 (shorter >= dashes + 3 && !count_slips(typed, shorter, word, shorter));
  if (!is_near || (*guess->text && slips >= guess->slips))
    return;
  guess->slips = slips;
  snprintf(guess->text, sizeof guess->text, " (did you mean %s?)", word);
}
