#include "systemd/helper/udev.h"

#include <errno.h>
#include <glob.h>
#include <stdlib.h>
#include <string.h>
#include <sys/stat.h>
#include <sys/sysmacros.h>
#include <unistd.h>

#include "core/server/stable_name.h"

#define SEEN ".seen"
/* The entry in NAME.seen for the whole device. A partition's entry is its number. */
#define WHOLE "disk"
/* udev drops the whole of a SYMLINK value that does not fit in 1 KiB, so the links are spread over
 * several properties. The udev rule names each of them. */
#define LINK_PROPERTIES 8
#define LINK_PROPERTY_BYTES 1000

struct line {
  char text[256];
};

struct event {
  struct path self, disk; /* in sysfs; they differ for a partition */
  bool is_partition;
};

static const char *property(const char *key) {
  const char *value = getenv(key);
  return value ? value : "";
}

static struct path join(const char *directory, const char *file) {
  struct path path;
  if (snprintf(path.text, sizeof path.text, "%s/%s", directory, file) >= PATH_MAX)
    *path.text = '\0';
  return path;
}

/* Empty if the file cannot be read. */
static struct line first_line(const char *path) {
  struct line line = {""};
  FILE *file = fopen(path, "re");
  if (file) {
    if (fgets(line.text, sizeof line.text, file))
      line.text[strcspn(line.text, "\n")] = '\0';
    fclose(file);
  }
  return line;
}

static struct line attribute(const char *directory, const char *name) {
  return first_line(join(directory, name).text);
}

static struct event this_event(void) {
  struct event event = {.self = join("/sys", property("DEVPATH")),
                        .is_partition = !strcmp(property("DEVTYPE"), "partition")};
  event.disk = event.self;
  if (event.is_partition)
    *strrchr(event.disk.text, '/') = '\0';
  return event;
}

static bool is_kind(const struct event *event, const char *prefix) {
  return !strncmp(basename(event->disk.text), prefix, strlen(prefix));
}

/* ---- Knowing a device by its contents ---- */

/* Empty without a UUID. Members of one array or pool differ in the last part. */
static struct line signature(const struct event *event) {
  struct line line = {""};
  if (*property("ID_FS_UUID_ENC"))
    snprintf(line.text, sizeof line.text, "%.20s sectors, UUID %.100s %.100s",
             attribute(event->self.text, "size").text, property("ID_FS_UUID_ENC"),
             property("ID_FS_UUID_SUB_ENC"));
  return line;
}

static bool was_seen(const char *name, const char *entry, const struct event *event) {
  /* Snapshots and the paths of a multipath disk show the same contents, and are not the HDD. */
  if (is_kind(event, "dm-") || is_kind(event, "nbd") ||
      !strcmp(property("DM_MULTIPATH_DEVICE_PATH"), "1"))
    return false;
  struct line now = signature(event);
  return *now.text && !strcmp(now.text, attribute(config_path(name, SEEN).text, entry).text);
}

int udev_remember(struct error *error) {
  struct event event = this_event();
  struct path directory = config_path(property("NBDKIT_HYBRID_NAME"), SEEN);
  struct path path = join(directory.text, event.is_partition ? property("PARTN") : WHOLE);
  struct line now = signature(&event);
  if (!*now.text || !strcmp(now.text, first_line(path.text).text))
    return 0;
  mkdir(directory.text, 0755);
  FILE *file = fopen(path.text, "we");
  bool failed = !file || fprintf(file, "%s\n", now.text) < 0 || fflush(file) || fsync(fileno(file));
  int code = errno;
  if (file)
    fclose(file);
  return failed ? fail(error, code, "cannot write %s: %s", path.text, strerror(code)) : 0;
}

/* ---- Knowing a device by its name ---- */

static bool has_link(const char *link) {
  const char *links = property("DEVLINKS");
  size_t length = strlen(link);
  for (const char *at = links; length && (at = strstr(at, link)); at++)
    if ((at == links || at[-1] == ' ') && (!at[length] || at[length] == ' '))
      return true;
  return false;
}

/* "8:16", as sysfs has it. Empty for what is not a block device. */
static struct line number_of(const char *path) {
  struct line number = {""};
  struct stat status;
  if (!stat(path, &status) && S_ISBLK(status.st_mode))
    snprintf(number.text, sizeof number.text, "%u:%u", major(status.st_rdev),
             minor(status.st_rdev));
  return number;
}

static bool has_number(const char *device, const char *number) {
  return *number && !strcmp(attribute(device, "dev").text, number);
}

static bool lies_on(const char *device, const char *number) {
  if (has_number(device, number))
    return true;
  if (*attribute(device, "partition").text)
    return lies_on(join(device, "..").text, number);
  glob_t below = {0};
  bool found = false;
  glob(join(device, "slaves/*").text, 0, NULL, &below);
  for (size_t i = 0; i < below.gl_pathc && !found; i++)
    found = lies_on(below.gl_pathv[i], number);
  globfree(&below);
  return found;
}

/* ---- The answer ---- */

/* Links that come from the cached contents must lead to the cached device. If the HDD is itself a
 * partition, its entry in the partition table is outside the cache, so those links stay. */
static bool is_kept(const char *link, bool is_hdd) {
  return !strncmp(link, "/dev/", 5) && !strstr(link, "/by-uuid/") && !strstr(link, "/by-label/") &&
         (is_hdd || !strstr(link, "/by-part"));
}

struct link_printer {
  unsigned property; /* counted from 1 */
  size_t used;
};

static void print_link(struct link_printer *printer, const char *link) {
  const char *name = link + strlen("/dev/");
  size_t size = strlen(name) + 1;
  bool fits = printer->used + size <= LINK_PROPERTY_BYTES;
  if (size > LINK_PROPERTY_BYTES || (!fits && printer->property == LINK_PROPERTIES)) {
    fprintf(stderr, "%s is dropped: a hidden disk has no room for more links\n", link);
    return;
  }
  if (!fits) {
    printf("\nNBDKIT_HYBRID_LINKS%u=", ++printer->property);
    printer->used = 0;
  }
  printf("%s ", name);
  printer->used += size;
}

/* The configured name goes first, so that the instance finds its HDD even if links are dropped. */
static void print_kept_links(const char *hdd, bool is_hdd) {
  struct link_printer printer = {.property = 1};
  char *links = strdup(property("DEVLINKS")), *rest = links;
  printf("NBDKIT_HYBRID_LINKS=");
  if (has_link(hdd) && is_kept(hdd, is_hdd))
    print_link(&printer, hdd);
  for (const char *link; (link = strsep(&rest, " "));)
    if (strcmp(link, hdd) && is_kept(link, is_hdd))
      print_link(&printer, link);
  printf("\n");
  free(links);
}

static bool report_hidden(const char *name, const struct options *options, void *context) {
  const struct event *event = context;
  /* After a reboot /dev/sdb may be the system's own disk, so such a name hides nothing. */
  const char *hdd = name_is_stable(options->hdd) ? options->hdd : "";
  struct line number = number_of(hdd);
  bool is_hdd =
      has_link(hdd) || has_number(event->self.text, number.text) || was_seen(name, WHOLE, event);
  bool is_part = event->is_partition && (has_number(event->disk.text, number.text) ||
                                         was_seen(name, property("PARTN"), event));
  if (!is_hdd && !is_part && !lies_on(event->self.text, number.text))
    return false;
  printf("NBDKIT_HYBRID_HIDDEN=%s\n", name);
  if (is_hdd || is_part)
    printf("NBDKIT_HYBRID_HOLD=%s\n", basename(is_hdd ? event->self.text : event->disk.text));
  print_kept_links(hdd, is_hdd);
  return true;
}

/* The kernel shows the id of the process that connected an NBD device, and the instance's client
 * writes its id to a file before it connects. Comparing the two recognises the device at its very
 * first event, and never mistakes a later user of the same /dev/nbdN for the instance. */
static bool report_cached(const char *name, const struct options *options, void *context) {
  (void)options;
  const struct event *event = context;
  struct line client = attribute(event->disk.text, "pid");
  if (!*client.text || !strcmp(attribute(event->disk.text, "size").text, "0") ||
      strcmp(client.text, first_line(config_run_path(name, "client").text).text))
    return false;
  printf("NBDKIT_HYBRID_NAME=%s\n", name);
  return true;
}

int udev_identify(struct error *error) {
  if (*property("DEVPATH") != '/')
    return fail(error, EINVAL, "DEVPATH is not set: only udev runs this");
  struct event event = this_event();
  config_find(report_cached, &event);
  config_find(report_hidden, &event);
  return 0;
}
