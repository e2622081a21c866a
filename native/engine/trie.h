/* The ternary trie: every distinct match of every switch, so that one descent finds all that overlap a change.
 *
 * A key has only the header words that some rule uses, each in a slot. The slots are ordered by how many
 * matches they tell apart, and the trie is rebuilt when that order changes; leaves keep their ids. A node
 * branches on 0, 1 or wildcard at the first bit where the keys below it differ, so there are fewer nodes than
 * leaves.
 *
 * A leaf has the rules with its match in one array, by table and then by falling priority. A walk thus gathers a
 * few leaves once, and finds each hop's rule in them by binary search.
 *
 * Matches that use more than one word, as filters' do, hang from a root of their own, so that a walk through
 * switches that have none needn't gather them.
 *
 * Of the calls that change it, only vp_trie_place allocates, so that undoing a change can't fail. */
#ifndef VP_TRIE_H
#define VP_TRIE_H

#include "base/vector.h"
#include "model/fields.h"

/* A rule, less its match. `actions` and `details` are interned in the network. */
struct vp_rule {
    uint32_t table; /* vp_table_id */
    uint32_t actions, details;
    uint16_t priority;
};

struct vp_leaf {
    struct vp_rule *rules; /* NULL in a free leaf, whose `count` links the free list */
    uint32_t count, capacity;
    uint32_t next;                     /* in its bucket */
    uint32_t epoch, first_near, nears; /* its run of `near`, if `epoch` is the trie's, + 1 with the wide leaves */
    struct vp_slot key[];
};

struct vp_trie_node {
    struct vp_slot shared; /* the bits of this node's slot that come before `position` */
    uint32_t children[3];
    uint32_t position; /* 64 * slot + bit */
};

typedef VP_VECTOR(uint32_t) vp_ids;

/* All zero is an empty trie. Ids start at 1. */
struct vp_trie {
    uint32_t width, roots[2]; /* by vp_key_is_wide */
    uint8_t word_of[VP_WORDS];
    uint8_t slot_after[VP_WORDS]; /* a word's slot + 1, or 0 */
    uint64_t matched[VP_WORDS];   /* by word: the bits that any match has ever used */
    VP_VECTOR(struct vp_trie_node) nodes;
    char *leaves;
    uint32_t leaves_used, leaf_capacity, leaf_count, free_leaf, free_node, reorder_at;
    uint32_t *buckets, bucket_count; /* the leaves by their key, which spares a descent */
    vp_ids near;                     /* runs of gathered leaves: see vp_trie_gather_near */
    uint32_t epoch;                  /* changes as a leaf comes or goes */
};

static inline uint32_t vp_table_id(uint32_t switch_id, uint32_t table)
{
    return switch_id << 8 | table;
}

static inline struct vp_leaf *vp_leaf(const struct vp_trie *trie, uint32_t id)
{
    return (struct vp_leaf *)(trie->leaves + (size_t)(id - 1) * (trie->width + 2) * sizeof(struct vp_slot));
}

#if defined(__x86_64__) && defined(__GNUC__) && !defined(VP_PORTABLE)
#define VP_MAY_HAVE_AVX2 1
#define VP_USE_AVX2(width) ((width) >= 4 && __builtin_cpu_supports("avx2"))
bool vp_keys_overlap_avx2(const struct vp_slot *a, const struct vp_slot *b, uint32_t width);
bool vp_key_covers_avx2(const struct vp_slot *outer, const struct vp_slot *inner, uint32_t width);
#else
#define VP_MAY_HAVE_AVX2 0
#endif

static inline bool vp_keys_overlap(const struct vp_slot *a, const struct vp_slot *b, uint32_t width)
{
#if VP_MAY_HAVE_AVX2
    if (VP_USE_AVX2(width))
        return vp_keys_overlap_avx2(a, b, width);
#endif
    for (uint32_t i = 0; i < width; i++)
        if ((a[i].value ^ b[i].value) & a[i].mask & b[i].mask)
            return false;
    return true;
}

static inline bool vp_key_is_wide(const struct vp_slot *key, uint32_t width)
{
    unsigned used = 0;
    for (uint32_t i = 0; width > 1 && i < width; i++)
        used += key[i].mask != 0;
    return used > 1;
}

/* Whether `outer` matches every packet that `inner` does. */
static inline bool vp_key_covers(const struct vp_slot *outer, const struct vp_slot *inner, uint32_t width)
{
#if VP_MAY_HAVE_AVX2
    if (VP_USE_AVX2(width))
        return vp_key_covers_avx2(outer, inner, width);
#endif
    for (uint32_t i = 0; i < width; i++)
        if (outer[i].mask & (~inner[i].mask | (outer[i].value ^ inner[i].value)))
            return false;
    return true;
}

/* The index of the leaf's first rule in `table` or a later one. */
static inline uint32_t vp_leaf_seek(const struct vp_leaf *leaf, uint32_t table)
{
    uint32_t low = 0, count = leaf->count;
    for (; count > 1; count -= count / 2)
        low += leaf->rules[low + count / 2 - 1].table < table ? count / 2 : 0;
    return low + (count && leaf->rules[low].table < table);
}

/* The leaf's rule of highest priority in `table`, or NULL. */
static inline const struct vp_rule *vp_leaf_best(const struct vp_leaf *leaf, uint32_t table)
{
    uint32_t index = vp_leaf_seek(leaf, table);
    return index < leaf->count && leaf->rules[index].table == table ? &leaf->rules[index] : NULL;
}

/* Returns false if it left out a term, because no rule uses that word. */
bool vp_trie_key(const struct vp_trie *trie, const struct vp_term *terms, size_t count, struct vp_slot *key);
void vp_trie_key_of_cube(const struct vp_trie *trie, const struct vp_cube *cube, struct vp_slot *key);
size_t vp_trie_terms(const struct vp_trie *trie, const struct vp_slot *key, struct vp_term terms[VP_WORDS]);

/* The leaf with this key, or 0. */
uint32_t vp_trie_find(const struct vp_trie *trie, const struct vp_slot *key);
/* The leaf for a match, made if need be, with room for one more rule. 0 if memory ran out. */
uint32_t vp_trie_place(struct vp_trie *trie, const struct vp_term *terms, size_t count);
/* Frees the leaf if it has no rules and isn't free already. */
void vp_trie_prune(struct vp_trie *trie, uint32_t leaf);
/* Appends up to `limit` leaves that overlap `key`, specific ones first. False if memory ran out. */
bool vp_trie_gather(const struct vp_trie *trie, const struct vp_slot *key, uint32_t limit, vp_ids *leaves);
/* The same under one root. */
bool vp_trie_gather_from(const struct vp_trie *trie, bool wide, const struct vp_slot *key, uint32_t limit,
                         vp_ids *leaves);
/* Appends the leaves that overlap `key`, which is a leaf's with all but its packet words open; the wide ones only if
 * asked. Most changes are to a match that another switch has already, so the answer is kept until a leaf comes or
 * goes. */
bool vp_trie_gather_near(struct vp_trie *trie, uint32_t leaf, const struct vp_slot *key, bool wide, vp_ids *leaves);
void vp_trie_free(struct vp_trie *trie);

#endif
