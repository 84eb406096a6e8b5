/* Values as people type them: any letter case, spaces around, units short or long. */
#pragma once

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

/* Whether the two are equal, ignoring letter case, spaces, hyphens and underscores. */
bool same_word(const char *a, const char *b);

/* Each returns false, and stores nothing, unless the whole text is one value that fits. */
bool parse_real(const char *text, double *value); /* 0.5, 1e6 */
bool parse_count(const char *text, uint64_t *value);
bool parse_percent(const char *text, uint64_t *value);        /* 70, 70% */
bool parse_size(const char *text, uint64_t *bytes);           /* 4096, 4k, 4KiB, 1.5G; K is 1024 */
bool parse_duration(const char *text, uint64_t *nanoseconds); /* 5, 5s, 500ms, 2min, 1h */
bool parse_switch(const char *text, bool *value);             /* on, yes, true, 1 and opposites */

/* Short texts, returned by value: use as exact_size(n).text within one expression. */
struct phrase {
  char text[80];
};

/* Each of these prints a value so that its parser above reads back exactly the same value. */
struct phrase exact_real(double value);
struct phrase exact_size(uint64_t bytes);
struct phrase exact_duration(uint64_t nanoseconds);

/* The start of a user's text, made fit for a one-line message. */
struct phrase excerpt(const char *text);
/* Replaces each control character with a question mark. */
void make_printable(char *text);

/* Looks for the word that a mistyped one stands for. Set `typed`, and offer each candidate. */
struct guess {
  const char *typed;
  size_t slips;
  char text[100]; /* " (did you mean WORD?)", or "" while no candidate is near */
};
void guess_offer(struct guess *guess, const char *word);
