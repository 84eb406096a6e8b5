#include "core/server/config.h"

#include <dirent.h>
#include <errno.h>
#include <fcntl.h>
#include <iconv.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#include "core/base/options_text.h"
#include "core/base/util.h"
#include "core/devices/open.h"

#define FILE_LIMIT (64 * KIB)
#define SUFFIX ".conf"
#define BYTE_ORDER_MARK "\xef\xbb\xbf"
#define NO_BREAK_SPACE "\xc2\xa0"

/* ---- Names ---- */

static const char *root(void) {
  const char *test_root = secure_getenv("NBDKIT_HYBRID_TEST_ROOT");
  return test_root ? test_root : "";
}

struct path config_path(const char *name, const char *suffix) {
  struct path path;
  snprintf(path.text, sizeof path.text, "%s/etc/nbdkit-hybrid/%s%s", root(), name, suffix);
  return path;
}

struct path config_run_path(const char *name, const char *file) {
  struct path path;
  snprintf(path.text, sizeof path.text, "%s/run/nbdkit-hybrid/%s/%s", root(), name, file);
  return path;
}

struct path config_sysfs(void) {
  struct path path;
  snprintf(path.text, sizeof path.text, "%s/sys", root());
  return path;
}

int config_check_name(const char *name, struct error *error) {
  size_t length = strspn(name, "abcdefghijklmnopqrstuvwxyzABCDEFGHIJKLMNOPQRSTUVWXYZ0123456789_.-");
  if (length && !name[length] && length <= INSTANCE_NAME_LIMIT && !strchr(".-", *name))
    return 0;
  return fail(error, EINVAL,
              "'%s' cannot name an instance: use up to %d letters, digits, '_', '.' and '-', "
              "starting with a letter or a digit",
              excerpt(name).text, INSTANCE_NAME_LIMIT);
}

/* ---- Lines ---- */

static char *skip_spaces(char *text) {
  for (;;) {
    if (*text == ' ' || *text == '\t')
      text++;
    else if (!strncmp(text, NO_BREAK_SPACE, 2))
      text += 2;
    else
      return text;
  }
}

/* Cuts off a comment, which starts at a # that follows a space, and any spaces at the end. */
static void cut_tail(char *text) {
  while (*text) {
    char *next = skip_spaces(text);
    if (next > text && (!*next || *next == '#'))
      break;
    text = next > text ? next : text + 1;
  }
  *text = '\0';
}

static int unquote(char **text, struct error *error) {
  char *start = skip_spaces(*text);
  if (*start != '"' && *start != '\'') {
    cut_tail(*text);
    *text = skip_spaces(*text);
    return 0;
  }
  char *end = strchr(start + 1, *start);
  if (!end)
    return fail(error, EINVAL, "a quote is not closed: add %c at the end of the value", *start);
  const char *rest = skip_spaces(end + 1);
  if (*rest && *rest != '#')
    return fail(error, EINVAL, "'%s' follows the closing quote: put # before a comment",
                excerpt(rest).text);
  *end = '\0';
  *text = start + 1;
  return 0;
}

/* Paths must be absolute, because the service does not run in the user's directory. The file cannot
 * name a control socket, since the service chooses that. Nor can it name a second HDD, since the
 * service hides only one. */
static int check_path(const struct options *options, const char *key, const char *value,
                      struct error *error) {
  if (same_word(key, "control"))
    return fail(error, EINVAL, "the service places the control socket: leave control= out");
  bool is_hdd = same_word(key, "hdd"), is_ssd = same_word(key, "ssd");
  const char *earlier = is_hdd ? options->hdd : is_ssd ? options->ssd : "";
  if (*earlier && strcmp(earlier, value))
    return fail(error, EINVAL, "%s= is given twice: keep one", key);
  bool is_path = is_ssd || same_word(key, "state-dir") || (is_hdd && !device_name_is_uri(value));
  if (is_path && *value != '/')
    return fail(error, EINVAL, "%s=%s is not a full path: start it with /", key,
                excerpt(value).text);
  return 0;
}

int config_apply_line(struct options *options, char *line, struct error *error) {
  char *key = skip_spaces(line);
  if (!*key || *key == '#' || *key == ';')
    return 0;
  char *value = strchr(key, '=');
  if (!value)
    return options_assign(options, key, false, error);
  *value++ = '\0';
  int result = unquote(&key, error);
  if (!result)
    result = unquote(&value, error);
  if (!result)
    result = check_path(options, key, value, error);
  return result ? result : options_set(options, key, value, error);
}

struct line {
  unsigned number;
  const char *mark; /* the byte order mark before it, or "" */
  char *text;
  const char *ending;
};

/* Cuts the next line off `text`. Start with a `line` of all zeroes. */
static bool next_line(char **text, struct line *line) {
  if (!**text)
    return false;
  line->number++;
  line->mark = strncmp(*text, BYTE_ORDER_MARK, 3) ? "" : BYTE_ORDER_MARK;
  line->text = *text + strlen(line->mark);
  char *end = line->text + strcspn(line->text, "\r\n");
  line->ending = !*end ? "" : *end == '\n' ? "\n" : end[1] == '\n' ? "\r\n" : "\r";
  *text = end + strlen(line->ending);
  *end = '\0';
  return true;
}

static int apply_numbered(struct options *options, const struct line *line, const char *path,
                          struct error *error) {
  struct error cause;
  if (config_apply_line(options, line->text, &cause))
    return fail(error, EINVAL, "%s, line %u: %s", path, line->number, cause.text);
  return 0;
}

static int apply_text(struct options *options, char *text, const char *path, struct error *error) {
  int first_result = 0;
  for (struct line line = {0}; next_line(&text, &line);) {
    int result = apply_numbered(options, &line, path, first_result ? NULL : error);
    first_result = first_result ? first_result : result;
  }
  return first_result;
}

/* The parameter's place in the table of options, or -1. */
static int parameter_called(const char *key) {
  for (int i = 0; i < MOST_PARAMETERS && option_at(i); i++)
    if (same_word(key, option_at(i)->name))
      return i;
  return -1;
}

/* The parameter that a line sets, or -1, and where in the line its value has ended. `scratch` must
 * have room for the line. */
static int parameter_of(const char *line, char *scratch, size_t *value_end) {
  *value_end = strlen(line);
  char *key = skip_spaces(memcpy(scratch, line, *value_end + 1)), *value = strchr(key, '=');
  if (!value || *key == '#' || *key == ';')
    return -1;
  *value++ = '\0';
  if (!unquote(&value, NULL)) {
    *value_end = value + strlen(value) - scratch;
    *value_end += line[*value_end] == '"' || line[*value_end] == '\'';
  }
  return unquote(&key, NULL) ? -1 : parameter_called(key);
}

/* ---- Files ---- */

#define TEXT_LIMIT (FILE_LIMIT / 2 * 3)

struct file {
  struct path path;
  const char *encoding; /* NULL if `text` is the file's own bytes */
  char *text;
  char saved[FILE_LIMIT + 1];
  char converted[TEXT_LIMIT + 1];
  char scratch[TEXT_LIMIT + 1];
};

/* Returns the new length, or -1. The callers name UCS-2 because it is built into glibc: UTF-16
 * needs a module that an initramfs lacks. */
static ssize_t convert(char *in, size_t length, const char *from, char *out, size_t room,
                       const char *to) {
  iconv_t converter = iconv_open(to, from);
  if ((intptr_t)converter == -1)
    return -1;
  char *end = out;
  iconv(converter, &in, &length, &end, &room);
  iconv_close(converter);
  return length ? -1 : end - out;
}

static bool offer_name(const char *name, const struct options *options, void *guess) {
  (void)options;
  guess_offer(guess, name);
  return false;
}

static int explain_absence(const char *name, const char *path, struct error *error) {
  if (!error) /* as when config_find calls, which must not be called again from here */
    return -ENOENT;
  struct path kept = config_path(name, SUFFIX ".detached");
  if (!access(kept.text, F_OK))
    return fail(error, ENOENT,
                "the instance %s was detached, and its settings are kept in %s: `hybridctl enable "
                "--help` shows how to make it anew",
                name, kept.text);
  struct guess guess = {.typed = name};
  config_find(offer_name, &guess);
  return fail(error, ENOENT,
              "there is no instance '%s'%s, as %s does not exist: `hybridctl list` shows the "
              "instances, and `hybridctl enable --help` how to make one",
              name, guess.text, path);
}

static int read_text(const char *name, struct file *file, struct error *error) {
  file->path = config_path(name, SUFFIX);
  file->text = file->saved;
  const char *path = file->path.text;
  int fd = open(path, O_RDONLY | O_NONBLOCK | O_CLOEXEC);
  ssize_t length = fd < 0 ? -1 : read(fd, file->saved, sizeof file->saved);
  int code = errno;
  if (fd >= 0)
    close(fd);
  if (length < 0 && code == ENOENT)
    return explain_absence(name, path, error);
  if (length < 0)
    return fail(error, code, "cannot read %s: %s; it must be a file that you may read", path,
                strerror(code));
  if ((size_t)length > FILE_LIMIT)
    return fail(error, EFBIG, "%s is larger than 64 KiB: keep only KEY=VALUE lines in it", path);

  bool is_little = !strncmp(file->text, "\xff\xfe", 2),
       is_big = !strncmp(file->text, "\xfe\xff", 2);
  if (is_little || is_big) {
    file->encoding = is_little ? "UCS-2LE" : "UCS-2BE";
    length = convert(file->saved, length, file->encoding, file->converted, TEXT_LIMIT, "UTF-8");
    file->text = file->converted;
  }
  if (length < 0 || strlen(file->text) != (size_t)length)
    return fail(error, EILSEQ, "%s is not plain text: save it as UTF-8", path);
  return 0;
}

static int lack_memory(const char *name, struct error *error) {
  return fail(error, ENOMEM, "not enough memory for %s; free some", config_path(name, SUFFIX).text);
}

static int check_whole(const struct options *options, const char *path, struct error *error) {
  if (!*options->ssd || !*options->hdd)
    return fail(error, EINVAL, "%s lacks a disk: add a line %s=PATH", path,
                *options->ssd ? "hdd" : "ssd");
  struct error cause;
  return options_check(options, &cause) ? fail(error, EINVAL, "%s: %s", path, cause.text) : 0;
}

int config_load(const char *name, struct options *options, struct error *error) {
  options_init(options);
  options->lock_memory = true;
  options->buffers = 128; /* one for each of the unit's threads */
  int result = config_check_name(name, error);
  if (result)
    return result;
  strcpy(options->control, config_run_path(name, "control").text);

  struct file *file = calloc(1, sizeof *file);
  if (!file)
    return lack_memory(name, error);
  result = read_text(name, file, error);
  if (!result)
    result = apply_text(options, file->text, file->path.text, error);
  if (!result)
    result = check_whole(options, file->path.text, error);
  free(file);
  return result;
}

void config_warn_of_repeats(const char *name, const struct logger *logger) {
  unsigned set_on[MOST_PARAMETERS] = {0};
  struct file *file = calloc(1, sizeof *file);
  bool is_read = file && !read_text(name, file, NULL);
  for (struct line line = {0}; is_read && next_line(&file->text, &line);) {
    size_t value_end;
    int parameter = parameter_of(line.text, file->scratch, &value_end);
    if (parameter < 0)
      continue;
    if (set_on[parameter])
      log_line(logger, LOG_TROUBLE, "%s sets %s on line %u and again on line %u: keep one",
               file->path.text, option_at(parameter)->name, set_on[parameter], line.number);
    set_on[parameter] = line.number;
  }
  free(file);
}

bool config_find(config_visitor *visit, void *context) {
  struct dirent **entries = NULL;
  int count = scandir(config_path("", "").text, &entries, NULL, alphasort);
  bool found = false;
  for (int i = 0; i < count; i++) {
    char *name = entries[i]->d_name, *suffix = strrchr(name, '.');
    if (!found && suffix && !strcmp(suffix, SUFFIX)) {
      *suffix = '\0';
      struct options options;
      config_load(name, &options, NULL);
      found = !config_check_name(name, NULL) && visit(name, &options, context);
    }
    free(entries[i]);
  }
  free(entries);
  return found;
}

/* ---- Changes ---- */

/* Returns `changes->count` if the parameter is not among them. */
static size_t change_of(const struct config_changes *changes, int parameter) {
  size_t index = parameter < 0 ? changes->count : 0;
  while (index < changes->count && changes->keys[index] != option_at(parameter))
    index++;
  return index;
}

int config_changes_add(struct config_changes *changes, const char *assignment,
                       struct error *error) {
  struct phrase key;
  snprintf(key.text, sizeof key.text, "%.*s", (int)strcspn(assignment, "="), assignment);
  int parameter = parameter_called(key.text);
  if (same_word(key.text, "control"))
    return check_path(&changes->values, key.text, "", error);
  /* With another disk or state-dir, dirty data or the note of a failed SSD would be left behind. */
  if (same_word(key.text, "ssd") || same_word(key.text, "hdd") || same_word(key.text, "state-dir"))
    return fail(error, EINVAL,
                "%s says where the cache's data is: if that has moved, edit the instance's file "
                "while it is stopped",
                option_at(parameter)->name);
  int result = options_assign(&changes->values, assignment, false, error);
  if (!result && change_of(changes, parameter) == changes->count)
    changes->keys[changes->count++] = option_at(parameter);
  return result;
}

struct phrase config_change_text(const struct config_changes *changes, size_t index) {
  struct phrase change;
  size_t length = snprintf(change.text, sizeof change.text, "%s=", changes->keys[index]->name);
  option_value(changes->keys[index], &changes->values, change.text + length,
               sizeof change.text - length);
  return change;
}

/* `setting` is NULL for a line that goes. */
static void replace_line(FILE *out, const struct line *line, size_t value_end,
                         const char *setting) {
  int indent = (int)(skip_spaces(line->text) - line->text);
  char *tail = line->text + value_end;
  if (setting)
    fprintf(out, "%.*s%s%s%s%s", indent, line->text, setting, *tail == '#' ? " " : "", tail,
            line->ending);
  else if (*skip_spaces(tail))
    fprintf(out, "%.*s%s%s", indent, line->text, skip_spaces(tail), line->ending);
}

static int rewrite_text(struct file *file, const struct config_changes *changes, FILE *out,
                        struct error *error) {
  struct options options;
  options_init(&options);
  bool is_written[MOST_PARAMETERS] = {false}, is_line_open = false;
  const char *ending = "\n";
  for (struct line line = {0}; next_line(&file->text, &line);) {
    size_t value_end,
        index = change_of(changes, parameter_of(line.text, file->scratch, &value_end));
    fputs(line.mark, out);
    long start = ftell(out);
    if (index < changes->count) {
      struct phrase setting = config_change_text(changes, index);
      replace_line(out, &line, value_end, is_written[index] ? NULL : setting.text);
      is_written[index] = true;
    } else {
      fprintf(out, "%s%s", line.text, line.ending);
      if (apply_numbered(&options, &line, file->path.text, error))
        return -EINVAL;
    }
    is_line_open = !*line.ending && ftell(out) > start;
    ending = *line.ending ? line.ending : ending;
  }
  for (size_t i = 0; i < changes->count; i++) {
    struct phrase setting = config_change_text(changes, i);
    if (!is_written[i]) {
      fprintf(out, "%s%s%s", is_line_open ? ending : "", setting.text, ending);
      is_line_open = false;
    }
    if (config_apply_line(&options, setting.text, error))
      return -EINVAL;
  }
  return check_whole(&options, file->path.text, error);
}

/* Turns UTF-8 into the file's own encoding. */
static int encode(struct file *file, struct config_bytes *bytes, struct error *error) {
  ssize_t length = (ssize_t)bytes->length;
  if (file->encoding)
    length = convert(bytes->start, bytes->length, "UTF-8", file->saved, FILE_LIMIT, file->encoding);
  if (length <= 0 || (size_t)length > FILE_LIMIT)
    return fail(error, EFBIG, "%s would be larger than 64 KiB: shorten its comments",
                file->path.text);
  if (!file->encoding)
    return 0;
  free(bytes->start);
  *bytes = (struct config_bytes){malloc(length), length};
  if (!bytes->start)
    return fail(error, ENOMEM, "not enough memory; free some");
  memcpy(bytes->start, file->saved, length);
  return 0;
}

int config_rewrite(const char *name, const struct config_changes *changes,
                   struct config_bytes *bytes, struct error *error) {
  *bytes = (struct config_bytes){0};
  struct file *file = calloc(1, sizeof *file);
  FILE *out = file ? open_memstream(&bytes->start, &bytes->length) : NULL;
  if (!out) {
    free(file);
    return lack_memory(name, error);
  }
  int result = read_text(name, file, error);
  if (!result)
    result = rewrite_text(file, changes, out, error);
  bool is_cut_short = ferror(out);
  if ((fclose(out) || is_cut_short) && !result)
    result = lack_memory(name, error);
  if (!result)
    result = encode(file, bytes, error);
  free(file);
  return result;
}
