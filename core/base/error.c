#include "core/base/error.h"

#include <stdarg.h>
#include <stdio.h>

#include "core/base/util.h"

int fail(struct error *error, int code, const char *format, ...) {
  if (error) {
    va_list arguments;
    va_start(arguments, format);
    vsnprintf(error->text, sizeof error->text, format, arguments);
    va_end(arguments);
  }
  return -code;
}

void log_line(const struct logger *logger, enum log_level level, const char *format, ...) {
  if (!logger->write)
    return;
  struct error line;
  va_list arguments;
  va_start(arguments, format);
  vsnprintf(line.text, sizeof line.text, format, arguments);
  va_end(arguments);
  logger->write(logger->context, level, line.text);
}

struct size_text size_text(uint64_t bytes) {
  static const char *const units[] = {"B", "KiB", "MiB", "GiB", "TiB", "PiB", "EiB"};
  double value = (double)bytes;
  size_t unit = 0;
  for (; value >= 1024 && unit + 1 < COUNT_OF(units); unit++)
    value /= 1024;
  struct size_text size;
  int decimals = value == (double)(uint64_t)value ? 0 : 1;
  snprintf(size.text, sizeof size.text, "%.*f %s", decimals, value, units[unit]);
  return size;
}
