#include "core/server/control_protocol.h"

#include <errno.h>
#include <inttypes.h>
#include <stdlib.h>
#include <string.h>

#include "core/base/options_text.h"
#include "core/base/status_fields.h"
#include "core/base/util.h"

int control_parse(const char *bytes, size_t length, struct control_request *request,
                  struct error *error) {
  static const char *const verbs[] = {
      [CONTROL_STATUS] = "status", [CONTROL_SET] = "set", [CONTROL_DRAIN] = "drain"};
  const char *end = length ? memchr(bytes, '\n', min_u64(length, CONTROL_LINE_SIZE)) : NULL;
  if (!end && length < CONTROL_LINE_SIZE)
    return -EAGAIN;
  if (!end)
    return fail(error, E2BIG, "the request is longer than %d bytes: send less at once",
                CONTROL_LINE_SIZE);
  length = end - bytes;
  if (length && bytes[length - 1] == '\r')
    length--;
  if (memchr(bytes, '\0', length))
    return fail(error, EPROTO, "the request is not text: this socket is for hybridctl");

  char line[CONTROL_LINE_SIZE];
  snprintf(line, sizeof line, "%.*s", (int)length, bytes);
  char *rest = line;
  const char *verb = strsep(&rest, "\t");
  for (size_t i = 0; i < COUNT_OF(verbs); i++) {
    if (strcmp(verb, verbs[i]) != 0)
      continue;
    if (rest && i != CONTROL_SET)
      return fail(error, EPROTO, "this server's %s takes no arguments", verb);
    request->verb = (enum control_verb)i;
    snprintf(request->settings, sizeof request->settings, "%s", rest ? rest : "");
    return 0;
  }
  return fail(error, EPROTO, "unknown request '%s': this server knows status, set and drain",
              excerpt(verb).text);
}

int control_apply(const struct control_request *request, struct options *options,
                  struct error *error) {
  struct control_request copy = *request;
  struct options changed = *options;
  int result = 0;
  for (char *rest = *copy.settings ? copy.settings : NULL; rest && !result;)
    result = options_assign(&changed, strsep(&rest, "\t"), true, error);
  if (!result)
    result = options_check(&changed, error);
  if (!result)
    *options = changed;
  return result;
}

void control_print_status(FILE *out, const struct cache_status *status) {
  fprintf(out, "id %016" PRIx64 "\nmode %s\npolicy %s\nadmission %s\npolicy_choice %s\n",
          status->id, mode_name(status->mode), status->policy, status->admission,
          status->policy_choice);
  const struct status_field *field;
  for (size_t i = 0; (field = status_field_at(i)); i++)
    fprintf(out, "%s %" PRIu64 "\n", field->name, status_get(status, field));
}

void control_read_status(struct cache_status *status, const char *name, const char *value) {
  const struct status_field *field = status_field_named(name);
  if (field) {
    status_put(status, field, strtoull(value, NULL, 10));
  } else if (!strcmp(name, "id")) {
    status->id = strtoull(value, NULL, 16);
  } else if (!strcmp(name, "mode")) {
    for (enum mode mode = MODE_WRITEBACK; mode <= MODE_PASSTHROUGH; mode++)
      if (!strcmp(value, mode_name(mode)))
        status->mode = mode;
  } else if (!strcmp(name, "policy")) {
    snprintf(status->policy, sizeof status->policy, "%s", value);
  } else if (!strcmp(name, "admission")) {
    snprintf(status->admission, sizeof status->admission, "%s", value);
  } else if (!strcmp(name, "policy_choice")) {
    snprintf(status->policy_choice, sizeof status->policy_choice, "%s", value);
  }
}

void control_print_settings(FILE *out, const struct options *options) {
  const struct option_info *info;
  for (size_t i = 0; (info = option_at(i)); i++) {
    if (!info->live)
      continue;
    struct phrase value;
    option_value(info, options, value.text, sizeof value.text);
    fprintf(out, "%s %s\n", info->name, value.text);
  }
}
