#include "core/devices/uri.h"

#include <errno.h>
#include <fcntl.h>
#include <limits.h>
#include <stdbool.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/un.h>
#include <unistd.h>

#include "core/base/util.h"

#define SOCKET_KEY "socket="
#define SOCKET_PATH_SIZE sizeof(((struct sockaddr_un *)NULL)->sun_path)

static bool starts_with(const char *text, const char *prefix) {
  return !strncmp(text, prefix, strlen(prefix));
}

/* The length of the field's "key=" if a relative path follows, or else 0. */
static size_t key_of_relative_path(const char *field) {
  static const char *const keys[] = {SOCKET_KEY, "tls-certificates=", "tls-psk-file="};
  for (size_t i = 0; i < COUNT_OF(keys); i++) {
    if (!starts_with(field, keys[i]))
      continue;
    const char *path = field + strlen(keys[i]);
    return path[0] == '/' || !strncasecmp(path, "%2f", 3) ? 0 : strlen(keys[i]);
  }
  return 0;
}

static int print_directory(FILE *out, struct anchored_uri *anchored, size_t room) {
  char here[PATH_MAX];
  if (getcwd(here, sizeof here) && strlen(here) < room) {
    for (const char *letter = here; *letter; letter++)
      fprintf(out, "%%%02X", (unsigned char)*letter);
    fputc('/', out);
    return 0;
  }
  /* Too deep for a socket's address, so name it by a descriptor. */
  if (anchored->directory < 0)
    anchored->directory = open(".", O_PATH | O_DIRECTORY | O_CLOEXEC);
  if (anchored->directory < 0)
    return -errno;
  fprintf(out, "/proc/self/fd/%d/", anchored->directory);
  return 0;
}

int uri_anchor(struct anchored_uri *anchored, const char *uri) {
  *anchored = (struct anchored_uri){NULL, -1};
  size_t size;
  FILE *out = open_memstream(&anchored->text, &size);
  if (!out)
    return -ENOMEM;
  const char *field = strchrnul(uri, '?');
  fwrite(uri, 1, (size_t)(field - uri), out);

  int result = 0;
  while (*field && !result) {
    fputc(*field++, out);
    size_t length = strcspn(field, "&;"), key = key_of_relative_path(field);
    size_t most = starts_with(field, SOCKET_KEY) ? SOCKET_PATH_SIZE : PATH_MAX;
    fwrite(field, 1, key, out);
    if (key)
      result = print_directory(out, anchored, most - min_u64(most, length - key + 1));
    fwrite(field + key, 1, length - key, out);
    field += length;
  }
  if (fclose(out) && !result)
    result = -ENOMEM;
  return result;
}

void uri_free(struct anchored_uri *anchored) {
  free(anchored->text);
  if (anchored->directory >= 0)
    close(anchored->directory);
}
