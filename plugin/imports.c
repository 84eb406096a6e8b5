/* A program calls a library's function through a slot that the dynamic linker fills in. The
 * program's relocations say which slot belongs to which name. */
#include "plugin/imports.h"

#include <dlfcn.h>
#include <link.h>
#include <string.h>
#include <sys/mman.h>
#include <unistd.h>

#include "core/base/util.h"

#if __ELF_NATIVE_CLASS == 64
#define SYMBOL_INDEX ELF64_R_SYM
#else
#define SYMBOL_INDEX ELF32_R_SYM
#endif

struct program {
  uintptr_t base;
  const ElfW(Dyn) * dynamic;
  uintptr_t sealed_start, sealed_end; /* the pages that the linker made read-only afterwards */
};

static uintptr_t page_of(uintptr_t address) {
  return round_down(address, getpagesize());
}

static void *pointer_to(uintptr_t address) {
  return (void *)address; /* NOLINT(performance-no-int-to-ptr): ELF gives addresses as numbers */
}

/* The first object is the program itself. */
static int describe_first(struct dl_phdr_info *object, size_t size, void *result) {
  (void)size;
  struct program *program = result;
  program->base = object->dlpi_addr;
  for (int i = 0; i < object->dlpi_phnum; i++) {
    const ElfW(Phdr) *segment = &object->dlpi_phdr[i];
    uintptr_t start = program->base + segment->p_vaddr;
    if (segment->p_type == PT_DYNAMIC)
      program->dynamic = pointer_to(start);
    if (segment->p_type == PT_GNU_RELRO) {
      program->sealed_start = page_of(start);
      program->sealed_end = page_of(start + segment->p_memsz);
    }
  }
  return 1;
}

static uintptr_t dynamic_value(const struct program *program, int tag) {
  for (const ElfW(Dyn) *entry = program->dynamic; entry && entry->d_tag != DT_NULL; entry++)
    if (entry->d_tag == tag)
      return entry->d_un.d_val;
  return 0;
}

/* The linker has added the base to these addresses on most architectures, but not on all. */
static const void *dynamic_table(const struct program *program, int tag) {
  uintptr_t address = dynamic_value(program, tag);
  return pointer_to(address < program->base ? program->base + address : address);
}

/* Returns the slot's address, or 0. */
static uintptr_t find_slot(const struct program *program, const char *name) {
  const ElfW(Sym) *symbols = dynamic_table(program, DT_SYMTAB);
  const char *names = dynamic_table(program, DT_STRTAB);
  const char *relocations = dynamic_table(program, DT_JMPREL);
  /* The two forms of a relocation begin with the same fields. */
  bool is_long = dynamic_value(program, DT_PLTREL) == DT_RELA;
  size_t step = is_long ? sizeof(ElfW(Rela)) : sizeof(ElfW(Rel));
  for (size_t at = 0; at < dynamic_value(program, DT_PLTRELSZ); at += step) {
    ElfW(Rel) relocation;
    memcpy(&relocation, relocations + at, sizeof relocation);
    if (!strcmp(names + symbols[SYMBOL_INDEX(relocation.r_info)].st_name, name))
      return program->base + relocation.r_offset;
  }
  return 0;
}

/* nbdkit goes on calling the replacement after it has unloaded the plugin. */
static bool keep_plugin_loaded(void) {
  static const char anchor;
  Dl_info plugin;
  return dladdr(&anchor, &plugin) &&
         dlopen(plugin.dli_fname, RTLD_NOW | RTLD_NOLOAD | RTLD_NODELETE);
}

bool redirect_import(const char *name, any_function *replacement) {
  struct program program = {0};
  dl_iterate_phdr(describe_first, &program);
  uintptr_t slot = find_slot(&program, name);
  if (!slot || !keep_plugin_loaded())
    return false;
  bool is_sealed = slot >= program.sealed_start && slot < program.sealed_end;
  void *page = pointer_to(page_of(slot));
  if (is_sealed && mprotect(page, getpagesize(), PROT_READ | PROT_WRITE))
    return false;
  *(any_function **)pointer_to(slot) = replacement;
  if (is_sealed)
    mprotect(page, getpagesize(), PROT_READ);
  return true;
}
