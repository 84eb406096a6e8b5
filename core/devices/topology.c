#include "core/devices/topology.h"

#include <dirent.h>
#include <fcntl.h>
#include <glob.h>
#include <mntent.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/sysmacros.h>
#include <unistd.h>

#include "core/base/util.h"

#define SYSFS_SECTOR 512
#define DEEPEST_STACK 16

/* A range of a block device, or with `inode` of a file. */
struct place {
  dev_t device;
  ino_t inode;
  uint64_t start, end;
};

static bool read_attribute(const char *directory, const char *name, char text[PATH_MAX]) {
  char path[PATH_MAX];
  snprintf(path, sizeof path, "%s/%s", directory, name);
  int fd = open(path, O_RDONLY | O_CLOEXEC);
  if (fd < 0)
    return false;
  ssize_t length = read(fd, text, PATH_MAX);
  close(fd);
  if (length <= 0)
    return false;
  text[length - 1] = '\0'; /* in place of the newline */
  return true;
}

static uint64_t read_number(const char *directory, const char *name) {
  char text[PATH_MAX];
  return read_attribute(directory, name, text) ? strtoull(text, NULL, 10) : 0;
}

static struct place place_of(const struct stat *file) {
  if (S_ISBLK(file->st_mode))
    return (struct place){file->st_rdev, 0, 0, INT64_MAX};
  return (struct place){file->st_dev, file->st_ino, 0, INT64_MAX};
}

static bool same_holder(struct place first, struct place second) {
  return first.device == second.device && first.inode == second.inode;
}

static bool find_backing(const char *directory, struct place *backing) {
  char path[PATH_MAX];
  struct stat file;
  if (!read_attribute(directory, "loop/backing_file", path) || stat(path, &file))
    return false;
  *backing = place_of(&file);
  return true;
}

static bool read_device(const char *directory, const char *name, dev_t *device) {
  char text[PATH_MAX], *colon;
  if (!read_attribute(directory, name, text))
    return false;
  unsigned major_number = (unsigned)strtoul(text, &colon, 10);
  if (*colon != ':')
    return false;
  *device = makedev(major_number, (unsigned)strtoul(colon + 1, NULL, 10));
  return true;
}

static bool find_whole_disk(const char *directory, struct place *disk) {
  *disk = (struct place){0};
  return read_number(directory, "partition") && read_device(directory, "../dev", &disk->device);
}

struct directory {
  char text[PATH_MAX / 2];
};

static struct directory directory_of(const char *sysfs, dev_t device) {
  struct directory directory;
  snprintf(directory.text, sizeof directory.text, "%s/dev/block/%u:%u", sysfs, major(device),
           minor(device));
  return directory;
}

/* From a partition to its disk, or from a loop device to what backs it. */
static bool step_down(struct place *place) {
  if (place->inode)
    return false;
  struct directory entry = directory_of("/sys", place->device);
  const char *directory = entry.text;
  struct place below;
  uint64_t offset;
  if (find_whole_disk(directory, &below))
    offset = read_number(directory, "start") * SYSFS_SECTOR;
  else if (find_backing(directory, &below))
    offset = read_number(directory, "loop/offset");
  else
    return false;
  below.start = offset + place->start;
  below.end = offset + min_u64(place->end, read_number(directory, "size") * SYSFS_SECTOR);
  *place = below;
  return true;
}

static struct place lowest_place(const struct stat *file) {
  struct place place = place_of(file);
  for (int depth = 0; depth < DEEPEST_STACK && step_down(&place);)
    depth++;
  return place;
}

bool storage_overlaps(const struct stat *first, const struct stat *second) {
  if (same_holder(place_of(first), place_of(second)))
    return true;
  struct place one = lowest_place(first), other = lowest_place(second);
  return same_holder(one, other) && one.start < other.end && other.start < one.end;
}

bool find_loop_device(const struct stat *file, char name[NAME_MAX + 1]) {
  DIR *disks = opendir("/sys/block");
  if (!disks)
    return false;
  bool found = false;
  for (struct dirent *disk; !found && (disk = readdir(disks));) {
    char directory[sizeof "/sys/block/" + NAME_MAX];
    snprintf(directory, sizeof directory, "/sys/block/%s", disk->d_name);
    struct place backing;
    found = find_backing(directory, &backing) && same_holder(backing, place_of(file));
    if (found)
      snprintf(name, NAME_MAX + 1, "%s", disk->d_name);
  }
  closedir(disks);
  return found;
}

bool storage_is_host_managed(const char *sysfs, const char *path) {
  struct stat file;
  char model[PATH_MAX];
  return !stat(path, &file) && S_ISBLK(file.st_mode) &&
         read_attribute(directory_of(sysfs, file.st_rdev).text, "queue/zoned", model) &&
         !strcmp(model, "host-managed");
}

/* ---- Encryption ---- */

/* A walk down from one device to all that hold its data. */
struct descent {
  dev_t pending[256];
  size_t count;
};

static void descend_to(struct descent *descent, dev_t device) {
  if (descent->count < COUNT_OF(descent->pending))
    descent->pending[descent->count++] = device;
}

/* btrfs gives its files a device number of its own, so only the mount names the disk. */
static dev_t mounted_device(const char *path) {
  char real[PATH_MAX], strings[2 * PATH_MAX];
  FILE *mounts = realpath(path, real) ? setmntent("/proc/self/mounts", "re") : NULL;
  if (!mounts)
    return 0;
  dev_t device = 0;
  size_t longest = 0;
  for (struct mntent mount; getmntent_r(mounts, &mount, strings, sizeof strings);) {
    size_t length = strcmp(mount.mnt_dir, "/") ? strlen(mount.mnt_dir) : 0;
    if (length < longest || strncmp(real, mount.mnt_dir, length) != 0 || real[length] != '/')
      continue;
    struct stat source;
    longest = length;
    device = *mount.mnt_fsname == '/' && !stat(mount.mnt_fsname, &source) ? source.st_rdev : 0;
  }
  endmntent(mounts);
  return device;
}

static dev_t device_holding(const char *path) {
  struct stat file;
  if (stat(path, &file))
    return 0;
  if (S_ISBLK(file.st_mode))
    return file.st_rdev;
  return major(file.st_dev) ? file.st_dev : mounted_device(path);
}

/* cryptsetup starts each mapping's UUID with its type. Three of its types encrypt nothing. */
static bool is_crypt_mapping(const char *directory) {
  char uuid[PATH_MAX];
  return read_attribute(directory, "dm/uuid", uuid) && !strncmp(uuid, "CRYPT-", 6) &&
         !strstr(uuid, "CRYPT-VERITY-") && !strstr(uuid, "CRYPT-INTEGRITY-") &&
         !strstr(uuid, "CRYPT-SUBDEV-");
}

/* False if the device lies on nothing else. */
static bool descend_from(struct descent *descent, const char *directory) {
  size_t before = descent->count;
  char path[PATH_MAX];
  struct place disk;
  if (find_whole_disk(directory, &disk))
    descend_to(descent, disk.device);
  else if (read_attribute(directory, "loop/backing_file", path))
    descend_to(descent, device_holding(path));

  glob_t members = {0};
  snprintf(path, sizeof path, "%s/slaves/*", directory);
  glob(path, 0, NULL, &members);
  for (size_t i = 0; i < members.gl_pathc; i++)
    if (read_device(members.gl_pathv[i], "dev", &disk.device))
      descend_to(descent, disk.device);
  globfree(&members);
  return descent->count > before;
}

enum encryption storage_encryption(const char *sysfs, const char *path) {
  struct descent descent = {0};
  descend_to(&descent, device_holding(path));
  bool has_encrypted = false, has_clear = false;
  for (size_t i = 0; i < descent.count; i++) {
    struct directory directory = directory_of(sysfs, descent.pending[i]);
    if (is_crypt_mapping(directory.text))
      has_encrypted = true;
    else if (!descend_from(&descent, directory.text))
      has_clear = true;
  }
  if (!has_encrypted)
    return ENCRYPTED_NOWHERE;
  return has_clear ? ENCRYPTED_IN_PART : ENCRYPTED_THROUGHOUT;
}
