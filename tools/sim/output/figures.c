#include "tools/sim/output/figures.h"

#include <inttypes.h>
#include <math.h>
#include <stdio.h>

#include "core/base/util.h"

struct figure count_figure(uint64_t count) {
  char digits[24];
  int length = snprintf(digits, sizeof digits, "%" PRIu64, count);
  struct figure figure = {{0}};
  for (int from = 0, to = 0; from < length; from++) {
    if (from > 0 && (length - from) % 3 == 0)
      figure.text[to++] = ',';
    figure.text[to++] = digits[from];
  }
  return figure;
}

static struct figure with_unit(double value, int decimals, const char *unit) {
  struct figure figure = {"-"};
  if (!isnan(value))
    snprintf(figure.text, sizeof figure.text, "%.*f%s", decimals, value, unit);
  return figure;
}

struct figure percent_figure(double share) {
  return with_unit(100 * share, 1, "%");
}

struct figure ratio_figure(double ratio) {
  return with_unit(ratio, ratio < 10 ? 2 : 1, "");
}

const struct time_unit *time_unit_for(double ms) {
  static const struct time_unit units[] = {{1, " ms", "milliseconds"},
                                           {1e3, " s", "seconds"},
                                           {6e4, " min", "minutes"},
                                           {3.6e6, " h", "hours"}};
  size_t index = COUNT_OF(units) - 1;
  while (index > 0 && ms < 20 * units[index].ms)
    index--;
  return &units[index];
}

struct figure time_figure(double ms, const struct time_unit *unit) {
  return with_unit(ms / unit->ms, ms < 10 * unit->ms ? 2 : 1, unit->symbol);
}
