#include "tools/sim/settings.h"

#include <errno.h>
#include <getopt.h>
#include <inttypes.h>
#include <string.h>
#include <unistd.h>

#include "core/base/options_text.h"

#define MAX_GENERATED_REQUESTS UINT64_C(10000000000)

/* X(constant, name, takes a value) */
#define FLAGS(X)                                                                                   \
  X(HELP, "help", false)                                                                           \
  X(POLICY, "policy", true)                                                                        \
  X(BLOCKS, "blocks", true)                                                                        \
  X(SIZE, "size", true)                                                                            \
  X(MODE, "mode", true)                                                                            \
  X(BLOCK_SIZE, "block-size", true)                                                                \
  X(SSD_READ, "ssd-read-ms", true)                                                                 \
  X(SSD_WRITE, "ssd-write-ms", true)                                                               \
  X(HDD_READ, "hdd-read-ms", true)                                                                 \
  X(HDD_WRITE, "hdd-write-ms", true)                                                               \
  X(JSON, "json", false)                                                                           \
  X(CSV, "csv", false)                                                                             \
  X(RELATIVE_TO, "relative-to", true)                                                              \
  X(REPORT, "report", true)                                                                        \
  X(FORMAT, "format", true)                                                                        \
  X(COLUMNS, "columns", true)                                                                      \
  X(OFFSET_UNIT, "offset-unit", true)                                                              \
  X(LENGTH_UNIT, "length-unit", true)                                                              \
  X(READ_OP, "read-op", true)                                                                      \
  X(EVENT, "event", true)                                                                          \
  X(SKIP_BAD_LINES, "skip-bad-lines", false)                                                       \
  X(WORKLOAD, "workload", true)                                                                    \
  X(REQUESTS, "requests", true)                                                                    \
  X(SPAN, "span", true)                                                                            \
  X(WRITES, "writes", true)                                                                        \
  X(ZIPF_EXPONENT, "zipf-exponent", true)                                                          \
  X(ADMISSION, "admission", true)                                                                  \
  X(FAVOR, "favor", true)

/* From FLAG_ADMISSION on, a flag is the plugin's parameter of the same name. */
enum flag {
#define X(constant, ...) FLAG_##constant,
  FLAGS(X)
#undef X
};

static const struct option flags[] = {
#define X(constant, name, takes_value)                                                             \
  {name, (takes_value) ? required_argument : no_argument, 0, 0},
    FLAGS(X)
#undef X
#define X(field, name, ...) {name, required_argument, 0, 0},
        POLICY_TUNABLES(X)
#undef X
            {0}};

struct parse {
  struct settings *settings;
  struct error *error;
  const char *given[COUNT_OF(flags)]; /* each flag's last value; "" if it takes none */
};

static int refuse(const struct parse *parse, enum flag flag, const char *value, const char *use) {
  return fail(parse->error, EINVAL, "--%s '%s' is not valid: use %s", flags[flag].name,
              excerpt(value).text, use);
}

static const char *policy_name_at(size_t index) {
  return policy_info_at(index) ? policy_info_at(index)->name : NULL;
}

static const char *mode_name_at(size_t index) {
  return index < MAX_MODES ? mode_name((enum mode)index) : NULL;
}

static const char *workload_name_at(size_t index) {
  return workload_kind_at(index) ? workload_kind_at(index)->name : NULL;
}

/* Returns the index of the name, or refuses it with a list of all. */
static int choose(const struct parse *parse, enum flag flag, const char *value,
                  const char *(*name_at)(size_t)) {
  char names[512] = "one of";
  for (size_t i = 0; name_at(i); i++) {
    if (same_word(value, name_at(i)))
      return (int)i;
    size_t used = strlen(names);
    snprintf(names + used, sizeof names - used, "%s %s", i ? "," : "", name_at(i));
  }
  return refuse(parse, flag, value, names);
}

static const struct policy_info *choose_policy(const struct parse *parse, enum flag flag,
                                               const char *value) {
  for (size_t i = 0; policy_info_at(i); i++)
    if (policy_info_at(i)->alias && same_word(value, policy_info_at(i)->alias))
      return policy_info_at(i);
  int index = choose(parse, flag, value, policy_name_at);
  return index < 0 ? NULL : policy_info_at((size_t)index);
}

static bool has_policy(const struct settings *settings, const struct policy_info *policy) {
  for (size_t i = 0; i < settings->policy_count; i++)
    if (settings->policies[i] == policy)
      return true;
  return false;
}

static void add_policy(struct settings *settings, const struct policy_info *policy) {
  if (!has_policy(settings, policy) && settings->policy_count < MAX_POLICIES)
    settings->policies[settings->policy_count++] = policy;
}

static void add_mode(struct settings *settings, enum mode mode) {
  for (size_t i = 0; i < settings->mode_count; i++)
    if (settings->modes[i] == mode)
      return;
  settings->modes[settings->mode_count++] = mode;
}

static int take_policy(const struct parse *parse, const char *item) {
  if (same_word(item, "all")) {
    for (size_t i = 0; policy_info_at(i); i++)
      add_policy(parse->settings, policy_info_at(i));
    return 0;
  }
  const struct policy_info *policy = choose_policy(parse, FLAG_POLICY, item);
  if (policy)
    add_policy(parse->settings, policy);
  return policy ? 0 : -EINVAL;
}

static int take_mode(const struct parse *parse, const char *item) {
  if (same_word(item, "all")) {
    for (size_t i = 0; i < MAX_MODES; i++)
      add_mode(parse->settings, (enum mode)i);
    return 0;
  }
  int index = choose(parse, FLAG_MODE, item, mode_name_at);
  if (index >= 0)
    add_mode(parse->settings, (enum mode)index);
  return index;
}

static int take_size(const struct parse *parse, enum flag flag, char *item) {
  struct settings *settings = parse->settings;
  if (settings->size_count == MAX_SIZES)
    return fail(parse->error, EINVAL, "more sizes than the limit of %d: run fewer", MAX_SIZES);
  struct cache_size *size = &settings->sizes[settings->size_count++];
  char *percent = strchr(item, '%');
  uint64_t number;
  if (flag == FLAG_BLOCKS) {
    if (!parse_count(item, &number) || number < 1 || number > MAX_CACHE_BLOCKS)
      return refuse(parse, flag, item, "a whole number from 1 to 2147483648, or --size for bytes");
    *size = (struct cache_size){false, (double)number};
  } else if (percent) {
    bool is_last = percent[1 + strspn(percent + 1, " ")] == '\0';
    *percent = '\0';
    bool is_number = parse_real(item, &size->value);
    *percent = '%';
    if (!is_last || !is_number || size->value <= 0 || size->value > 1000)
      return refuse(parse, flag, item, "a percentage above 0 and up to 1000%");
    size->is_percent = true;
  } else {
    /* A number without a unit is taken as bytes only if it looks like a size in bytes. A user who
     * types 5000 probably means blocks or megabytes. */
    bool is_bare = parse_count(item, &number);
    if (!parse_size(item, &number) || (is_bare && number % settings->block_size))
      return refuse(parse, flag, item, "a size such as 10G or 20%, or --blocks for blocks");
    if (number < settings->block_size || number / settings->block_size > MAX_CACHE_BLOCKS)
      return refuse(parse, flag, item, "from 1 to 2147483648 blocks, or another --block-size");
    number /= settings->block_size;
    *size = (struct cache_size){false, (double)number};
  }
  return 0;
}

static int take_list(const struct parse *parse, enum flag flag, const char *list) {
  for (;;) {
    char item[64];
    size_t length = strcspn(list, ",");
    if (length >= sizeof item)
      return refuse(parse, flag, list, "a list with commas between its items");
    snprintf(item, sizeof item, "%.*s", (int)length, list);
    int result = flag == FLAG_POLICY ? take_policy(parse, item)
                 : flag == FLAG_MODE ? take_mode(parse, item)
                                     : take_size(parse, flag, item);
    if (result < 0 || list[length] == '\0')
      return result < 0 ? result : 0;
    list += length + 1;
  }
}

static int take_real(const struct parse *parse, enum flag flag, double most, double *value) {
  const char *text = parse->given[flag];
  if (!text || (parse_real(text, value) && *value >= 0 && *value <= most))
    return 0;
  char use[64];
  snprintf(use, sizeof use, "a number from 0 to %.0f", most);
  return refuse(parse, flag, text, use);
}

static int take_count(const struct parse *parse, enum flag flag, uint64_t most, uint64_t *value) {
  const char *text = parse->given[flag];
  if (!text || (parse_count(text, value) && *value >= 1 && *value <= most))
    return 0;
  char use[64];
  snprintf(use, sizeof use, "a whole number from 1 to %" PRIu64, most);
  return refuse(parse, flag, text, use);
}

static int take_unit(const struct parse *parse, enum flag flag, uint32_t *unit) {
  const char *text = parse->given[flag];
  uint64_t bytes = 0;
  if (!text)
    return 0;
  if (same_word(text, "bytes") || same_word(text, "byte"))
    bytes = 1;
  else if (same_word(text, "sectors") || same_word(text, "sector"))
    bytes = 512;
  else if (same_word(text, "blocks") || same_word(text, "block"))
    bytes = parse->settings->block_size;
  else if (!parse_size(text, &bytes) || bytes < 1 || bytes > GIB)
    return refuse(parse, flag, text, "bytes, sectors, blocks, or a size up to 1G");
  *unit = (uint32_t)bytes;
  return 0;
}

static int take_letter(const struct parse *parse, enum flag flag, const char *letters,
                       const char *use, char *letter) {
  const char *text = parse->given[flag];
  if (text && (strlen(text) != 1 || !strchr(letters, text[0])))
    return refuse(parse, flag, text, use);
  if (text)
    *letter = text[0];
  return 0;
}

static int refuse_given(const struct parse *parse, enum flag first, enum flag last,
                        const char *purpose) {
  for (enum flag flag = first; flag <= last; flag++)
    if (parse->given[flag])
      return fail(parse->error, EINVAL, "--%s is only for %s: leave it out", flags[flag].name,
                  purpose);
  return 0;
}

static int take_trace(const struct parse *parse) {
  struct trace_options *trace = &parse->settings->trace;
  const char *const *given = parse->given;
  trace->block_size = parse->settings->block_size;
  trace->skip_bad_lines = given[FLAG_SKIP_BAD_LINES] != NULL;
  trace->columns = given[FLAG_COLUMNS];
  if (trace->columns && !trace_columns_are_valid(trace->columns))
    return refuse(parse, FLAG_COLUMNS, trace->columns,
                  "ROLE=COLUMN,... with the roles offset, length, op, disk and host");
  if (given[FLAG_FORMAT]) {
    int index = choose(parse, FLAG_FORMAT, given[FLAG_FORMAT], trace_format_at);
    if (index < 0)
      return index;
    trace->format = trace_format_at((size_t)index);
    if (strcmp(trace->format, "csv") != 0 && refuse_given(parse, FLAG_COLUMNS, FLAG_COLUMNS, "csv"))
      return -EINVAL;
  }
  bool failed = refuse_given(parse, FLAG_REQUESTS, FLAG_ZIPF_EXPONENT, "--workload") ||
                take_unit(parse, FLAG_OFFSET_UNIT, &trace->offset_unit) ||
                take_unit(parse, FLAG_LENGTH_UNIT, &trace->length_unit) ||
                take_letter(parse, FLAG_READ_OP, "01", "0 or 1", &trace->read_op) ||
                take_letter(parse, FLAG_EVENT, "QDCqdc", "Q, D or C", &trace->event);
  return failed ? -EINVAL : 0;
}

static int take_workload(const struct parse *parse) {
  struct settings *settings = parse->settings;
  struct workload *workload = &settings->workload;
  int index = choose(parse, FLAG_WORKLOAD, parse->given[FLAG_WORKLOAD], workload_name_at);
  if (index < 0)
    return index;
  workload_init(workload, workload_kind_at((size_t)index),
                (uint64_t)settings->plugin.tunables.seed);
  workload->block_size = settings->block_size;
  const char *writes = parse->given[FLAG_WRITES];
  uint64_t percent = 0;
  if (writes && (!parse_percent(writes, &percent) || percent > 100))
    return refuse(parse, FLAG_WRITES, writes, "a whole percentage from 0 to 100");
  if (writes)
    workload->write_share = (double)percent / 100;
  bool is_zipf = workload->kind == workload_kind_named("zipf");
  bool failed = refuse_given(parse, FLAG_FORMAT, FLAG_SKIP_BAD_LINES, "a trace") ||
                (!is_zipf && refuse_given(parse, FLAG_ZIPF_EXPONENT, FLAG_ZIPF_EXPONENT, "zipf")) ||
                take_count(parse, FLAG_REQUESTS, MAX_GENERATED_REQUESTS, &workload->requests) ||
                take_count(parse, FLAG_SPAN, WORKLOAD_MAX_SPAN, &workload->span) ||
                take_real(parse, FLAG_ZIPF_EXPONENT, 4, &workload->zipf_exponent);
  return failed ? -EINVAL : 0;
}

static int take_source(const struct parse *parse, int count, char **paths) {
  if (count > (parse->given[FLAG_WORKLOAD] ? 0 : 1))
    return fail(parse->error, EINVAL,
                "'%s' is one argument too many: give one trace or a --workload, and write lists "
                "with commas and no spaces",
                excerpt(paths[count - 1]).text);
  if (parse->given[FLAG_WORKLOAD])
    return take_workload(parse);
  if (count == 0 && isatty(STDIN_FILENO))
    return fail(parse->error, EINVAL, "nothing to simulate: name a trace, or try --workload zipf");
  parse->settings->path = count ? paths[0] : "-";
  return take_trace(parse);
}

static int take_output(const struct parse *parse) {
  struct settings *settings = parse->settings;
  const char *const *given = parse->given;
  if (given[FLAG_JSON] && given[FLAG_CSV])
    return fail(parse->error, EINVAL, "--json and --csv exclude each other: choose one");
  settings->output = given[FLAG_JSON] ? OUTPUT_JSON : given[FLAG_CSV] ? OUTPUT_CSV : OUTPUT_TABLE;
  settings->report = given[FLAG_REPORT];
  if (settings->report && (!*settings->report || !strncmp(settings->report, "--", 2)))
    return refuse(parse, FLAG_REPORT, settings->report, "a file name");
  if (!given[FLAG_RELATIVE_TO])
    return 0;
  settings->baseline = choose_policy(parse, FLAG_RELATIVE_TO, given[FLAG_RELATIVE_TO]);
  if (settings->baseline && settings->policy_count > 0)
    add_policy(settings, settings->baseline);
  return settings->baseline ? 0 : -EINVAL;
}

static int check_policies(const struct parse *parse) {
  const struct settings *settings = parse->settings;
  if (settings->policy_count > 0 && !has_policy(settings, policy_info_named("auto")) &&
      refuse_given(parse, FLAG_FAVOR, FLAG_FAVOR, "--policy auto"))
    return -EINVAL;
  if (settings->policy_count == 1 && settings->policies[0]->simulator_only)
    return refuse_given(parse, FLAG_ADMISSION, FLAG_ADMISSION, "the plugin's policies");
  return 0;
}

static int take_block_size(const struct parse *parse) {
  const char *text = parse->given[FLAG_BLOCK_SIZE];
  uint64_t bytes = 4 * KIB;
  if (text && (!parse_size(text, &bytes) || bytes < 512 || bytes > 64 * KIB || bytes & (bytes - 1)))
    return refuse(parse, FLAG_BLOCK_SIZE, text, "a power of two from 512 to 64K");
  parse->settings->block_size = (uint32_t)bytes;
  return 0;
}

static bool is_list(enum flag flag) {
  return flag >= FLAG_POLICY && flag <= FLAG_MODE;
}

/* Lists add up over repeated flags, and sizes depend on --block-size, so they get a second pass. */
static int scan(struct parse *parse, int argc, char **argv, bool takes_lists) {
  optind = 0;
  opterr = 0;
  for (int code, index = 0; (code = getopt_long(argc, argv, ":h", flags, &index)) != -1;) {
    if (code == ':')
      return fail(parse->error, EINVAL, "%s needs a value", excerpt(argv[optind - 1]).text);
    if (code == '?' && optopt)
      return fail(parse->error, EINVAL, "unknown option '-%c'", optopt);
    if (code == '?')
      return fail(parse->error, EINVAL, "unknown option '%s'", excerpt(argv[optind - 1]).text);
    enum flag flag = code == 'h' ? FLAG_HELP : (enum flag)index;
    const char *value = optarg ? optarg : "";
    parse->given[flag] = value;
    int result = 0;
    if (takes_lists && is_list(flag))
      result = take_list(parse, flag, value);
    else if (flag >= FLAG_ADMISSION)
      result = options_set(&parse->settings->plugin, flags[flag].name, value, parse->error);
    if (result < 0)
      return result;
  }
  return 0;
}

int settings_parse(struct settings *settings, int argc, char **argv, struct error *error) {
  const double most_ms = 1e6;
  *settings = (struct settings){.costs = DEFAULT_COSTS};
  options_init(&settings->plugin);
  struct parse parse = {.settings = settings, .error = error};
  if (scan(&parse, argc, argv, false) < 0)
    return -EINVAL;
  settings->wants_help = parse.given[FLAG_HELP] != NULL;
  if (settings->wants_help)
    return 0;
  bool failed = take_block_size(&parse) || scan(&parse, argc, argv, true) ||
                take_real(&parse, FLAG_SSD_READ, most_ms, &settings->costs.ssd_read) ||
                take_real(&parse, FLAG_SSD_WRITE, most_ms, &settings->costs.ssd_write) ||
                take_real(&parse, FLAG_HDD_READ, most_ms, &settings->costs.hdd_read) ||
                take_real(&parse, FLAG_HDD_WRITE, most_ms, &settings->costs.hdd_write) ||
                take_output(&parse) || check_policies(&parse) ||
                take_source(&parse, argc - optind, argv + optind);
  if (settings->mode_count == 0)
    add_mode(settings, MODE_WRITEBACK);
  return failed ? -EINVAL : 0;
}
