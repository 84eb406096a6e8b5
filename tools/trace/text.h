/* Pieces of a line: splitting, comparing, and reading numbers as people write them. */
#pragma once

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

/* Points into a line, and ends with no NUL. */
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

static inline char lower(char c) {
  return (char)(c >= 'A' && c <= 'Z' ? c - 'A' + 'a' : c);
}

static inline bool is_letter(char c) {
  return lower(c) >= 'a' && lower(c) <= 'z';
}

struct text text_of(const char *string);
/* From the start of `first` to the end of `last`, which lie in one line. */
struct text text_between(struct text first, struct text last);
struct text text_after(struct text text, size_t skipped);
struct text text_trim(struct text text);

/* Comparisons ignore letter case. `words` is a list with a space between its words. */
bool text_equals(struct text a, struct text b);
bool text_is(struct text text, const char *word);
bool text_is_any(struct text text, const char *words);
bool text_starts(struct text text, const char *prefix);
bool text_has(struct text text, char letter);

/* A separator of ' ' stands for any run of spaces and tabs. Fields lose padding and quotes. */
void text_split(struct text line, char separator, struct fields *fields);

/* Reads 4096, 0x1000, 4096.0 or 4.096E+03. Returns NULL, or what is wrong with the number. */
const char *text_to_number(struct text text, uint64_t *value);
bool text_is_number(struct text text);
bool text_is_time(struct text text);

/* Short, and safe for a terminal. Use as text_excerpt(t).text within one expression. */
struct excerpt {
  char text[72];
};
struct excerpt text_excerpt(struct text text);
