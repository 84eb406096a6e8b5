#include <ctype.h>
#include <errno.h>
#include <fcntl.h>
#include <stdlib.h>
#include <string.h>
#include <sys/stat.h>
#include <unistd.h>

#include "core/base/options_text.h"
#include "core/devices/uri.h"
#include "core/server/guards.h"
#include "core/server/stable_name.h"
#include "tools/hybridctl/offline.h"
#include "tools/hybridctl/service.h"

/* The instance's file, while it is being put together. */
struct draft {
  FILE *lines;
  struct options options;
};

/* uri_anchor escapes every letter of the directory. A file that people edit should be readable. */
static void unescape_plain_letters(char *query) {
  char *out = query;
  for (const char *in = query; *in; in++) {
    bool is_escape = *in == '%' && isxdigit((unsigned char)in[1]) && isxdigit((unsigned char)in[2]);
    int letter = is_escape ? (int)strtol((char[]){in[1], in[2], '\0'}, NULL, 16) : 0;
    if (letter && (isalnum(letter) || strchr("/._-", letter))) {
      *out++ = (char)letter;
      in += 2;
    } else {
      *out++ = *in;
    }
  }
  *out = '\0';
}

static int lasting_uri(const char *uri, struct path *lasting, struct error *error) {
  struct anchored_uri anchored;
  bool is_usable = !uri_anchor(&anchored, uri) && anchored.directory < 0;
  if (is_usable && strcmp(anchored.text, uri) != 0)
    unescape_plain_letters(strchrnul(anchored.text, '?'));
  is_usable = is_usable && snprintf(lasting->text, PATH_MAX, "%s", anchored.text) < PATH_MAX;
  uri_free(&anchored);
  if (is_usable)
    return 0;
  return fail(error, ENAMETOOLONG,
              "a path in '%s' is too long once it is written in full, as the service needs it: "
              "move that socket or file to a directory with a shorter name",
              excerpt(uri).text);
}

/* The service runs in another directory, and after a reboot the kernel's names may have moved. */
static int lasting_path(const char *path, struct path *lasting, struct error *error) {
  if (device_name_is_uri(path))
    return lasting_uri(path, lasting, error);
  struct path full, here;
  if (!*path || *path == '/' || realpath(path, full.text)) {
    *lasting = stable_name(!*path || *path == '/' ? path : full.text);
    return 0;
  }
  /* A state-dir is made only when it is first needed. */
  if (getcwd(here.text, PATH_MAX) &&
      snprintf(lasting->text, PATH_MAX, "%s/%s", here.text, path) < PATH_MAX)
    return 0;
  return fail(error, EINVAL, "cannot tell the full path of '%s': start it with /",
              excerpt(path).text);
}

/* Each line passes through the parser, so the file means what was typed. */
static int add_line(struct draft *draft, const char *key, const char *value, struct error *error) {
  struct path path;
  if (same_word(key, "ssd") || same_word(key, "hdd") || same_word(key, "state-dir")) {
    int result = lasting_path(value, &path, error);
    if (result)
      return result;
    value = path.text;
  }
  const char *quote = !strpbrk(value, " \t#\"'\xa0") ? "" : strchr(value, '"') ? "'" : "\"";
  char line[PATH_MAX + 100];
  snprintf(line, sizeof line, "%.80s=%s%s%s", key, quote, value, quote);
  if (strpbrk(line, "\r\n") || strpbrk(key, "#;") || (*quote && strchr(value, *quote)))
    return fail(error, EINVAL, "'%s' cannot be written as one setting: choose a plainer name",
                excerpt(line).text);
  fprintf(draft->lines, "%s\n", line);
  return config_apply_line(&draft->options, line, error);
}

static int add_lines(struct draft *draft, const struct arguments *arguments, struct error *error) {
  int result = 0;
  fputs("# Parameters of nbdkit-hybrid-plugin(1). Changes apply at the next start.\n",
        draft->lines);
  if (arguments->flag[FLAG_SSD])
    result = add_line(draft, "ssd", arguments->flag[FLAG_SSD], error);
  if (!result && arguments->flag[FLAG_HDD])
    result = add_line(draft, "hdd", arguments->flag[FLAG_HDD], error);
  for (int i = 0; i < arguments->setting_count && !result; i++) {
    char *value = arguments->settings[i];
    const char *key = strsep(&value, "=");
    result = add_line(draft, key, value, error);
  }
  if (!result && (!*draft->options.ssd || !*draft->options.hdd))
    result = fail(error, EINVAL, "a new instance needs both --ssd and --hdd");
  return result ? result : options_check(&draft->options, error);
}

struct rivalry {
  const struct options *options;
  struct error *error;
};

static bool share_storage(const char *first, const char *second) {
  return !strcmp(first, second) || device_names_overlap(first, second);
}

static bool is_rival(const char *name, const struct options *other, void *context) {
  const struct rivalry *rivalry = context;
  const char *disks[] = {rivalry->options->ssd, rivalry->options->hdd};
  for (int i = 0; i < 2; i++)
    if (share_storage(disks[i], other->ssd) || share_storage(disks[i], other->hdd))
      return fail(rivalry->error, EBUSY, "%s belongs to the instance %s: detach that first",
                  disks[i], name) != 0;
  return false;
}

/* A mistyped disk must be refused before it is hidden from the system. */
static int verify_disks(const struct options *options, struct error *error) {
  if (config_find(is_rival, &(struct rivalry){options, error}))
    return -EBUSY;
  struct assembly assembly;
  assembly_init(&assembly, (struct logger){NULL, NULL});
  assembly.options = *options;
  int result = offline_open(&assembly, OPEN_TO_INSPECT, error);
  if (!result)
    result = guard_hardware(&assembly, error);
  assembly.logger.write = offline_log; /* Only the warnings that follow are worth showing. */
  if (!result)
    guard_warn_at_setup(&assembly);
  return offline_close(&assembly, result, error);
}

/* The file is what hides the HDD. If a power cut lost it, the next boot could mount the bare HDD
 * while the SSD holds dirty blocks. */
static int save(const char *name, const char *text, struct error *error) {
  struct path directory = config_path("", ""), file = config_path(name, ".conf"),
              temporary = config_path(name, ".conf.new");
  mkdir(directory.text, 0755);
  int fd = open(temporary.text, O_WRONLY | O_CREAT | O_TRUNC | O_CLOEXEC, 0644);
  int parent = fd < 0 ? -1 : open(directory.text, O_RDONLY | O_CLOEXEC);
  bool failed = parent < 0 || dprintf(fd, "%s", text) < 0 || fsync(fd) ||
                rename(temporary.text, file.text) || fsync(parent);
  int code = errno;
  close(fd);
  close(parent);
  if (!failed)
    return 0;
  unlink(temporary.text);
  return fail(error, code, "cannot write %s: %s; %s", file.text, strerror(code),
              code == EACCES ? "run as root" : "make that directory writable");
}

static int create(const char *name, const struct options *options, const char *text,
                  struct error *error) {
  struct path file = config_path(name, ".conf");
  if (!access(file.text, F_OK))
    return fail(error, EEXIST, "the instance %s exists: edit %s, or choose another name", name,
                file.text);
  int result = verify_disks(options, error);
  if (!result)
    result = save(name, text, error);
  if (!result && (result = service_enable(name, error))) {
    service_disable(name);
    unlink(file.text);
  }
  return result;
}

static int enable_new(const struct arguments *arguments) {
  char *text = NULL;
  size_t size;
  struct draft draft = {.lines = open_memstream(&text, &size)};
  if (!draft.lines)
    return complain(EXIT_FAILED, "not enough memory; free some");
  options_init(&draft.options);
  struct error error;
  int result = add_lines(&draft, arguments, &error);
  fclose(draft.lines);
  int status = result ? complain(EXIT_USAGE, "%s", error.text)
                      : conclude(create(arguments->name, &draft.options, text, &error), &error);
  free(text);
  return status;
}

static int run_enable(const struct arguments *arguments) {
  const char *name = arguments->name;
  struct error error;
  if (!name)
    return complain(EXIT_USAGE, "the instance needs a name: see hybridctl enable --help");
  if (config_check_name(name, &error))
    return complain(EXIT_USAGE, "%s", error.text);

  bool is_new = arguments->flag[FLAG_SSD] || arguments->flag[FLAG_HDD] || arguments->setting_count;
  struct options options;
  int status = is_new ? enable_new(arguments) : EXIT_DONE;
  if (!status)
    status = conclude(config_load(name, &options, &error), &error);
  if (!status && !is_new) {
    guard_warn_of_clear_cache(&options, &(struct logger){offline_log, NULL});
    status = conclude(service_enable(name, &error), &error);
  }
  if (!status)
    printf("/dev/hybrid/%s is ready, and will be at every boot. Its settings are in\n"
           "%s. For a filesystem on it, /etc/fstab takes:\n"
           "  /dev/hybrid/%s /srv/%s auto nofail%s 0 2\n",
           name, config_path(name, ".conf").text, name, name,
           device_name_is_uri(options.hdd) ? ",_netdev" : "");
  return status;
}

const struct command enable_command = {
    .name = "enable",
    .summary = "provide a cache as /dev/hybrid/NAME, now and at every boot",
    .help = "Usage: hybridctl enable NAME --ssd SSD --hdd HDD [KEY=VALUE...]\n"
            "       hybridctl enable NAME\n\n"
            "Writes /etc/nbdkit-hybrid/NAME.conf, with names for the disks that survive a\n"
            "reboot, and enables and starts nbdkit-hybrid@NAME.service. The bare HDD is then\n"
            "hidden until hybridctl detach. With NAME alone, it takes the file as it is.\n\n"
            "  --ssd SSD  a cache made by hybridctl format\n"
            "  --hdd HDD  the disk that it was made for, not mounted\n"
            "  KEY=VALUE  a parameter of the plugin; nbdkit hybrid --help lists them\n\n"
            "Example:\n"
            "  hybridctl enable data --ssd /dev/nvme0n1 --hdd /dev/sdb mode=writethrough\n\n"
            "Exit status: 0 serving, 1 failed or refused, 2 bad usage or a bad setting, 3 the\n"
            "metadata is damaged.\n",
    .flags = TAKES_DISKS,
    .takes_settings = true,
    .name_beside_disks = true,
    .run = run_enable,
};
