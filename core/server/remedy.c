#include "core/server/remedy.h"

#include <stdarg.h>
#include <stdio.h>
#include <string.h>

#include "core/base/util.h"

#define PLAIN_LETTERS "abcdefghijklmnopqrstuvwxyzABCDEFGHIJKLMNOPQRSTUVWXYZ0123456789_-+.,:/@"

struct line {
  struct error error;
  size_t length;
  bool is_spoilt; /* it did not fit, or a name in it cannot be printed */
};

static void put_letter(struct line *line, char letter) {
  if (line->length + 1 < sizeof line->error.text)
    line->error.text[line->length++] = letter;
  else
    line->is_spoilt = true;
}

static void put_text(struct line *line, const char *text) {
  while (*text)
    put_letter(line, *text++);
}

static void put_path(struct line *line, const char *path) {
  const char *quote = path[strspn(path, PLAIN_LETTERS)] ? "'" : "";
  put_text(line, quote);
  if (*path == '-') /* or it would be taken for an option */
    put_text(line, "./");
  for (; *path; path++) {
    line->is_spoilt |= (unsigned char)*path < ' ' || *path == '\x7f' || *path == '`';
    if (*path == '\'')
      put_text(line, "'\\''");
    else
      put_letter(line, *path);
  }
  put_text(line, quote);
}

static bool skip_mark(const char **text, const char *mark) {
  bool is_there = !strncmp(*text, mark, strlen(mark));
  if (is_there)
    *text += strlen(mark);
  return is_there;
}

static struct line fill_in(const char *advice, const char *ssd, const char *hdd,
                           const char *state_dir) {
  struct line line = {0};
  while (*advice) {
    if (skip_mark(&advice, "{ssd}")) {
      put_path(&line, ssd);
    } else if (skip_mark(&advice, "{hdd}")) {
      put_path(&line, hdd);
    } else if (!skip_mark(&advice, "{state-dir}")) {
      put_letter(&line, *advice++);
    } else if (state_dir) {
      put_text(&line, " --state-dir ");
      put_path(&line, state_dir);
    }
  }
  return line;
}

void remedy_append(struct error *error, const struct assembly *assembly, const char *format, ...) {
  if (!error)
    return;
  struct error advice;
  va_list arguments;
  va_start(arguments, format);
  vsnprintf(advice.text, sizeof advice.text, format, arguments);
  va_end(arguments);

  const struct options *options = &assembly->options;
  bool has_dir = !assembly->has_default_state_dir;
  size_t cause_length = strlen(error->text), most = sizeof error->text - 1;
  struct line line = fill_in(advice.text, options->ssd, *options->hdd ? options->hdd : "HDD",
                             has_dir ? options->state_dir : NULL);
  if (line.is_spoilt || cause_length + line.length > most)
    line = fill_in(advice.text, "SSD", "HDD", has_dir ? "DIR" : NULL);
  /* If it is still too long, the end of the cause is overwritten, so that the command stays
   * whole. */
  memcpy(error->text + min_u64(cause_length, most - line.length), line.error.text, line.length + 1);
}

struct error remedy_path(const char *path, const char *stand_in) {
  struct line line = {0};
  put_path(&line, path);
  if (line.is_spoilt)
    fail(&line.error, 0, "%s", stand_in);
  return line.error;
}
