#include "tools/trace/text.h"

#include <string.h>

struct text text_between(struct text first, struct text last) {
  return (struct text){first.start, (size_t)(last.start - first.start) + last.length};
}

static bool is_blank(char c) {
  return c == ' ' || c == '\t';
}

/* Padding is a blank, a form feed, DOS's end mark, a zero-width space, or the byte-order mark that
 * ends up inside a file when two files are joined. */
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

struct text text_trim_padding(struct text text) {
  for (size_t size; (size = padding_at_edge(text, false));)
    text = text_after(text, size);
  for (size_t size; (size = padding_at_edge(text, true));)
    text.length -= size;
  return text;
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

/* Reads a field that may have padding or quotes, and returns where it ends. */
static const char *read_field(const char *at, const char *end, char separator, struct text *field,
                              bool *is_quote_open) {
  while (at < end && is_blank(*at) && (separator != '\t' || *at != '\t'))
    at++;
  const char *start = at, *close = NULL;
  if (at < end && (*at == '"' || *at == '\'')) {
    close = closing_quote(at, end);
    *is_quote_open |= !close && *at == '"' && separator != ' ';
  }
  at = next_separator(close ? close : at, end, separator);
  *field = text_trim((struct text){start, (size_t)(at - start)});
  if (close && field->start + field->length == close + 1)
    *field = text_trim((struct text){start + 1, field->length - 2});
  return at;
}

/* Returns the end of the field if it has neither padding nor quotes, or NULL. This is the usual
 * case, and much quicker than read_field. */
static const char *end_of_bare_field(const char *at, const char *end, char separator) {
  for (; at < end && *at != separator; at++)
    if ((signed char)*at <= '\'')
      return NULL;
  return at;
}

void text_split(struct text line, char separator, struct fields *fields) {
  const char *at = line.start, *end = at + line.length;
  size_t count = 0;
  fields->line = line;
  fields->is_quote_open = false;
  for (;; at++) {
    while (separator == ' ' && at < end && *at == ' ')
      at++;
    struct text *field = &fields->at[count++];
    const char *bare_end = end_of_bare_field(at, end, separator);
    if (bare_end)
      *field = (struct text){at, (size_t)(bare_end - at)};
    at = bare_end ? bare_end : read_field(at, end, separator, field, &fields->is_quote_open);
    if (at == end || count == MAX_FIELDS)
      break;
  }
  fields->is_overfull = at != end;
  fields->with_empty = count;
  while (count > 0 && fields->at[count - 1].length == 0)
    count--;
  fields->count = count;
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
