#include "core/base/options.h"

#include <errno.h>
#include <inttypes.h>
#include <string.h>

#include "core/base/options_text.h"
#include "core/base/platform.h"
#include "core/base/util.h"

enum kind { PATH, MODE, POLICY, ADMISSION, FAVOR, SWITCH, COUNT, PERCENT, SIZE, DURATION, REAL };

struct row {
  struct option_info info; /* comes first, so that option_value can cast it back to its row */
  enum kind kind;
  size_t offset;
  double least, most;
  bool may_be_auto;
};

#define LIVE true
#define FIXED false
#define AT(field) .offset = offsetof(struct options, field)
#define DAY (86400.0 * SECOND)

static const struct row table[] = {
    {{"ssd", "", "the cache: a block device or file prepared by hybridctl format", FIXED},
     PATH,
     AT(ssd)},
    {{"hdd", "", "the disk to cache: a block device, a file or an NBD URI", FIXED}, PATH, AT(hdd)},
    {{"control", "", "Unix socket to create for hybridctl", FIXED}, PATH, AT(control)},
    {{"state-dir", "/var/lib/nbdkit-hybrid",
      "where an SSD failure is noted (not root: $XDG_STATE_HOME/nbdkit-hybrid)", FIXED},
     PATH,
     AT(state_dir)},
    {{"mode", "writeback", "where writes go", LIVE}, MODE, AT(mode)},
    {{"policy", "auto", "which blocks the cache keeps", LIVE}, POLICY, AT(policy)},
    {{"admission", "default", "which misses enter the cache, in place of the policy's rule", LIVE},
     ADMISSION,
     AT(admission)},
    {{"favor", "balance", "how policy=auto weighs HDD time against SSD wear", LIVE},
     FAVOR,
     AT(favor)},
    {{"ram", "0", "RAM for a tier of clean blocks above the SSD", LIVE},
     SIZE,
     AT(ram),
     .most = 8192.0 * GIB},
    {{"dirty-high", "70%", "share of the cache that is dirty when cleaning starts", LIVE},
     PERCENT,
     AT(dirty_high),
     .most = 100},
    {{"dirty-low", "20%", "share of the cache that is dirty when cleaning stops", LIVE},
     PERCENT,
     AT(dirty_low),
     .most = 100},
    {{"idle-delay", "5s", "time without a request before the rest is cleaned; 0: never", LIVE},
     DURATION,
     AT(idle_delay),
     .most = DAY},
    {{"hdd-sleep", "300s", "time without a miss before the HDD counts as asleep; 0: never", LIVE},
     DURATION,
     AT(hdd_sleep),
     .most = DAY},
    {{"sequential", "auto", "length at which a stream starts to bypass the SSD; 0: never", LIVE},
     SIZE,
     AT(sequential),
     .most = 1024.0 * GIB,
     .may_be_auto = true},
    {{"read-around", "auto", "window to read around a miss; 0: none", LIVE},
     SIZE,
     AT(read_around),
     .most = 256.0 * KIB,
     .may_be_auto = true},
#define X(field, parameter, value, low, high, help)                                                \
  {{parameter, #value, help, LIVE}, REAL, AT(tunables.field), .least = (low), .most = (high)},
    POLICY_TUNABLES(X)
#undef X
    /* How the server uses the machine. */
    {{"flushers", "1", "threads that write dirty blocks back", FIXED},
     COUNT,
     AT(flushers),
     .least = 1,
     .most = 8},
    {{"buffers", "64", "requests served at once", FIXED},
     COUNT,
     AT(buffers),
     .least = 4,
     .most = 256},
    {{"io-uring", "on", "use io_uring where the system allows it", FIXED}, SWITCH, AT(io_uring)},
    {{"direct", "on", "use O_DIRECT where the filesystem allows it", FIXED}, SWITCH, AT(direct)},
    {{"lock-memory", "off", "keep the server's memory from being paged out", FIXED},
     SWITCH,
     AT(lock_memory)},
    {{"hdd-timeout", "30s", "time that a request waits for a remote HDD to come back", FIXED},
     DURATION,
     AT(hdd_timeout),
     .most = DAY},
};

/* ---- Parameters whose value is a name ---- */

static const char *const mode_names[] = {[MODE_WRITEBACK] = "writeback",
                                         [MODE_WRITETHROUGH] = "writethrough",
                                         [MODE_WRITEAROUND] = "writearound",
                                         [MODE_PASSTHROUGH] = "passthrough"};
static const char *const favor_names[] = {
    [FAVOR_SPEED] = "speed", [FAVOR_BALANCE] = "balance", [FAVOR_ENDURANCE] = "endurance"};

const char *mode_name(enum mode mode) {
  return mode_names[mode];
}

static const struct policy_info *device_policy_at(size_t index) {
  const struct policy_info *info;
  for (size_t i = 0; (info = policy_info_at(i)); i++)
    if (!info->simulator_only && index-- == 0)
      break;
  return info;
}

/* NULL past the end, and for a kind that has no names. */
static const char *choice_at(enum kind kind, size_t index) {
  switch (kind) {
  case MODE:
    return index < COUNT_OF(mode_names) ? mode_names[index] : NULL;
  case FAVOR:
    return index < COUNT_OF(favor_names) ? favor_names[index] : NULL;
  case POLICY:
    return device_policy_at(index) ? device_policy_at(index)->name : NULL;
  case ADMISSION:
    return index ? policy_admission_at(index - 1) : "default";
  default:
    return NULL;
  }
}

static const struct policy_info *policy_called(const char *text) {
  const struct policy_info *info;
  for (size_t i = 0; (info = policy_info_at(i)); i++)
    if (same_word(text, info->name) || (info->alias && same_word(text, info->alias)))
      break;
  return info;
}

static bool store_choice(enum kind kind, const char *text, void *field) {
  if (kind == POLICY && policy_called(text))
    text = policy_called(text)->name;
  const char *name;
  size_t index = 0;
  while ((name = choice_at(kind, index)) && !same_word(text, name))
    index++;
  if (!name)
    return false;
  if (kind == MODE) {
    *(enum mode *)field = (enum mode)index;
  } else if (kind == FAVOR) {
    *(enum favor *)field = (enum favor)index;
  } else {
    memset(field, 0, POLICY_NAME_SIZE);
    snprintf(field, POLICY_NAME_SIZE, "%s", name);
  }
  return true;
}

/* ---- Parameters whose value is a number ---- */

static bool means_zero(const char *text) {
  return same_word(text, "off") || same_word(text, "never") || same_word(text, "none");
}

static bool store_integer(const struct row *row, const char *text, uint64_t *field) {
  static bool (*const parsers[])(const char *, uint64_t *) = {[COUNT] = parse_count,
                                                              [PERCENT] = parse_percent,
                                                              [SIZE] = parse_size,
                                                              [DURATION] = parse_duration};
  if (row->may_be_auto && same_word(text, "auto")) {
    *field = SIZE_AUTO;
    return true;
  }
  /* "never" and "off" stand for 0 only in live parameters. Someone who types hdd-timeout=never
   * wants to wait for ever, and 0 would not wait at all. */
  bool zero_is_off = row->info.live && (row->kind == SIZE || row->kind == DURATION);
  uint64_t value = 0;
  if (!(zero_is_off && means_zero(text)) && !parsers[row->kind](text, &value))
    return false;
  if ((double)value < row->least || (double)value > row->most)
    return false;
  *field = value;
  return true;
}

static bool store_real(const struct row *row, const char *text, double *field) {
  double value;
  if (!parse_real(text, &value) || value < row->least || value > row->most)
    return false;
  *field = value;
  return true;
}

static struct phrase number_text(enum kind kind, double value) {
  if (kind == SIZE)
    return exact_size((uint64_t)value);
  if (kind == DURATION)
    return exact_duration((uint64_t)value);
  struct phrase number = exact_real(value);
  if (kind == PERCENT)
    snprintf(number.text, sizeof number.text, "%" PRIu64 "%%", (uint64_t)value);
  return number;
}

/* ---- Setting ---- */

static bool store(const struct row *row, const char *text, struct options *options) {
  void *field = (char *)options + row->offset;
  if (choice_at(row->kind, 0))
    return store_choice(row->kind, text, field);
  switch (row->kind) {
  case PATH:
    return *text && strlen(text) < PATH_MAX && snprintf(field, PATH_MAX, "%s", text) > 0;
  case SWITCH:
    return parse_switch(text, field);
  case REAL:
    return store_real(row, text, field);
  default:
    return store_integer(row, text, field);
  }
}

struct allowed {
  char text[400];
};

static struct allowed allowed_values(const struct row *row) {
  static const char *const nouns[] = {[COUNT] = "a whole number",
                                      [PERCENT] = "a whole percentage",
                                      [SIZE] = "a size",
                                      [DURATION] = "a time",
                                      [REAL] = "a number"};
  struct allowed allowed = {""};
  const size_t size = sizeof allowed.text;
  if (row->kind == PATH) {
    snprintf(allowed.text, size, "a path of 1 to %d bytes", PATH_MAX - 1);
  } else if (row->kind == SWITCH) {
    snprintf(allowed.text, size, "on or off");
  } else if (choice_at(row->kind, 0)) {
    for (size_t i = 0; choice_at(row->kind, i); i++) {
      const char *joint = choice_at(row->kind, i + 1) ? ", " : " or ";
      size_t used = strlen(allowed.text);
      snprintf(allowed.text + used, size - used, "%s%s", i ? joint : "", choice_at(row->kind, i));
    }
  } else {
    snprintf(allowed.text, size, "%s%s from %s to %s", row->may_be_auto ? "auto, or " : "",
             nouns[row->kind], number_text(row->kind, row->least).text,
             number_text(row->kind, row->most).text);
  }
  return allowed;
}

static const struct row *row_named(const char *key) {
  for (size_t i = 0; i < COUNT_OF(table); i++)
    if (same_word(key, table[i].info.name))
      return &table[i];
  return NULL;
}

void options_init(struct options *options) {
  memset(options, 0, sizeof *options);
  options->tunables = policy_default_tunables();
  for (const struct row *row = table; row < table + COUNT_OF(table); row++)
    if (row->kind != PATH && row->kind != REAL)
      store(row, row->info.default_value, options);
}

static struct guess guess_parameter(const char *key) {
  struct guess guess = {.typed = key};
  for (size_t i = 0; i < COUNT_OF(table); i++)
    guess_offer(&guess, table[i].info.name);
  return guess;
}

static struct guess guess_value(const struct row *row, const char *value) {
  struct guess guess = {.typed = value};
  for (size_t i = 0; choice_at(row->kind, i); i++)
    guess_offer(&guess, choice_at(row->kind, i));
  if (row->may_be_auto)
    guess_offer(&guess, "auto");
  if (row->kind == SWITCH) {
    guess_offer(&guess, "off");
    guess_offer(&guess, "on");
  }
  return guess;
}

int options_set(struct options *options, const char *key, const char *value, struct error *error) {
  const struct row *row = row_named(key);
  if (!row)
    return fail(error, EINVAL, "unknown parameter '%s'%s: nbdkit hybrid --help lists them all",
                excerpt(key).text, guess_parameter(key).text);
  if (store(row, value, options))
    return 0;
  const struct policy_info *policy = row->kind == POLICY ? policy_called(value) : NULL;
  return fail(error, EINVAL, "%s=%s is %s%s: use %s", row->info.name, excerpt(value).text,
              policy ? "for the simulator alone" : "not valid",
              policy ? "" : guess_value(row, value).text, allowed_values(row).text);
}

int options_assign(struct options *options, const char *assignment, bool live,
                   struct error *error) {
  const char *equals = strchr(assignment, '=');
  if (!equals)
    return fail(error, EINVAL, "'%s' is not a setting: write KEY=VALUE, such as mode=writethrough",
                excerpt(assignment).text);
  struct phrase key;
  int length = (int)min_u64(equals - assignment, sizeof key.text - 1);
  snprintf(key.text, sizeof key.text, "%.*s", length, assignment);
  const struct row *row = row_named(key.text);
  if (live && row && !row->info.live)
    return fail(error, EINVAL, "%s is fixed at the start: restart the server to change it",
                row->info.name);
  return options_set(options, key.text, equals + 1, error);
}

int options_check(const struct options *options, struct error *error) {
  const struct {
    const char *name;
    uint64_t bytes;
  } sizes[] = {{"ram", options->ram},
               {"sequential", options->sequential},
               {"read-around", options->read_around}};
  for (size_t i = 0; i < COUNT_OF(sizes); i++)
    if (sizes[i].bytes && sizes[i].bytes < 4 * KIB)
      return fail(
          error, EINVAL,
          "%s=%" PRIu64
          " is in bytes, and less than a block: add a unit such as K or M, or give 0 for none",
          sizes[i].name, sizes[i].bytes);
  if (options->dirty_low > options->dirty_high)
    return fail(error, EINVAL,
                "dirty-low=%" PRIu64 "%% is above dirty-high=%" PRIu64
                "%%: lower dirty-low or raise dirty-high",
                options->dirty_low, options->dirty_high);
  return 0;
}

/* ---- Showing ---- */

const struct option_info *option_at(size_t index) {
  return index < COUNT_OF(table) ? &table[index].info : NULL;
}

void option_value(const struct option_info *info, const struct options *options, char *text,
                  size_t size) {
  const struct row *row = (const struct row *)info;
  const void *field = (const char *)options + row->offset;
  struct phrase number;
  const char *value = number.text;
  if (row->kind == PATH || row->kind == POLICY || row->kind == ADMISSION)
    value = field;
  else if (row->kind == MODE)
    value = mode_names[options->mode];
  else if (row->kind == FAVOR)
    value = favor_names[options->favor];
  else if (row->kind == SWITCH)
    value = *(const bool *)field ? "on" : "off";
  else if (row->kind == REAL)
    number = exact_real(*(const double *)field);
  else if (*(const uint64_t *)field == SIZE_AUTO)
    value = "auto";
  else
    number = number_text(row->kind, (double)*(const uint64_t *)field);
  snprintf(text, size, "%s", value);
}

static void print_wrapped(FILE *out, const char *text) {
  const size_t width = 74;
  while (*text) {
    size_t length = strlen(text);
    const char *space = length > width ? memrchr(text, ' ', width + 1) : NULL;
    if (space)
      length = space - text;
    fprintf(out, "      %.*s\n", (int)length, text);
    text += length + (space != NULL);
  }
}

void options_print_help(FILE *out, bool live_only) {
  for (const struct row *row = table; row < table + COUNT_OF(table); row++) {
    const struct option_info *info = &row->info;
    if (live_only && !info->live)
      continue;
    fprintf(out, "  %s=%s%s\n", info->name, *info->default_value ? info->default_value : "PATH",
            info->live && !live_only ? "  (live)" : "");
    print_wrapped(out, info->help);
    if (row->kind != PATH)
      print_wrapped(out, allowed_values(row).text);
  }
}
