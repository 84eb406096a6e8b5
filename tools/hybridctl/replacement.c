#include "tools/hybridctl/replacement.h"

#include <errno.h>
#include <fcntl.h>
#include <libgen.h>
#include <stdbool.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/file.h>
#include <sys/xattr.h>
#include <unistd.h>

#define ACCESS_LIST "system.posix_acl_access"

static int cannot_write(const char *path, int code, struct error *error) {
  return fail(error, code, "cannot write %s: %s; %s", path, strerror(code),
              code == EACCES || code == EPERM ? "run as root"
                                              : "check that its folder is writable and has room");
}

int replacement_begin(struct replacement *replacement, const char *path, struct error *error) {
  *replacement = (struct replacement){.folder = -1};
  if (!realpath(path, replacement->path))
    return cannot_write(path, errno, error);
  char copy[PATH_MAX];
  memcpy(copy, replacement->path, sizeof copy);
  replacement->folder = open(dirname(copy), O_RDONLY | O_DIRECTORY | O_CLOEXEC);
  if (replacement->folder < 0 || flock(replacement->folder, LOCK_EX) ||
      stat(replacement->path, &replacement->old))
    return cannot_write(path, errno, error);
  return 0;
}

/* These hold the access list and the security label. Others may be the kernel's alone to set. */
static bool copy_attributes(const char *path, int fd) {
  static char names[XATTR_LIST_MAX], value[XATTR_SIZE_MAX];
  fremovexattr(fd, ACCESS_LIST); /* one that the folder has handed down */
  ssize_t length = listxattr(path, names, sizeof names);
  for (ssize_t at = 0; at < length; at += (ssize_t)strlen(names + at) + 1) {
    ssize_t size = getxattr(path, names + at, value, sizeof value);
    if ((size < 0 || fsetxattr(fd, names + at, value, size, 0)) && !strcmp(names + at, ACCESS_LIST))
      return false;
  }
  return true;
}

static bool write_all(int fd, const char *bytes, size_t length) {
  while (length) {
    ssize_t written = write(fd, bytes, length);
    if (written < 0)
      return false;
    bytes += written;
    length -= written;
  }
  return true;
}

int replacement_write(struct replacement *replacement, const char *bytes, size_t length,
                      struct error *error) {
  const struct stat *old = &replacement->old;
  snprintf(replacement->temporary, sizeof replacement->temporary, "%s.saving", replacement->path);
  unlink(replacement->temporary); /* left by a crash */
  int fd = open(replacement->temporary, O_WRONLY | O_CREAT | O_EXCL | O_CLOEXEC, 0600);
  if (fd < 0)
    return cannot_write(replacement->path, errno, error);
  bool is_whole = write_all(fd, bytes, length) && !fchown(fd, old->st_uid, old->st_gid) &&
                  copy_attributes(replacement->path, fd) && !fchmod(fd, old->st_mode & ALLPERMS) &&
                  !fsync(fd);
  int code = errno;
  close(fd);
  return is_whole ? 0 : cannot_write(replacement->path, code, error);
}

int replacement_commit(struct replacement *replacement, struct error *error) {
  const struct stat *old = &replacement->old;
  struct stat now;
  if (stat(replacement->path, &now) || now.st_ino != old->st_ino || now.st_size != old->st_size ||
      now.st_ctim.tv_sec != old->st_ctim.tv_sec || now.st_ctim.tv_nsec != old->st_ctim.tv_nsec)
    return fail(error, ESTALE, "another program has just changed %s: run this again",
                replacement->path);
  if (rename(replacement->temporary, replacement->path))
    return cannot_write(replacement->path, errno, error);
  *replacement->temporary = '\0';
  return fsync(replacement->folder) ? cannot_write(replacement->path, errno, error) : 0;
}

void replacement_end(struct replacement *replacement) {
  if (*replacement->temporary)
    unlink(replacement->temporary);
  if (replacement->folder >= 0)
    close(replacement->folder);
}
