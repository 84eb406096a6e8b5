/* Replaces a file in one step, and keeps its owner, mode and extended attributes. Whatever can be
 * refused is done before that step, so that a caller can put its own work in between. */
#pragma once

#include <limits.h>
#include <stddef.h>
#include <sys/stat.h>

#include "core/base/error.h"

struct replacement {
  char path[PATH_MAX];          /* with links followed, so that they stay links */
  char temporary[PATH_MAX + 8]; /* "" unless that file is ours to remove */
  int folder;                   /* locked */
  struct stat old;
};

/* Waits for other replacements in the file's folder to end. Read the file only after this. */
int replacement_begin(struct replacement *replacement, const char *path, struct error *error);
/* Puts the new contents on the disk, beside the file. */
int replacement_write(struct replacement *replacement, const char *bytes, size_t length,
                      struct error *error);
/* Refuses if another program has changed the file since replacement_begin. */
int replacement_commit(struct replacement *replacement, struct error *error);
/* Call it whatever the others have returned. */
void replacement_end(struct replacement *replacement);
