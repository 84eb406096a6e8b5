#include "core/devices/contents.h"

#include <string.h>

#include "core/base/util.h"

#define HEADER_BYTES 512
#define SAMPLE_BYTES (16 * KIB)
#define DENSE_BYTES (2 * MIB) /* read whole, as nearly every format keeps something there */
#define SPREAD_SAMPLES 256

const char *contents_image_format(struct device *device) {
#define MAGIC(format, offset, bytes)                                                               \
  { format, offset, bytes, sizeof(bytes) - 1 }
  static const struct {
    const char *format;
    size_t offset;
    const char *bytes;
    size_t length;
  } magics[] = {
      MAGIC("qcow", 0, "QFI\xfb\0\0\0\1"),
      MAGIC("qcow2", 0, "QFI\xfb"),
      MAGIC("qed", 0, "QED\0"),
      MAGIC("vmdk", 0, "KDMV"),
      MAGIC("vmdk", 0, "COWD"),
      MAGIC("vmdk", 0, "# Disk DescriptorFile"),
      MAGIC("vdi", 64, "\x7f\x10\xda\xbe"),
      MAGIC("vhdx", 0, "vhdxfile"),
      MAGIC("vpc", 0, "conectix"),
      MAGIC("parallels", 0, "WithoutFreeSpace"),
      MAGIC("parallels", 0, "WithouFreSpacExt"),
  };
#undef MAGIC
  char header[HEADER_BYTES] = {0};
  uint32_t length = (uint32_t)min_u64(sizeof header, device->size);
  if (!length || device_read(device, header, length, 0))
    return NULL;
  for (size_t i = 0; i < COUNT_OF(magics); i++)
    if (!memcmp(header + magics[i].offset, magics[i].bytes, magics[i].length))
      return magics[i].format;
  return NULL;
}

/* The sample moves on to the next data, so that none hides among a sparse file's holes. */
static bool is_blank_from(struct device *device, uint64_t offset) {
  bool is_hole = false;
  uint64_t run = offset < device->size
                     ? device->ops->extent(device, offset, device->size - offset, &is_hole)
                     : 0;
  if (is_hole)
    offset += run;
  if (offset >= device->size)
    return true;
  unsigned char sample[SAMPLE_BYTES];
  uint32_t length = (uint32_t)min_u64(sizeof sample, device->size - offset);
  return !device_read(device, sample, length, offset) && (sample[0] == 0 || sample[0] == 0xff) &&
         !memcmp(sample, sample + 1, length - 1);
}

bool contents_look_blank(struct device *device) {
  bool is_blank = is_blank_from(device, device->size - min_u64(device->size, SAMPLE_BYTES));
  for (uint64_t offset = 0; is_blank && offset < DENSE_BYTES; offset += SAMPLE_BYTES)
    is_blank = is_blank_from(device, offset);
  for (uint64_t i = 1; is_blank && i < SPREAD_SAMPLES; i++)
    is_blank = is_blank_from(device, round_down(device->size / SPREAD_SAMPLES * i, SAMPLE_BYTES));
  return is_blank;
}
