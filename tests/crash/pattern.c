#include "tests/crash/pattern.h"

#include <string.h>

/* A piece repeats one word, aligned to the sector: a tag, the sector, WHOLE and the stamp. */
#define WORD sizeof(uint64_t)
#define TAG (UINT64_C(0xd7) << 56)
#define SECTOR_SHIFT 33
#define WHOLE (UINT64_C(1) << 32)

/* Each piece has at least one whole word: the sector's first or its last. */
static size_t cut_of(uint64_t sector) {
  return WORD + sector * 167 % (SECTOR - 2 * WORD + 1);
}

uint64_t piece_offset(uint32_t piece) {
  uint64_t sector = piece / PIECES_PER_SECTOR;
  return sector * SECTOR + (piece % PIECES_PER_SECTOR ? cut_of(sector) : 0);
}

static void fill_sector(uint8_t *bytes, uint64_t sector, stamp value, uint64_t whole) {
  uint64_t word = value ? TAG | sector << SECTOR_SHIFT | whole | value : 0;
  for (size_t at = 0; at < SECTOR; at += WORD)
    memcpy(bytes + at, &word, WORD);
}

void pattern_fill(uint8_t *buffer, struct stretch span, stamp value) {
  for (uint32_t piece = span.first; piece < span.end;) {
    if (piece % PIECES_PER_SECTOR == 0 && piece + 1 < span.end) {
      fill_sector(buffer, piece / PIECES_PER_SECTOR, value, WHOLE);
      buffer += SECTOR;
      piece += PIECES_PER_SECTOR;
    } else {
      uint8_t bytes[SECTOR];
      size_t size = piece_offset(piece + 1) - piece_offset(piece);
      fill_sector(bytes, piece / PIECES_PER_SECTOR, value, 0);
      memcpy(buffer, bytes + piece_offset(piece) % SECTOR, size);
      buffer += size;
      piece++;
    }
  }
}

static uint64_t word_at(const uint8_t *bytes) {
  uint64_t word;
  memcpy(&word, bytes, WORD);
  return word;
}

static bool repeats(const uint8_t *bytes, size_t size, uint64_t word, uint64_t sector) {
  bool belongs = !word || word >> SECTOR_SHIFT == (TAG >> SECTOR_SHIFT | sector);
  return belongs && !memcmp(bytes, bytes + WORD, size - WORD);
}

bool pattern_read_piece(const uint8_t *bytes, uint32_t piece, stamp *value) {
  size_t size = piece_offset(piece + 1) - piece_offset(piece);
  uint64_t word = word_at(piece % PIECES_PER_SECTOR ? bytes + size - WORD : bytes);
  *value = (stamp)word;
  return repeats(bytes, size, word, piece / PIECES_PER_SECTOR);
}

bool pattern_read_sector(const uint8_t *bytes, uint64_t sector, stamp values[PIECES_PER_SECTOR]) {
  uint64_t head = word_at(bytes), tail = word_at(bytes + SECTOR - WORD);
  values[0] = (stamp)head;
  values[1] = (stamp)tail;
  if (head == tail)
    return repeats(bytes, SECTOR, head, sector);
  size_t cut = cut_of(sector);
  return !(head & tail & WHOLE) && repeats(bytes, cut, head, sector) &&
         repeats(bytes + cut, SECTOR - cut, tail, sector);
}

bool pattern_identify(const uint8_t *bytes, uint64_t *sector) {
  stamp values[PIECES_PER_SECTOR];
  *sector = (word_at(bytes) ^ TAG) >> SECTOR_SHIFT;
  return word_at(bytes) >> 56 == TAG >> 56 && pattern_read_sector(bytes, *sector, values);
}
