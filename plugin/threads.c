#include "plugin/threads.h"

#include <malloc.h>
#include <pthread.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include "core/server/server_memory.h"

#define FLAGS_WITHOUT_VALUE "46fnorsvV"

/* Returns NULL if the word is not -t or --threads, and "" if the value is the next word. Short
 * flags may be joined, as in -ft64, and a long one may be cut short, as in --thr=64. */
static const char *threads_value(const char *word) {
  if (!strncmp(word, "--th", 4))
    return strchr(word, '=') ? strchr(word, '=') + 1 : "";
  if (*word != '-')
    return NULL;
  const char *flag = word + 1 + strspn(word + 1, FLAGS_WITHOUT_VALUE);
  return *flag == 't' ? flag + 1 : NULL;
}

/* nbdkit tells no plugin the value of its -t, so it is read from the command line. getopt cannot
 * help, since it would need nbdkit's whole list of flags. */
unsigned threads_of_a_connection(void) {
  FILE *words = fopen("/proc/self/cmdline", "re");
  if (!words)
    return NBDKIT_DEFAULT_THREADS;
  unsigned threads = 0;
  char *word = NULL;
  for (size_t size = 0; getdelim(&word, &size, '\0', words) > 0;) {
    const char *value = threads_value(word);
    if (value && !*value)
      value = getdelim(&word, &size, '\0', words) > 0 ? word : NULL;
    if (value)
      threads = (unsigned)strtoul(value, NULL, 0);
  }
  free(word);
  fclose(words);
  return threads ? threads : NBDKIT_DEFAULT_THREADS;
}

void keep_threads_small(void) {
  /* Left to itself, malloc raises this threshold and puts the threads' buffers on the heap, where
   * each one that grows, or whose connection ends, leaves memory behind. */
  mallopt(M_MMAP_THRESHOLD, 128 * KIB);
  /* A stack of the usual 8 MiB may be given a huge page, which takes 2 MiB for each thread. */
  pthread_attr_t attributes;
  if (pthread_getattr_default_np(&attributes))
    return;
  if (!pthread_attr_setstacksize(&attributes, MIB))
    pthread_setattr_default_np(&attributes);
  pthread_attr_destroy(&attributes);
}
