#include <errno.h>
#include <stdlib.h>
#include <string.h>

#include "core/base/options_text.h"
#include "core/base/platform.h"
#include "core/server/control_protocol.h"
#include "tools/hybridctl/client.h"
#include "tools/hybridctl/instance.h"
#include "tools/hybridctl/replacement.h"

static void print_setting(void *context, const char *name, const char *value) {
  (void)context;
  printf("%s=%s\n", name, value);
}

static bool build_request(const struct arguments *arguments, char *request, size_t size) {
  char *end = stpcpy(request, "set");
  for (int i = 0; i < arguments->setting_count; i++) {
    const char *letter = arguments->settings[i];
    if (strlen(letter) + sizeof "\t\n" > size - (end - request))
      return false;
    *end++ = '\t';
    for (; *letter; letter++) /* a user's text must not end its word or the request */
      *end++ = (char)(*letter == '\t' || *letter == '\n' ? ' ' : *letter);
  }
  stpcpy(end, "\n");
  return true;
}

/* ---- Changes to an instance's file ---- */

static int read_changes(const struct arguments *arguments, struct config_changes *changes,
                        struct error *error) {
  *changes = (struct config_changes){0};
  int result = 0;
  for (int i = 0; i < arguments->setting_count && !result; i++)
    result = config_changes_add(changes, arguments->settings[i], error);
  return result;
}

enum choice { LIVE_ONES = 1, FIXED_ONES = 2, ALL = LIVE_ONES | FIXED_ONES };

struct words {
  char text[MOST_PARAMETERS * sizeof(struct phrase) + 1];
};

/* Puts `gap` before each. */
static struct words list_changes(const struct config_changes *changes, enum choice choice,
                                 char gap) {
  struct words words = {""};
  char *end = words.text;
  for (size_t i = 0; i < changes->count; i++) {
    if (choice & (changes->keys[i]->live ? LIVE_ONES : FIXED_ONES)) {
      *end++ = gap;
      end = stpcpy(end, config_change_text(changes, i).text);
    }
  }
  return words;
}

static int try_changes(const char *name, const struct config_changes *changes,
                       struct error *error) {
  struct config_bytes bytes;
  int result = config_rewrite(name, changes, &bytes, error);
  free(bytes.start);
  return result;
}

static int refuse(int result, const struct error *error) {
  if (result == -EINTR)
    return conclude(result, error);
  return complain(result == -EINVAL ? EXIT_USAGE : EXIT_FAILED, "%s (nothing was changed)",
                  error->text);
}

static int tell_server(const struct server *server, const struct config_changes *changes,
                       struct error *error) {
  char request[sizeof(struct words) + sizeof "set\n"];
  snprintf(request, sizeof request, "set%s\n", list_changes(changes, LIVE_ONES, '\t').text);
  return server_ask(server, request, NEVER, (struct reply_reader){0}, error);
}

static void tell_of_saving(const char *name, const struct config_changes *changes,
                           bool is_running) {
  struct words waiting = list_changes(changes, is_running ? FIXED_ONES : ALL, ' ');
  struct path file = config_path(name, ".conf");
  if (*waiting.text)
    complain(EXIT_DONE, "saved in %s. From the next start of %s:%s", file.text, name, waiting.text);
  else
    complain(EXIT_DONE, "changed, and saved in %s", file.text);
}

/* The new file is on the disk before the server is asked, and takes the old one's place only once
 * the server has agreed. So a refusal by either changes neither. */
static int change_and_save(const struct server *server, const struct config_changes *changes) {
  const char *name = server->arguments->name;
  struct error error;
  struct replacement file;
  struct config_bytes bytes = {0};
  int result = replacement_begin(&file, config_path(name, ".conf").text, &error);
  catch_interrupts();
  if (!result || result == -ENOENT) { /* this has more to say of a missing file */
    int rewritten = config_rewrite(name, changes, &bytes, &error);
    result = rewritten ? rewritten : result;
  }
  if (!result)
    result = replacement_write(&file, bytes.start, bytes.length, &error);
  free(bytes.start);
  bool is_running = server_is_running(server);
  bool asks = !result && is_running && *list_changes(changes, LIVE_ONES, ' ').text;
  if (asks)
    result = tell_server(server, changes, &error);
  int unsaved = result ? 0 : replacement_commit(&file, &error);
  replacement_end(&file);
  if (result == -ECONNRESET)
    return complain(EXIT_FAILED, "%s (nothing was saved)", error.text);
  if (result)
    return refuse(result, &error);
  if (unsaved)
    return complain(EXIT_FAILED, "%s%s", error.text,
                    asks ? " (the server has the change, but may forget it)" : "");
  tell_of_saving(name, changes, is_running);
  instance_warn_of_repeats(name);
  return EXIT_DONE;
}

static int run_save(const struct server *server) {
  const struct arguments *arguments = server->arguments;
  if (!arguments->name)
    return complain(EXIT_USAGE, "--save writes an instance's file: give its name in place of "
                                "--control. `hybridctl list` shows the names");
  if (!arguments->setting_count)
    return complain(EXIT_USAGE, "--save needs the settings to save, each as KEY=VALUE");
  struct config_changes changes;
  struct error error;
  int result = read_changes(arguments, &changes, &error);
  return result ? refuse(result, &error) : change_and_save(server, &changes);
}

/* ---- Without --save ---- */

#define SAVE_COMMAND "`hybridctl set %s --save%s`"

/* Gathers the settings that the server has and its next start would not. */
struct drift {
  struct options saved;
  struct config_changes changes;
};

static void note_drift(void *context, const char *name, const char *value) {
  struct drift *drift = context;
  const struct option_info *info;
  for (size_t i = 0; (info = option_at(i)); i++) {
    if (strcmp(info->name, name) != 0)
      continue;
    struct phrase saved;
    char setting[CONTROL_LINE_SIZE];
    option_value(info, &drift->saved, saved.text, sizeof saved.text);
    snprintf(setting, sizeof setting, "%s=%s", name, value);
    if (strcmp(saved.text, value) != 0)
      config_changes_add(&drift->changes, setting, NULL);
  }
}

static bool overlap(const struct config_changes *first, const struct config_changes *second) {
  for (size_t i = 0; i < first->count; i++)
    for (size_t j = 0; j < second->count; j++)
      if (first->keys[i] == second->keys[j])
        return true;
  return false;
}

static void tell_of_forgetting(const struct arguments *arguments, const struct drift *drift) {
  const char *name = arguments->name;
  struct config_changes typed;
  struct error error;
  if (!read_changes(arguments, &typed, &error) && !overlap(&typed, &drift->changes))
    return;
  /* A value may be valid only beside an earlier change that was not saved either. */
  const struct config_changes *changes = try_changes(name, &typed, NULL) ? &drift->changes : &typed;
  if (try_changes(name, changes, &error))
    complain(EXIT_DONE, "this change is forgotten at the next start, and cannot be saved: %s",
             error.text);
  else
    complain(EXIT_DONE, "this change is forgotten at the next start: " SAVE_COMMAND " keeps it",
             name, list_changes(changes, ALL, ' ').text);
}

/* For a stopped instance, or a parameter that is fixed at the start. Any other error stays. */
static void advise_saving(const struct server *server, bool is_stopped, struct error *error) {
  const char *name = server->arguments->name;
  struct config_changes changes;
  if (read_changes(server->arguments, &changes, error))
    return;
  struct words fixed = list_changes(&changes, FIXED_ONES, ' '),
               all = list_changes(&changes, ALL, ' ');
  if ((!is_stopped && !*fixed.text) || try_changes(name, &changes, error))
    return;
  if (is_stopped)
    fail(error, 0, "the instance %s is not running: " SAVE_COMMAND " saves this for its next start",
         name, name, all.text);
  else
    fail(error, 0, "only a start can set%s: " SAVE_COMMAND " saves that for the next one",
         fixed.text, name, all.text);
}

static int change_instance(const struct server *server, const char *request) {
  const char *name = server->arguments->name;
  struct drift drift = {0};
  struct error error;
  bool has_file = config_load(name, &drift.saved, NULL) != -ENOENT;
  int result =
      server_ask(server, request, NEVER, (struct reply_reader){note_drift, &drift}, &error);
  bool is_stopped = result == -ENOTCONN && !server_is_running(server);
  if (has_file && (is_stopped || result == -EINVAL))
    advise_saving(server, is_stopped, &error);
  if (!result)
    tell_of_forgetting(server->arguments, &drift);
  return result == -EINVAL ? refuse(result, &error) : conclude(result, &error);
}

static int run_set(const struct arguments *arguments) {
  struct server server;
  int status = server_find(arguments, &server);
  if (status)
    return status;
  if (arguments->flag[FLAG_SAVE])
    return run_save(&server);
  char request[CONTROL_LINE_SIZE];
  if (!build_request(arguments, request, sizeof request))
    return complain(EXIT_USAGE, "the settings are longer than %d bytes in all: give fewer at once",
                    CONTROL_LINE_SIZE);
  if (arguments->name && arguments->setting_count)
    return change_instance(&server, request);
  struct error error;
  struct reply_reader reader = {arguments->setting_count ? NULL : print_setting, NULL};
  int result = server_ask(&server, request, NEVER, reader, &error);
  return result == -EINVAL ? refuse(result, &error) : conclude(result, &error);
}

static void list_parameters(void) {
  puts("\nParameters, with their defaults:");
  options_print_help(stdout, true);
}

const struct command set_command = {
    .name = "set",
    .summary = "change a running cache's policy, mode or tunables",
    .help = "Usage: hybridctl set NAME|--control SOCKET [KEY=VALUE...]\n"
            "       hybridctl set NAME --save KEY=VALUE...\n\n"
            "Changes settings while the cache serves, and keeps it warm. If one is refused,\n"
            "none changes. Leaving mode=writeback drains in the background. Changes last\n"
            "until the server stops. With no setting, it prints the present ones.\n\n"
            "  --control SOCKET  the path given to the server as control=\n"
            "  --save            also write them to the instance's file. A stopped instance\n"
            "                    takes them at its next start. So does a running one, for a\n"
            "                    parameter that is not listed below, such as buffers\n\n"
            "Example:\n"
            "  hybridctl set --control control.sock policy=arc mode=writethrough\n\n"
            "Exit status: 0 changed, 1 failed, 2 bad usage or a bad setting.\n",
    .more_help = list_parameters,
    .flags = TAKES(FLAG_CONTROL) | TAKES(FLAG_SAVE),
    .takes_settings = true,
    .run = run_set,
};
