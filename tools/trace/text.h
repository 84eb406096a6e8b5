/* Pieces of a line: splitting, comparing and quoting them. */
#pragma once

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>
#include <string.h>

/* Points into a line, so no NUL ends it. */
struct text {
  const char *start;
  size_t length;
};

#define MAX_FIELDS 256

struct fields {
  struct text line;
  struct text at[MAX_FIELDS];
  size_t count;       /* without the empty ones at the end */
  size_t with_empty;  /* with them */
  bool is_overfull;   /* the line has more than MAX_FIELDS */
  bool is_quote_open; /* a field opens a quote that the line never closes */
};

static inline bool is_digit(char c) {
  return c >= '0' && c <= '9';
}

static inline bool is_plain(char c) {
  return c > ' ' && c < 0x7f;
}

static inline char lower(char c) {
  return (char)(c >= 'A' && c <= 'Z' ? c - 'A' + 'a' : c);
}

static inline bool is_letter(char c) {
  return lower(c) >= 'a' && lower(c) <= 'z';
}

static inline struct text text_of(const char *string) {
  return (struct text){string, strlen(string)};
}

static inline struct text text_after(struct text text, size_t skipped) {
  return (struct text){text.start + skipped, text.length - skipped};
}

/* From the start of `first` to the end of `last`, which lie in one line. */
struct text text_between(struct text first, struct text last);
/* The slow part of text_trim. */
struct text text_trim_padding(struct text text);

static inline struct text text_trim(struct text text) {
  bool is_bare = text.length && is_plain(text.start[0]) && is_plain(text.start[text.length - 1]);
  return is_bare ? text : text_trim_padding(text);
}

/* Comparisons ignore letter case. They are inline because every line goes through several. */
static inline bool text_equals(struct text a, struct text b) {
  if (a.length != b.length)
    return false;
  for (size_t i = 0; i < a.length; i++)
    if (lower(a.start[i]) != lower(b.start[i]))
      return false;
  return true;
}

static inline bool text_is(struct text text, const char *word) {
  return text_equals(text, text_of(word));
}

static inline bool text_starts(struct text text, const char *prefix) {
  size_t length = strlen(prefix);
  return text.length >= length && text_is((struct text){text.start, length}, prefix);
}

/* `words` is a list with a space between its words. */
bool text_is_any(struct text text, const char *words);

static inline bool text_has(struct text text, char letter) {
  for (size_t i = 0; i < text.length; i++)
    if (lower(text.start[i]) == lower(letter))
      return true;
  return false;
}

/* A separator of ' ' stands for any run of spaces and tabs. Fields lose padding and quotes. */
void text_split(struct text line, char separator, struct fields *fields);

/* Short, and safe for a terminal. Use as text_excerpt(t).text within one expression. */
struct excerpt {
  char text[72];
};
struct excerpt text_excerpt(struct text text);
