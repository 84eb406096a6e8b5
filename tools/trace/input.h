/* Turns a file's bytes into lines, whatever their Unicode encoding and line ends. */
#pragma once

#include "tools/trace/text.h"
#include "tools/trace/unpack.h"

struct input;

/* The unpacker must outlive the input. Errors do not name the file. */
struct input *input_open(struct unpacker *unpacker, struct error *error);
/* Returns 1 with a line that lasts until the next call, 0 at the end, or a negative errno. */
int input_line(struct input *input, struct text *line, struct error *error);
/* As input_line, but returns the last line again with the next one joined to it. */
int input_extend_line(struct input *input, struct text *line, struct error *error);
/* The number of the line last returned, counting from 1. */
uint64_t input_line_number(const struct input *input);
/* Whether the line last returned had no line end. */
bool input_ends_abruptly(const struct input *input);
void input_close(struct input *input);
