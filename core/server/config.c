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

static int apply_text(struct options *options, char *text, const char *path, struct error *error) {
  int first_result = 0;
  for (unsigned number = 1; *text; number++) {
    char *line = text;
    size_t length = strcspn(line, "\r\n");
    text += length + (line[length] != '\0') + !strncmp(line + length, "\r\n", 2);
    line[length] = '\0';
    if (!strncmp(line, BYTE_ORDER_MARK, 3))
      line += 3;
    struct error cause;
    if (config_apply_line(options, line, &cause) && !first_result)
      first_result = fail(error, EINVAL, "%s, line %u: %s", path, number, cause.text);
  }
  return first_result;
}

/* ---- Files ---- */

struct file {
  char saved[FILE_LIMIT + 1];
  char converted[FILE_LIMIT / 2 * 3 + 1];
};

/* Returns the new length, or -1. The callers name UCS-2 because it is built into glibc: UTF-16
 * needs a module that an initramfs lacks. */
static ssize_t convert(struct file *file, size_t length, const char *encoding) {
  iconv_t converter = iconv_open("UTF-8", encoding);
  if ((intptr_t)converter == -1)
    return -1;
  char *in = file->saved, *out = file->converted;
  size_t room = sizeof file->converted - 1;
  iconv(converter, &in, &length, &out, &room);
  iconv_close(converter);
  return length ? -1 : out - file->converted;
}

static int read_text(const char *path, struct file *file, char **text, struct error *error) {
  int fd = open(path, O_RDONLY | O_NONBLOCK | O_CLOEXEC);
  ssize_t length = fd < 0 ? -1 : read(fd, file->saved, sizeof file->saved);
  int code = errno;
  if (fd >= 0)
    close(fd);
  if (length < 0)
    return fail(error, code, "cannot read %s: %s; %s", path, strerror(code),
                code == ENOENT ? "check the instance's name, or create it with hybridctl enable"
                               : "it must be a file that you may read");
  if ((size_t)length > FILE_LIMIT)
    return fail(error, EFBIG, "%s is larger than 64 KiB: keep only KEY=VALUE lines in it", path);

  *text = file->saved;
  bool is_little = !strncmp(*text, "\xff\xfe", 2), is_big = !strncmp(*text, "\xfe\xff", 2);
  if (is_little || is_big) {
    length = convert(file, length, is_little ? "UCS-2LE" : "UCS-2BE");
    *text = file->converted;
  }
  if (length < 0 || strlen(*text) != (size_t)length)
    return fail(error, EILSEQ, "%s is not plain text: save it as UTF-8", path);
  return 0;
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

  struct path path = config_path(name, SUFFIX);
  struct file *file = calloc(1, sizeof *file);
  if (!file)
    return fail(error, ENOMEM, "not enough memory to read %s; free some", path.text);
  char *text = file->saved;
  result = read_text(path.text, file, &text, error);
  if (!result)
    result = apply_text(options, text, path.text, error);
  free(file);
  return result ? result : check_whole(options, path.text, error);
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
