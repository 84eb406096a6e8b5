/* Writes a cache of format 1, which the product can only read. */
#pragma once

#include "core/ondisk/layout.h"

/* Places in a page of its journal. */
enum { V1_AT_TABLE = 432, V1_RECORD_BYTES = 12, V1_AT_CHANGES = 2256, V1_CHANGE_BYTES = 16 };

/* Replaces the empty cache of format 2 in this image, and keeps its id and the HDD's samples. */
void format_1_write(uint8_t *ssd, uint32_t block_size, uint32_t slots);
