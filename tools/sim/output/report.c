#include "tools/sim/output/report.h"

#include <errno.h>
#include <libgen.h>
#include <stdlib.h>
#include <string.h>
#include <sys/stat.h>
#include <unistd.h>

#include "tools/sim/future.h"
#include "tools/sim/output/charts.h"
#include "tools/sim/output/table.h"

struct page {
  const struct advice *advice;
  struct sizes sizes;
  uint32_t focus; /* the size that the bar charts show */
  enum mode mode;
  const struct policy_info *ceiling; /* NULL if the load is too long for it */
  struct heat_map heat;
  struct summary summary;
};

static int cannot_write(const char *path, int code, struct error *error) {
  return fail(error, code, "cannot write %s: %s; give --report another file", path, strerror(code));
}

int report_check_path(const struct settings *settings, struct error *error) {
  const char *path = settings->report;
  struct stat report, trace;
  if (stat(path, &report) != 0) {
    char copy[PATH_MAX];
    snprintf(copy, sizeof copy, "%s", path);
    return errno == ENOENT && access(dirname(copy), W_OK) == 0 ? 0
                                                               : cannot_write(path, errno, error);
  }
  if (S_ISBLK(report.st_mode))
    return fail(error, EINVAL, "%s is a disk; give --report a file", path);
  if (settings->path &&
      (strcmp(settings->path, "-") == 0 ? fstat(STDIN_FILENO, &trace)
                                        : stat(settings->path, &trace)) == 0 &&
      trace.st_dev == report.st_dev && trace.st_ino == report.st_ino)
    return fail(error, EINVAL, "%s is the trace; give --report another file", path);
  if (S_ISDIR(report.st_mode))
    return cannot_write(path, EISDIR, error);
  return access(path, W_OK) == 0 ? 0 : cannot_write(path, errno, error);
}

static bool plan_runs(struct study *study, const struct page *page) {
  bool is_planned = true;
  for (size_t p = 0; p <= study->policy_count; p++) {
    const struct policy_info *policy = p < study->policy_count ? study->policies[p] : page->ceiling;
    for (size_t s = 0; policy && s < page->sizes.count; s++)
      is_planned &= study_plan(study, policy, page->sizes.at[s], page->mode);
  }
  for (size_t p = 0; p < study->policy_count; p++) {
    is_planned &= study_plan(study, study->policies[p], page->focus, MODE_WRITEBACK);
    is_planned &= study_plan(study, study->policies[p], page->focus, MODE_WRITETHROUGH);
  }
  return is_planned;
}

/* The bar charts show the advised size. If that holds all the data they show a smaller one, since
 * policies that never evict all look alike. */
static uint32_t focus_of(const struct study *study, uint32_t advised) {
  struct sizes sizes = sizes_ascending(study->sizes);
  uint32_t focus = advised;
  for (size_t i = 0; i < sizes.count && sizes.at[i] <= advised; i++)
    if (sizes.at[i] < study->scene.load->distinct_blocks)
      focus = sizes.at[i];
  return focus;
}

static int prepare(struct page *page, struct study *study, const struct logger *logger,
                   struct error *error) {
  struct scene *scene = &study->scene;
  page->sizes = study->sizes;
  if (page->sizes.count == 1) /* one point makes no curve */
    sizes_add_defaults(&page->sizes, scene->load);
  page->sizes = sizes_ascending(page->sizes);
  page->focus = focus_of(study, page->advice->blocks);
  page->mode = scene->settings->modes[0];
  if (!scene->future)
    scene->future = future_compute(scene->load, NULL);
  page->ceiling = scene->future ? policy_info_named("opt") : NULL;
  if (!page->ceiling)
    log_line(logger, LOG_NOTE, "the report has no ceiling: the load is too long for opt");
  summarise(scene->settings, scene->load, &page->summary);
  if (!plan_runs(study, page))
    return fail(error, ENOMEM, "out of memory");
  int result = study_simulate_planned(study, error);
  return result < 0 ? result : heat_map_measure(&page->heat, scene->load, error);
}

/* The bytes of the UTF-8 character at `text`, or 0 if there is none. */
static size_t character_size(const unsigned char *text) {
  unsigned lead = text[0];
  size_t size = lead < 0x80   ? 1
                : lead < 0xc2 ? 0
                : lead < 0xe0 ? 2
                : lead < 0xf0 ? 3
                : lead < 0xf5 ? 4
                              : 0;
  unsigned low = lead == 0xe0 ? 0xa0 : lead == 0xf0 ? 0x90 : 0x80;
  unsigned high = lead == 0xed ? 0x9f : lead == 0xf4 ? 0x8f : 0xbf;
  for (size_t i = 1; i < size; i++, low = 0x80, high = 0xbf)
    if (text[i] < low || text[i] > high)
      return 0;
  return size;
}

static void print_element(FILE *out, const char *tag, const char *text) {
  fprintf(out, "<%s>", tag);
  while (*text) {
    size_t size = character_size((const unsigned char *)text);
    if (size == 0)
      fputs("&#xfffd;", out);
    else if (strchr("&<>\"", *text))
      fputs(*text == '&' ? "&amp;" : *text == '<' ? "&lt;" : *text == '>' ? "&gt;" : "&quot;", out);
    else
      fwrite(text, 1, size, out);
    text += size ? size : 1;
  }
  fprintf(out, "</%s>\n", tag);
}

static void print_head(FILE *out, const struct page *page) {
  fputs("<!DOCTYPE html>\n<html lang=\"en\">\n<head>\n<meta charset=\"utf-8\">\n"
        "<meta name=\"viewport\" content=\"width=device-width, initial-scale=1\">\n",
        out);
  print_element(out, "title", page->summary.lines[0]);
  fputs("<style>\n"
        "body{font:15px/1.5 sans-serif;color:#222;background:#fff;max-width:1080px;margin:2em auto;"
        "padding:0 1em}\n"
        "li{overflow-wrap:anywhere}\n"
        "svg{display:block;max-width:100%;height:auto;margin-top:1.5em}\n"
        "pre{background:#f3f3f3;padding:.6em;white-space:pre-wrap}\n"
        "small{display:block;color:#555}\n"
        ".results{overflow-x:auto}\n"
        "table{border-collapse:collapse;font-size:13px;white-space:nowrap}\n"
        "th,td{padding:2px 7px;text-align:right;border-bottom:1px solid #ddd}\n"
        "tr>:nth-child(-n+2){text-align:left}\n"
        "</style>\n</head>\n<body>\n<h1>What an SSD cache would do</h1>\n<ul>\n",
        out);
  for (size_t i = 0; i < COUNT_OF(page->summary.lines); i++)
    print_element(out, "li", page->summary.lines[i]);
  fputs("</ul>\n<h2>Advice</h2>\n", out);
  for (size_t i = 0; i < page->advice->sentence_count; i++)
    print_element(out, "p", page->advice->sentences[i]);
  if (page->advice->command[0])
    print_element(out, "pre", page->advice->command);
}

static void print_charts(FILE *out, const struct study *study, const struct page *page) {
  fputs("<h2>Charts</h2>\n", out);
  draw_hit_rates(out, study, &page->sizes, page->mode, page->ceiling);
  fprintf(out, "<small>In %s mode. %s</small>\n", mode_name(page->mode),
          page->ceiling ? "opt knows the future: no policy that admits every miss can do better."
                        : "The load is too long for opt, so there is no ceiling.");
  draw_ssd_writes(out, study, page->focus, page->mode);
  fputs("<small>Fewer writes mean less wear.</small>\n", out);
  draw_modes(out, study, page->focus);
  fputs("<small>Write-back includes writing out the dirty blocks at the end.</small>\n", out);
  draw_heat_map(out, study, &page->heat);
  fputs("<small>A horizontal band is a region in steady use, a slope is a scan, and white is "
        "untouched.</small>\n",
        out);
}

static void print_results(FILE *out, const struct study *study) {
  const struct costs *costs = &study->scene.settings->costs;
  fprintf(
      out,
      "<h2>Results</h2>\n<p>A block costs %g ms to read and %g ms to write on the SSD, and %g ms "
      "and %g ms on the HDD. The HDD alone takes %s.</p>\n<div class=\"results\"><table>\n",
      costs->ssd_read, costs->ssd_write, costs->hdd_read, costs->hdd_write,
      time_figure(study_bare_time(study), table_time_unit(study)).text);
  for (size_t r = 0; r <= study->listed_count; r++) {
    struct row row = r ? table_row(study, table_run_at(study, r - 1)) : table_heading();
    fputs("<tr>\n", out);
    for (size_t i = 0; i < TABLE_COLUMNS; i++)
      print_element(out, r ? "td" : "th", row.cells[i].text);
    fputs("</tr>\n", out);
  }
  fputs("</table></div>\n</body>\n</html>\n", out);
}

static int write_page(const struct study *study, const struct page *page, struct error *error) {
  const char *path = study->scene.settings->report;
  FILE *out = fopen(path, "we");
  if (!out)
    return cannot_write(path, errno, error);
  print_head(out, page);
  print_charts(out, study, page);
  print_results(out, study);
  bool has_failed = ferror(out);
  return fclose(out) != 0 || has_failed ? cannot_write(path, errno, error) : 0;
}

int report_write(struct study *study, const struct advice *advice, const struct logger *logger,
                 struct error *error) {
  struct page *page = calloc(1, sizeof *page);
  if (!page)
    return fail(error, ENOMEM, "out of memory");
  page->advice = advice;
  int result = prepare(page, study, logger, error);
  if (result == 0)
    result = write_page(study, page, error);
  free(page);
  return result;
}
