/* Data that tells which write put it in which sector.
 *
 * Each sector is cut in two pieces at a byte of its own, and requests begin and end on pieces.
 * So they have every alignment, and yet a piece always comes from a single write. */
#pragma once

#include "tests/crash/disk.h"

typedef uint32_t stamp; /* the model's time when a write began; 0 for zeroes */

/* Pieces `first` up to but not including `end`. */
struct stretch {
  uint32_t first, end;
};

#define PIECES_PER_SECTOR 2

uint64_t piece_offset(uint32_t piece);
/* Fills `buffer`, which stands for the span's first byte. */
void pattern_fill(uint8_t *buffer, struct stretch span, stamp value);
/* False unless `bytes` is what some write put in this piece. */
bool pattern_read_piece(const uint8_t *bytes, uint32_t piece, stamp *value);
/* As that, and false too for a mix of two writes that each covered the whole sector. */
bool pattern_read_sector(const uint8_t *bytes, uint64_t sector, stamp values[PIECES_PER_SECTOR]);
/* The sector that `bytes` was written for, wherever it lies now. False if there is none. */
bool pattern_identify(const uint8_t *bytes, uint64_t *sector);
