/* The fortified longjmp takes a jump to another stack for corruption. */
#undef _FORTIFY_SOURCE

#include "tools/replay/virtual/context.h"

#include <stdlib.h>
#include <sys/mman.h>
#include <ucontext.h>

#define STACK_SIZE ((size_t)1 << 20)
#define GUARD_SIZE ((size_t)1 << 16)

/* Present when AddressSanitizer is linked, which must know the stack in use. */
__attribute__((weak)) void __sanitizer_start_switch_fiber(void **frames, const void *stack,
                                                          size_t size);
__attribute__((weak)) void __sanitizer_finish_switch_fiber(void *frames, const void **old_stack,
                                                           size_t *old_size);
__attribute__((weak)) void __asan_unpoison_memory_region(const volatile void *start, size_t size);

static struct context *leaving, *arriving;

static void arrive(void) {
  /* This is also how the bounds of the process's own stack become known. */
  if (__sanitizer_finish_switch_fiber)
    __sanitizer_finish_switch_fiber(arriving->sanitizer_frames, (const void **)&leaving->stack,
                                    &leaving->stack_size);
}

static void begin(void) {
  void (*entry)(void) = arriving->entry;
  arriving->entry = NULL;
  arrive();
  entry();
  abort();
}

bool context_prepare(struct context *context, void (*entry)(void)) {
  if (!context->stack) {
    char *area = mmap(NULL, GUARD_SIZE + STACK_SIZE, PROT_READ | PROT_WRITE,
                      MAP_PRIVATE | MAP_ANONYMOUS | MAP_STACK, -1, 0);
    if (area == MAP_FAILED)
      return false;
    mprotect(area, GUARD_SIZE, PROT_NONE);
    context->stack = area + GUARD_SIZE;
    context->stack_size = STACK_SIZE;
  }
  if (__asan_unpoison_memory_region)
    __asan_unpoison_memory_region(context->stack, context->stack_size);
  context->entry = entry;
  return true;
}

static void depart(void) {
  static ucontext_t fresh;
  if (arriving->entry) {
    getcontext(&fresh);
    fresh.uc_stack = (stack_t){.ss_sp = arriving->stack, .ss_size = arriving->stack_size};
    makecontext(&fresh, begin, 0);
  }
  if (__sanitizer_start_switch_fiber)
    __sanitizer_start_switch_fiber(&leaving->sanitizer_frames, arriving->stack,
                                   arriving->stack_size);
  if (arriving->entry)
    setcontext(&fresh);
  siglongjmp(arriving->resume, 1);
}

void context_switch(struct context *from, struct context *to) {
  leaving = from;
  arriving = to;
  if (!sigsetjmp(from->resume, 0))
    depart();
  arrive();
}
