/* What every fuzz target shares: its entry point, a reader for its input, and CHECK. */
#ifndef FUZZ_H
#define FUZZ_H

#include <stdbool.h>
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size);

#define CHECK(condition) \
    ((condition) ? (void)0 : (fprintf(stderr, "%s:%d: CHECK failed: %s\n", __FILE__, __LINE__, #condition), abort()))

#define COUNT(array) (sizeof(array) / sizeof *(array))

/* Past its end an input reads as zeros, so every choice has its simplest option first.
 *
 * Compilers evaluate arguments and initialisers in different orders. Read at most once in an expression, or an input
 * that clang's build found will mean something else to gcc's. */
struct input {
    const uint8_t *at, *end;
};

static inline bool more(const struct input *input)
{
    return input->at < input->end;
}

static inline uint8_t next_byte(struct input *input)
{
    return more(input) ? *input->at++ : 0;
}

static inline unsigned below(struct input *input, unsigned limit)
{
    return next_byte(input) % limit;
}

#define ONE_OF(input, array) (array)[below(input, COUNT(array))]

#endif
