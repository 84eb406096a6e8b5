/* The compiled half of the systemd integration; systemd/instance is the other. Not for people. */
#include <errno.h>
#include <fcntl.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#include "core/server/hold.h"
#include "core/server/stable_name.h"
#include "systemd/helper/probe.h"
#include "systemd/helper/udev.h"

static int print_parameter(const char *name, const char *key, struct error *error) {
  struct options options;
  int result = config_load(name, &options, error);
  const struct option_info *info;
  for (size_t i = 0; (info = option_at(i)); i++) {
    char value[PATH_MAX];
    option_value(info, &options, value, sizeof value);
    if (!strcmp(info->name, key))
      puts(value);
  }
  return result;
}

static int require_stable(const char *name, const char *key, const char *path,
                          struct error *error) {
  struct path better = stable_name(path);
  if (!strcmp(better.text, path))
    return 0;
  return fail(error, EINVAL, "%s: %s may name another device after a reboot: write %s=%s",
              config_path(name, ".conf").text, path, key, better.text);
}

/* Executes `command`, with the instance's parameters after its own. */
static int serve(const char *name, char **command, size_t count, struct error *error) {
  struct options options, defaults;
  options_init(&defaults);
  int result = config_load(name, &options, error);
  if (!result)
    result = require_stable(name, "ssd", options.ssd, error);
  if (!result)
    result = require_stable(name, "hdd", options.hdd, error);
  if (result)
    return result;

  size_t parameters = 0;
  while (option_at(parameters))
    parameters++;
  char **words = calloc(count + parameters + 1, sizeof *words);
  if (!words)
    return fail(error, ENOMEM, "not enough memory");
  memcpy(words, command, count * sizeof *words);
  for (size_t i = 0; i < parameters; i++) {
    char value[PATH_MAX], usual[PATH_MAX];
    option_value(option_at(i), &options, value, sizeof value);
    option_value(option_at(i), &defaults, usual, sizeof usual);
    if (strcmp(value, usual) && asprintf(&words[count++], "%s=%s", option_at(i)->name, value) < 0)
      abort();
  }
  hold_borrow(options.hdd);
  execvp(words[0], words);
  result = fail(error, errno, "cannot run %s: %s", words[0], strerror(errno));
  free(words);
  return result;
}

/* Succeeds if nothing is mounted from the device or stacked on it. An open that fails for another
 * reason proves nothing, and must not let a stop cut the device off. */
static int check_unclaimed(const char *device, struct error *error) {
  if (open(device, O_RDONLY | O_EXCL) >= 0 || errno == ENXIO)
    return 0;
  if (errno == EBUSY)
    return -EBUSY;
  return fail(error, errno, "cannot tell whether %s is in use: %s", device, strerror(errno));
}

static int run(int count, char **words, struct error *error) {
  const char *verb = count ? words[0] : "";
  if (count == 3 && !strcmp(verb, "get"))
    return print_parameter(words[1], words[2], error);
  if (count >= 3 && !strcmp(verb, "serve"))
    return serve(words[1], words + 2, count - 2, error);
  if (count == 2 && !strcmp(verb, "hold"))
    return hold_forever(words[1], error);
  if (count == 2 && !strcmp(verb, "unclaimed"))
    return check_unclaimed(words[1], error);
  if (count == 2 && !strcmp(verb, "probe"))
    return probe_for_cache(words[1], error);
  if (count == 1 && !strcmp(verb, "identify"))
    return udev_identify(error);
  if (count == 1 && !strcmp(verb, "remember"))
    return udev_remember(error);
  return fail(error, EINVAL, "This program is for nbdkit-hybrid's units. Use hybridctl.");
}

int main(int argc, char **argv) {
  struct error error = {""};
  int result = run(argc - 1, argv + 1, &error);
  if (result && *error.text)
    fprintf(stderr, "%s\n", error.text);
  return result ? EXIT_FAILURE : EXIT_SUCCESS;
}
