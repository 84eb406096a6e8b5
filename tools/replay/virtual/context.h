/* Stacks, and switches between them that need no system call. */
#pragma once

#include <setjmp.h>
#include <stdbool.h>
#include <stddef.h>

/* All zero, it stands for the process's own stack. */
struct context {
  sigjmp_buf resume;
  void (*entry)(void); /* set until the first switch to it */
  void *stack;
  size_t stack_size;
  void *sanitizer_frames;
};

/* The next switch to `context` calls `entry`, which must not return. Whatever was on the stack is
 * forgotten. False if memory is short. */
bool context_prepare(struct context *context, void (*entry)(void));
void context_switch(struct context *from, struct context *to);
