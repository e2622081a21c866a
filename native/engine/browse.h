/* Reads tables that may be too large to export whole: a page of a search, or a compact copy of every rule.
 *
 * A search looks at a range of leaves, so that its caller can let changes in between one range and the next. Rules
 * are ordered by a key that doesn't depend on the trie: the table, the falling priority, then the match's terms. A
 * page is the first few rules after a key, so it costs the same wherever it lies in the table. */
#ifndef VP_BROWSE_H
#define VP_BROWSE_H

#include "engine/export.h"

enum { VP_MOST_PATTERNS = 4 };

/* Compared with memcmp. */
struct vp_order_key {
    uint16_t size;
    uint8_t bytes[3 + 17 * VP_WORDS];
};

/* A rule fits if its match overlaps `cube`, and has a bit in common with the mask of each of `named`. */
struct vp_pattern {
    struct vp_cube cube;
    const struct vp_term *named;
    size_t named_count;
};

struct vp_search {
    /* The switch, and a delete's filters: table, cookie, port, group, and the priority if it is strict. A rule must
     * also have each of its actions. Its match is not used. */
    const struct vp_change *filter;
    bool drops;                                   /* only rules with no actions */
    struct vp_pattern patterns[VP_MOST_PATTERNS]; /* a rule must fit one of them */
    size_t pattern_count;
    struct vp_order_key after;
    uint32_t first_leaf, leaf_count, limit;
};

struct vp_hit {
    uint32_t leaf, index;
    struct vp_order_key key;
};

/* All zero to begin with; free(hits.at) ends it. */
struct vp_page {
    VP_VECTOR(struct vp_hit) hits; /* in order */
    uint64_t total, before;        /* the rules that fit, and those of them up to `after` */
};

/* False if memory ran out. */
bool vp_search_rules(const struct vp_network *network, const struct vp_search *search, struct vp_page *page);

/* Each of these returns the size of its copy, and writes it to `out` unless that is NULL. */
/* For each leaf: the counts of its terms and of its rules as two uint32_t, the terms, and each struct vp_rule. */
size_t vp_copy_leaves(const struct vp_trie *trie, char *out);
/* For each string: its id and its size as two uint32_t, and its bytes. */
size_t vp_copy_strings(const struct vp_intern *table, char *out);

/* A switch's links, and its knowledge and table misses where those differ from a new switch's. */
bool vp_export_setup(const struct vp_network *network, uint32_t switch_id, vp_records *records);

#endif
