/* Turns a file into lines, whatever its compression, Unicode encoding and line ends. */
#pragma once

#include "core/error.h"
#include "tools/trace/text.h"

struct input;

/* Neither takes ownership of its source. Errors do not name the file. */
struct input *input_open(int fd, struct error *error);
struct input *input_open_memory(const void *data, size_t size, struct error *error);
/* Returns 1 with a line that lasts until the next call, 0 at the end, or a negative errno. */
int input_line(struct input *input, struct text *line, struct error *error);
/* As input_line, but returns the last line again with the next one joined to it. */
int input_extend_line(struct input *input, struct text *line, struct error *error);
/* Of the line last returned, counting from 1. */
uint64_t input_line_number(const struct input *input);
void input_close(struct input *input);
