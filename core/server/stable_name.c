#include "core/server/stable_name.h"

#include <glob.h>
#include <string.h>
#include <sys/stat.h>

#include "core/base/util.h"

bool name_is_stable(const char *path) {
  static const char *const fleeting[] = {"/dev/disk/by-uuid/", "/dev/disk/by-label/",
                                         "/dev/disk/by-id/lvm-pv-uuid-", "/dev/disk/by-diskseq/",
                                         "/dev/block/"};
  for (size_t i = 0; i < COUNT_OF(fleeting); i++)
    if (!strncmp(path, fleeting[i], strlen(fleeting[i])))
      return false;
  struct stat status;
  return lstat(path, &status) || !S_ISBLK(status.st_mode);
}

static bool find_link(const char *pattern, dev_t device, struct path *link) {
  glob_t links = {0};
  bool found = false;
  glob(pattern, 0, NULL, &links);
  for (size_t i = 0; i < links.gl_pathc && !found; i++) {
    const char *path = links.gl_pathv[i];
    struct stat status;
    found = !stat(path, &status) && S_ISBLK(status.st_mode) && status.st_rdev == device &&
            name_is_stable(path);
    if (found)
      snprintf(link->text, sizeof link->text, "%s", path);
  }
  globfree(&links);
  return found;
}

struct path stable_name(const char *path) {
  static const char *const best_first[] = {"/dev/mapper/*", "/dev/disk/by-id/*",
                                           "/dev/disk/by-partuuid/*", "/dev/disk/by-path/*"};
  struct path name;
  snprintf(name.text, sizeof name.text, "%s", path);
  struct stat status;
  if (name_is_stable(path) || stat(path, &status))
    return name;
  for (size_t i = 0; i < COUNT_OF(best_first); i++)
    if (find_link(best_first[i], status.st_rdev, &name))
      break;
  return name;
}
