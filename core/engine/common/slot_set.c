#include "core/engine/common/slot_set.h"

#include <stdlib.h>
#include <string.h>

static uint32_t words_for(uint32_t bits) {
  return bits / 64 + 1;
}

size_t slot_set_memory(uint32_t slots) {
  return ((size_t)words_for(slots) + words_for(words_for(slots))) * sizeof(uint64_t);
}

bool slot_sets_init(struct slot_set *sets, size_t count, uint32_t slots) {
  uint64_t *words = calloc(count, slot_set_memory(slots));
  for (size_t i = 0; words && i < count; i++, words += slot_set_memory(slots) / sizeof *words)
    sets[i] = (struct slot_set){words, words + words_for(slots), words_for(slots), 0};
  return words;
}

void slot_sets_free(struct slot_set *sets) {
  free(sets->words);
}

void slot_set_clear(struct slot_set *set) {
  memset(set->words, 0, ((size_t)set->word_count + words_for(set->word_count)) * sizeof(uint64_t));
  set->count = 0;
}

slot_no slot_set_next(const struct slot_set *set, slot_no from) {
  uint32_t word = from / 64;
  if (!set->count || word >= set->word_count)
    return NO_SLOT;
  uint64_t bits = set->words[word] & UINT64_MAX << from % 64;
  if (!bits) {
    word++;
    uint32_t group = word / 64;
    uint64_t occupied = set->summary[group] & UINT64_MAX << word % 64;
    while (!occupied) {
      if (++group == words_for(set->word_count))
        return NO_SLOT;
      occupied = set->summary[group];
    }
    word = group * 64 + (uint32_t)__builtin_ctzll(occupied);
    bits = set->words[word];
  }
  return word * 64 + (uint32_t)__builtin_ctzll(bits);
}
