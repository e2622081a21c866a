/* Exact sets of headers, as reduced ordered binary decision diagrams.
 *
 * Only a suspected violation pays for these; the quiet path works on cubes. A set is the index of its root, and
 * equal sets have equal indices. Variable i is header bit i. Variables from VP_BITS up are a second copy of the
 * header, for bits whose value the model doesn't know; they never outlive one table lookup.
 *
 * Recursion is as deep as there are variables, whatever the input.
 *
 * When memory or VP_MAX_SET_NODES runs out, `failed` is set and results are meaningless until vp_sets_recover.
 * A set lives until the next vp_sets_collect, unless it is held. */
#ifndef VP_SET_H
#define VP_SET_H

#include "base/vector.h"
#include "model/fields.h"

typedef uint32_t vp_set;
enum { VP_EMPTY, VP_FULL };
enum { VP_NO_VARIABLE = 2 * VP_BITS, VP_MAX_SET_NODES = 1 << 25 };

struct vp_set_node {
    uint32_t variable;
    vp_set low, high;
    uint32_t next; /* in its bucket, or in the free list */
    uint32_t holds, stamp;
};

struct vp_set_memo {
    uint32_t operation;
    vp_set left, right, result;
};

struct vp_sets {
    struct vp_set_node *nodes;
    uint32_t *buckets;
    struct vp_set_memo *memo;
    uint32_t capacity, memo_size, used, live, free, collect_at, stamp;
    uint32_t pins; /* walks under way, whose sets are not held: nothing is collected while there are any */
    bool failed;
    /* If set, long work calls it now and then. Meanwhile held sets may be released, but nothing else may change. */
    void (*pause)(void);
    uint32_t work;
};

bool vp_sets_init(struct vp_sets *sets);
void vp_sets_free(struct vp_sets *sets);
/* Frees the nodes that no held set uses, if enough have piled up. */
void vp_sets_collect(struct vp_sets *sets);
/* Whether an operation has failed since the last call. */
bool vp_sets_recover(struct vp_sets *sets);

/* Counts a step of long work. */
static inline void vp_sets_step(struct vp_sets *sets)
{
    if (++sets->work % 1024 == 0 && sets->pause)
        sets->pause();
}

static inline vp_set vp_set_hold(struct vp_sets *sets, vp_set set)
{
    sets->nodes[set].holds++;
    return set;
}

static inline void vp_set_release(struct vp_sets *sets, vp_set set)
{
    sets->nodes[set].holds--;
}

/* `terms`, and then `rest`, whose variables all come after theirs. Words from VP_WORDS up are the second copy. */
vp_set vp_set_of_terms(struct vp_sets *sets, const struct vp_term *terms, size_t count, vp_set rest);
vp_set vp_set_of_cube(struct vp_sets *sets, const struct vp_cube *cube);
/* The union of many cubes in one word, built with far fewer nodes than by adding them one at a time. It reorders and
 * overwrites `cubes`. */
vp_set vp_set_of_words(struct vp_sets *sets, unsigned word, struct vp_slot *cubes, size_t count);

vp_set vp_set_and(struct vp_sets *sets, vp_set left, vp_set right);
vp_set vp_set_or(struct vp_sets *sets, vp_set left, vp_set right);
vp_set vp_set_minus(struct vp_sets *sets, vp_set left, vp_set right);
/* `cube` is a set that is a cube. The cofactor by it, and the set with its variables left open. */
vp_set vp_set_given(struct vp_sets *sets, vp_set set, vp_set cube);
vp_set vp_set_forget(struct vp_sets *sets, vp_set set, vp_set cube);
/* The headers that are in the set for some value of the second copy, and for every value. */
vp_set vp_set_possibly(struct vp_sets *sets, vp_set set);
vp_set vp_set_surely(struct vp_sets *sets, vp_set set);

/* These allocate nothing. pick and bound need a set that isn't empty. */
bool vp_set_contains(const struct vp_sets *sets, vp_set set, const uint64_t header[VP_WORDS]);
bool vp_set_meets(struct vp_sets *sets, vp_set set, const struct vp_term *terms, size_t count);
void vp_set_pick(const struct vp_sets *sets, vp_set set, struct vp_cube *cube);
void vp_set_bound(struct vp_sets *sets, vp_set set, struct vp_cube *cube);
void vp_set_support(struct vp_sets *sets, vp_set set, struct vp_cube *cube);

#endif
