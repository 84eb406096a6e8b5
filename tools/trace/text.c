#include "tools/trace/text.h"

#include <string.h>

struct text text_of(const char *string) {
  return (struct text){string, strlen(string)};
}

struct text text_between(struct text first, struct text last) {
  return (struct text){first.start, (size_t)(last.start - first.start) + last.length};
}

struct text text_after(struct text text, size_t skipped) {
  return (struct text){text.start + skipped, text.length - skipped};
}

static bool is_blank(char c) {
  return c == ' ' || c == '\t';
}

static bool is_plain(char c) {
  return c > ' ' && c < 0x7f;
}

/* Besides blanks: a form feed, DOS's end mark, a zero-width space, and the
 * byte-order mark that joining two files leaves inside. */
static size_t padding_at_edge(struct text text, bool at_end) {
  static const char *const paddings[] = {" ", "\t", "\f", "\x1a", "\xe2\x80\x8b", "\xef\xbb\xbf"};
  for (size_t i = 0; i < sizeof paddings / sizeof paddings[0]; i++) {
    size_t size = strlen(paddings[i]);
    if (size <= text.length &&
        memcmp(text.start + (at_end ? text.length - size : 0), paddings[i], size) == 0)
      return size;
  }
  return 0;
}

__attribute__((noinline)) static struct text trim_slowly(struct text text) {
  for (size_t size; (size = padding_at_edge(text, false));)
    text = text_after(text, size);
  for (size_t size; (size = padding_at_edge(text, true));)
    text.length -= size;
  return text;
}

struct text text_trim(struct text text) {
  if (text.length && is_plain(text.start[0]) && is_plain(text.start[text.length - 1]))
    return text;
  return trim_slowly(text);
}

bool text_equals(struct text a, struct text b) {
  if (a.length != b.length)
    return false;
  for (size_t i = 0; i < a.length; i++)
    if (lower(a.start[i]) != lower(b.start[i]))
      return false;
  return true;
}

bool text_is(struct text text, const char *word) {
  return text_equals(text, text_of(word));
}

bool text_is_any(struct text text, const char *words) {
  while (*words) {
    size_t length = (size_t)(strchrnul(words, ' ') - words);
    if (text_equals(text, (struct text){words, length}))
      return true;
    words += length + (words[length] == ' ');
  }
  return false;
}

bool text_starts(struct text text, const char *prefix) {
  size_t length = strlen(prefix);
  return text.length >= length && text_is((struct text){text.start, length}, prefix);
}

bool text_has(struct text text, char letter) {
  for (size_t i = 0; i < text.length; i++)
    if (lower(text.start[i]) == lower(letter))
      return true;
  return false;
}

/* The quote that closes the one at `open`; a doubled quote stands for itself. */
static const char *closing_quote(const char *open, const char *end) {
  for (const char *at = open + 1; at < end; at++) {
    if (*at != *open)
      continue;
    if (at + 1 == end || at[1] != *open)
      return at;
    at++;
  }
  return NULL;
}

static const char *next_separator(const char *at, const char *end, char separator) {
  if (separator == ' ')
    while (at < end && !is_blank(*at))
      at++;
  else
    while (at < end && *at != separator)
      at++;
  return at;
}

void text_split(struct text line, char separator, struct fields *fields) {
  const char *at = line.start, *end = at + line.length;
  size_t count = 0;
  fields->line = line;
  fields->count = 0;
  fields->is_overfull = fields->is_quote_open = false;
  for (;; at++) {
    while (at < end && is_blank(*at) && (separator != '\t' || *at != '\t'))
      at++;
    const char *start = at, *close = NULL;
    if (at < end && (*at == '"' || *at == '\'')) {
      close = closing_quote(at, end);
      fields->is_quote_open |= !close && *at == '"' && separator != ' ';
    }
    at = next_separator(close ? close : at, end, separator);
    struct text field = text_trim((struct text){start, (size_t)(at - start)});
    if (close && field.start + field.length == close + 1)
      field = text_trim((struct text){start + 1, field.length - 2});
    fields->at[count++] = field;
    if (field.length)
      fields->count = count;
    if (at == end)
      break;
    if (count == MAX_FIELDS) {
      fields->is_overfull = true;
      break;
    }
  }
  fields->with_empty = count;
}

static const char not_whole[] = "is not a whole number";
static const char too_large[] = "is too large";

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

/* Whether the text goes on as "1,234" does after its 1. */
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

/* Goes on from the whole part, in `value`, with a fraction and an exponent. */
static const char *read_scaled(struct text rest, uint64_t *value) {
  const uint64_t least_rounded_by_spreadsheets = UINT64_C(100000000000);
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
  if (fraction.length <= 5 && *value >= least_rounded_by_spreadsheets && exponent > fraction.length)
    return "has lost digits, as in a spreadsheet (save the column as plain numbers)";
  return NULL;
}

const char *text_to_number(struct text text, uint64_t *value) {
  const size_t cannot_overflow = text.length < 19 ? text.length : 19;
  uint64_t whole = 0;
  size_t digits = 0;
  for (; digits < cannot_overflow && is_digit(text.start[digits]); digits++)
    whole = whole * 10 + (unsigned)(text.start[digits] - '0');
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

bool text_is_number(struct text text) {
  uint64_t value;
  return !text_to_number(text, &value);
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

struct excerpt text_excerpt(struct text text) {
  struct excerpt result = {{0}};
  size_t room = sizeof result.text - sizeof "...";
  for (size_t i = 0; i < text.length && i < room; i++)
    result.text[i] = (char)(is_plain(text.start[i])   ? text.start[i]
                            : is_blank(text.start[i]) ? ' '
                                                      : '?');
  if (text.length > room)
    memcpy(result.text + room, "...", sizeof "...");
  return result;
}
