/* Stores each distinct byte string once, under a small id, so that equal values compare as integers.
 *
 * Ids start at 1 and are dense until one is released. A string never moves, and is 8-byte aligned. Each has a
 * note of `note_size` bytes, zero at first, for what its owner derives from it. */
#ifndef VP_INTERN_H
#define VP_INTERN_H

#include "base/vector.h"

struct vp_string {
    uint32_t references, hash, size, next;
    uint64_t words[]; /* the note, then the bytes */
};

/* All zero but for note_size, a multiple of 8, is an empty table. */
struct vp_intern {
    VP_VECTOR(struct vp_string *) strings; /* by id - 1 */
    VP_VECTOR(uint32_t) free_ids;
    uint32_t *buckets, bucket_count, note_size;
};

/* Takes a reference to the string. Returns 0 if memory ran out. */
uint32_t vp_intern(struct vp_intern *table, const void *bytes, size_t size);
/* Takes no reference. Returns 0 if the string is not there. */
uint32_t vp_intern_find(const struct vp_intern *table, const void *bytes, size_t size);
void vp_intern_release(struct vp_intern *table, uint32_t id);
void vp_intern_free(struct vp_intern *table);

static inline struct vp_string *vp_string(const struct vp_intern *table, uint32_t id)
{
    return table->strings.at[id - 1];
}

static inline void *vp_string_note(const struct vp_intern *table, uint32_t id)
{
    return vp_string(table, id)->words;
}

static inline const void *vp_string_bytes(const struct vp_intern *table, uint32_t id)
{
    return (const char *)vp_string(table, id)->words + table->note_size;
}

#endif
