/* Growable arrays. Room is reserved first, so that the step that uses it can't fail. */
#ifndef VP_VECTOR_H
#define VP_VECTOR_H

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

/* All zero is an empty vector; free(v.at) ends one. */
#define VP_VECTOR(type)           \
    struct {                      \
        type *at;                 \
        uint32_t count, capacity; \
    }

/* Makes room for `more` items. False if memory ran out, and the vector is then as it was. */
#define VP_RESERVE(v, more)                        \
    ((size_t)(v).count + (more) <= (v).capacity || \
     vp_grow(&(v).at, &(v).capacity, (size_t)(v).count + (more), sizeof *(v).at))

#define VP_APPEND(v, ...) (VP_RESERVE(v, 1) && ((v).at[(v).count++] = (__VA_ARGS__), true))

bool vp_grow(void *array_pointer, uint32_t *capacity, size_t wanted, size_t item_size);

static inline uint64_t vp_mix(uint64_t hash, uint64_t word)
{
    hash = (hash ^ word) * UINT64_C(0x9e3779b97f4a7c15);
    return hash ^ hash >> 32;
}

#endif
