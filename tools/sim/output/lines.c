/* Hit rate against cache size. */
#include <math.h>

#include "tools/sim/output/charts.h"
#include "tools/sim/output/svg.h"

#define LEGEND_STEP 22
#define LEAST_TICK_GAP 72

struct line_chart {
  FILE *out;
  const struct study *study;
  const struct sizes *sizes;
  enum mode mode;
  struct frame plot;
  double top_rate;
  size_t lines_drawn;
};

/* Lines differ in marks and dashes too, for readers who cannot tell the colours apart. */
struct line_style {
  const char *colour, *dashes, *mark;
};

static struct line_style style_of(size_t index) {
  static const char *const dashes[] = {"none", "2 3", "9 3 2 3"};
  static const char *const marks[] = {"m-4 0a4 4 0 1 0 8 0a4 4 0 1 0-8 0",
                                      "m-4-4h8v8h-8z",
                                      "m0-5l5 9h-10z",
                                      "m0-5l5 5l-5 5l-5-5z",
                                      "m0 5l5-9h-10z",
                                      "m-5-2h3v-3h4v3h3v4h-3v3h-4v-3h-3z",
                                      "m-4-5l9 5l-9 5z"};
  return (struct line_style){series_colour(index),
                             dashes[index / SERIES_COLOURS % COUNT_OF(dashes)],
                             marks[index % COUNT_OF(marks)]};
}

static double x_of(const struct line_chart *chart, size_t index) {
  const struct sizes *sizes = chart->sizes;
  double range = log((double)sizes->at[sizes->count - 1] / sizes->at[0]);
  double share = range > 0 ? log((double)sizes->at[index] / sizes->at[0]) / range : 0.5;
  return chart->plot.left + 16 + share * (chart->plot.right - chart->plot.left - 32);
}

static double y_of(const struct line_chart *chart, double rate) {
  return chart->plot.bottom - rate / chart->top_rate * (chart->plot.bottom - chart->plot.top);
}

static double rate_of(const struct line_chart *chart, const struct policy_info *policy,
                      size_t index) {
  return run_hit_rate(study_find(chart->study, policy, chart->sizes->at[index], chart->mode));
}

static void draw_line(struct line_chart *chart, const struct policy_info *policy,
                      struct line_style style) {
  FILE *out = chart->out;
  double legend_x = chart->plot.right + 16;
  double legend_y = chart->plot.top + 8 + LEGEND_STEP * (double)chart->lines_drawn++;
  fprintf(out, "<path fill=\"none\" stroke=\"%s\" stroke-width=\"2\" stroke-dasharray=\"%s\" d=\"",
          style.colour, style.dashes);
  for (size_t i = 0; i < chart->sizes->count; i++)
    fprintf(out, "%c%.1f %.1f", i ? 'L' : 'M', x_of(chart, i),
            y_of(chart, rate_of(chart, policy, i)));
  fprintf(out, "M%.1f %.1fh36\"/>\n", legend_x, legend_y);
  for (size_t i = 0; i < chart->sizes->count; i++) {
    double rate = rate_of(chart, policy, i);
    fprintf(out, "<path fill=\"%s\" d=\"M%.1f %.1f%s\"><title>%s, %s: %s</title></path>\n",
            style.colour, x_of(chart, i), y_of(chart, rate), style.mark, policy->name,
            study_size_text(chart->study, chart->sizes->at[i]).text, percent_figure(rate).text);
  }
  fprintf(out, "<path fill=\"%s\" d=\"M%.1f %.1f%s\"/>\n", style.colour, legend_x + 18, legend_y,
          style.mark);
  char label[64];
  snprintf(label, sizeof label, "%s%s", policy->name, policy->simulator_only ? " (ceiling)" : "");
  svg_text(out, legend_x + 44, legend_y, "start", label);
}

static void draw_grid(struct line_chart *chart, const struct policy_info *ceiling) {
  double most = 0.01;
  for (size_t s = 0; s < chart->sizes->count; s++) {
    for (size_t p = 0; p < chart->study->policy_count; p++)
      most = fmax(most, rate_of(chart, chart->study->policies[p], s));
    if (ceiling)
      most = fmax(most, rate_of(chart, ceiling, s));
  }
  double step = tick_step(most);
  int steps = (int)ceil(most / step);
  chart->top_rate = steps * step;
  for (int i = 0; i <= steps; i++)
    svg_y_tick(chart->out, chart->plot, y_of(chart, i * step),
               tick_figure(100 * i * step, "%").text);
  double last_x = INFINITY;
  for (size_t s = chart->sizes->count; s-- > 0;) {
    if (last_x - x_of(chart, s) < LEAST_TICK_GAP)
      continue;
    last_x = x_of(chart, s);
    svg_x_tick(chart->out, chart->plot, last_x,
               study_size_text(chart->study, chart->sizes->at[s]).text);
  }
  svg_axes(chart->out, chart->plot, "Cache size (logarithmic)", "Hit rate");
}

void draw_hit_rates(FILE *out, const struct study *study, const struct sizes *sizes, enum mode mode,
                    const struct policy_info *ceiling) {
  double bottom = 48 + fmax(320, LEGEND_STEP * (double)(study->policy_count + 1));
  struct line_chart chart = {
      .out = out, .study = study, .sizes = sizes, .mode = mode, .plot = {76, 48, 700, bottom}};
  svg_begin(out, "hit-rate", "Hit rate against cache size", bottom + 58);
  draw_grid(&chart, ceiling);
  if (ceiling)
    draw_line(&chart, ceiling, (struct line_style){"#000", "7 4", "m-2-2h4v4h-4z"});
  for (size_t p = 0, drawn = 0; p < study->policy_count; p++)
    if (study->policies[p] != ceiling)
      draw_line(&chart, study->policies[p], style_of(drawn++));
  svg_end(out);
}
