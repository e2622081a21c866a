/* Insertion, removal, search and the order of slots. See trie.h. */
#include "engine/trie.h"

#include <stdlib.h>
#include <string.h>

#define LEAF 0x80000000u /* set in a child that is a leaf */
enum { WILD = 2, FIRST_REORDER = 64, MAX_NEAR = 1 << 20 };

_Static_assert(sizeof(struct vp_leaf) == 2 * sizeof(struct vp_slot) || sizeof(void *) < 8, "vp_leaf() counts in slots");

static struct vp_trie_node *node_at(const struct vp_trie *trie, uint32_t id)
{
    return &trie->nodes.at[id - 1];
}

static unsigned symbol_at(const struct vp_slot *key, uint32_t position)
{
    const struct vp_slot *slot = &key[position / 64];
    unsigned shift = 63 - position % 64;
    return (unsigned)((slot->value >> shift & 1) | (~slot->mask >> shift & 1) << 1);
}

bool vp_trie_key(const struct vp_trie *trie, const struct vp_term *terms, size_t count, struct vp_slot *key)
{
    bool whole = true;
    if (count < trie->width || count > 1)
        memset(key, 0, trie->width * sizeof *key);
    else
        key[0] = (struct vp_slot){0, 0};
    for (size_t i = 0; i < count; i++) {
        unsigned slot = trie->slot_after[terms[i].word];
        if (slot)
            key[slot - 1] = (struct vp_slot){terms[i].value, terms[i].mask};
        else
            whole = false;
    }
    return whole;
}

void vp_trie_key_of_cube(const struct vp_trie *trie, const struct vp_cube *cube, struct vp_slot *key)
{
    for (uint32_t slot = 0; slot < trie->width; slot++)
        key[slot] = (struct vp_slot){cube->value[trie->word_of[slot]], cube->mask[trie->word_of[slot]]};
}

size_t vp_trie_terms(const struct vp_trie *trie, const struct vp_slot *key, struct vp_term terms[VP_WORDS])
{
    size_t count = 0;
    for (uint32_t slot = 0; slot < trie->width; slot++) {
        if (!key[slot].mask)
            continue;
        size_t at = count++;
        for (; at && terms[at - 1].word > trie->word_of[slot]; at--)
            terms[at] = terms[at - 1];
        terms[at] = (struct vp_term){trie->word_of[slot], key[slot].value, key[slot].mask};
    }
    return count;
}

static uint32_t any_leaf(const struct vp_trie *trie, uint32_t child)
{
    while (!(child & LEAF)) {
        const uint32_t *children = node_at(trie, child)->children;
        child = children[0] ? children[0] : children[1]; /* a node has at least two */
    }
    return child & ~LEAF;
}

/* The leaf that shares the longest start with `key`. `child` must not be 0. */
static uint32_t nearest_leaf(const struct vp_trie *trie, uint32_t child, const struct vp_slot *key)
{
    while (!(child & LEAF)) {
        const struct vp_trie_node *node = node_at(trie, child);
        uint32_t next = node->children[symbol_at(key, node->position)];
        if (!next)
            break;
        child = next;
    }
    return any_leaf(trie, child);
}

/* 64 * width if the keys are equal. */
static uint32_t first_difference(const struct vp_slot *a, const struct vp_slot *b, uint32_t width)
{
    for (uint32_t slot = 0; slot < width; slot++) {
        uint64_t differ = (a[slot].value ^ b[slot].value) | (a[slot].mask ^ b[slot].mask);
        if (differ)
            return slot * 64 + (uint32_t)__builtin_clzll(differ);
    }
    return width * 64;
}

static uint32_t *bucket_of(const struct vp_trie *trie, const struct vp_slot *key)
{
    uint64_t hash = 0;
    for (uint32_t slot = 0; slot < trie->width; slot++)
        hash = vp_mix(hash, key[slot].value + key[slot].mask * 3);
    return &trie->buckets[vp_mix(hash, 0) & (trie->bucket_count - 1)];
}

uint32_t vp_trie_find(const struct vp_trie *trie, const struct vp_slot *key)
{
    uint32_t leaf = trie->buckets ? *bucket_of(trie, key) : 0;
    while (leaf && first_difference(key, vp_leaf(trie, leaf)->key, trie->width) < trie->width * 64)
        leaf = vp_leaf(trie, leaf)->next;
    return leaf;
}

static void hash_leaf(struct vp_trie *trie, uint32_t id)
{
    uint32_t *bucket = bucket_of(trie, vp_leaf(trie, id)->key);
    vp_leaf(trie, id)->next = *bucket;
    *bucket = id;
}

static void hash_all(struct vp_trie *trie)
{
    for (uint32_t i = 0; i < trie->bucket_count; i++)
        trie->buckets[i] = 0;
    for (uint32_t id = 1; id <= trie->leaves_used; id++)
        if (vp_leaf(trie, id)->rules)
            hash_leaf(trie, id);
}

static bool reserve_bucket(struct vp_trie *trie)
{
    if (trie->leaf_count < trie->bucket_count / 2)
        return true;
    uint32_t count = trie->bucket_count ? trie->bucket_count * 2 : 16;
    uint32_t *buckets = realloc(trie->buckets, count * sizeof *buckets);
    if (!buckets)
        return false;
    trie->buckets = buckets;
    trie->bucket_count = count;
    hash_all(trie);
    return true;
}

static void forget_near(struct vp_trie *trie)
{
    trie->near.count = 0;
    if (trie->epoch += 2)
        return;
    for (uint32_t id = 1; id <= trie->leaves_used; id++)
        vp_leaf(trie, id)->epoch = 0;
    trie->epoch = 2;
}

/* Needs room for one node. */
static void link_leaf(struct vp_trie *trie, uint32_t leaf)
{
    const struct vp_slot *key = vp_leaf(trie, leaf)->key;
    uint32_t *link = &trie->roots[vp_key_is_wide(key, trie->width)];
    if (*link) {
        const struct vp_slot *other = vp_leaf(trie, nearest_leaf(trie, *link, key))->key;
        uint32_t position = first_difference(key, other, trie->width);
        while (*link && !(*link & LEAF) && node_at(trie, *link)->position <= position)
            link = &node_at(trie, *link)->children[symbol_at(key, node_at(trie, *link)->position)];
        if (*link) {
            uint32_t id = trie->free_node ? trie->free_node : ++trie->nodes.count;
            struct vp_trie_node *node = node_at(trie, id);
            if (trie->free_node)
                trie->free_node = node->position;
            uint64_t before = ~(UINT64_MAX >> position % 64);
            const struct vp_slot *slot = &key[position / 64];
            *node = (struct vp_trie_node){{slot->value & before, slot->mask & before}, {0, 0, 0}, position};
            node->children[symbol_at(other, position)] = *link;
            *link = id;
            link = &node->children[symbol_at(key, position)];
        }
    }
    *link = leaf | LEAF;
}

/* Gives the keys the slots `words`, which include all that they have now. */
static bool lay_out(struct vp_trie *trie, const uint8_t *words, uint32_t width)
{
    struct vp_trie old = *trie;
    char *leaves = calloc((size_t)trie->leaf_capacity + 1, (width + 2) * sizeof(struct vp_slot));
    if (!leaves ||
        (trie->leaf_count > trie->nodes.count && !VP_RESERVE(trie->nodes, trie->leaf_count - trie->nodes.count))) {
        free(leaves);
        return false;
    }
    trie->leaves = leaves;
    trie->width = width;
    trie->roots[0] = trie->roots[1] = trie->nodes.count = trie->free_node = 0;
    for (uint32_t slot = 0; slot < width; slot++) {
        trie->word_of[slot] = words[slot];
        trie->slot_after[words[slot]] = (uint8_t)(slot + 1);
    }
    for (uint32_t id = 1; id <= trie->leaves_used; id++) {
        struct vp_leaf *leaf = vp_leaf(trie, id);
        *leaf = *vp_leaf(&old, id);
        if (!leaf->rules)
            continue;
        for (uint32_t slot = 0; slot < old.width; slot++)
            leaf->key[trie->slot_after[old.word_of[slot]] - 1] = vp_leaf(&old, id)->key[slot];
        link_leaf(trie, id);
    }
    hash_all(trie);
    free(old.leaves);
    return true;
}

static bool widen(struct vp_trie *trie, const struct vp_term *terms, size_t count)
{
    uint8_t words[VP_WORDS];
    uint32_t width = trie->width;
    memcpy(words, trie->word_of, sizeof words);
    for (size_t i = 0; i < count; i++)
        if (!trie->slot_after[terms[i].word])
            words[width++] = (uint8_t)terms[i].word;
    return lay_out(trie, words, width);
}

/* How many matches use a bit of the slot on which matches disagree. A search that leaves an early slot open
 * must visit all its branches, so the slots that most matches use go first. */
static uint32_t score_slot(const struct vp_trie *trie, uint32_t slot)
{
    uint64_t zeros = 0, ones = 0;
    uint32_t score = 0;
    for (uint32_t id = 1; id <= trie->leaves_used; id++) {
        const struct vp_leaf *leaf = vp_leaf(trie, id);
        if (!leaf->rules)
            continue;
        ones |= leaf->key[slot].value;
        zeros |= leaf->key[slot].mask & ~leaf->key[slot].value;
        score += (leaf->key[slot].mask & ones & zeros) != 0;
    }
    /* Searches leave the pipeline's words open, since the next switch sets them afresh. */
    return trie->word_of[slot] < VP_TUNNEL_WORD ? score + 1 : 0;
}

static void reorder(struct vp_trie *trie)
{
    uint8_t words[VP_WORDS];
    uint32_t scores[VP_WORDS];
    for (uint32_t slot = 0; slot < trie->width; slot++) {
        uint32_t score = score_slot(trie, slot), at = slot;
        for (; at && scores[at - 1] + scores[at - 1] / 8 < score; at--) {
            scores[at] = scores[at - 1];
            words[at] = words[at - 1];
        }
        scores[at] = score;
        words[at] = trie->word_of[slot];
    }
    if (memcmp(words, trie->word_of, trie->width))
        lay_out(trie, words, trie->width); /* if memory is short, the old order still works */
    trie->reorder_at = trie->leaf_count * 2;
}

static uint32_t add_leaf(struct vp_trie *trie, const struct vp_slot *key)
{
    if (!trie->free_leaf && trie->leaves_used == trie->leaf_capacity &&
        !vp_grow(&trie->leaves, &trie->leaf_capacity, trie->leaves_used + 1, (trie->width + 2) * sizeof *key))
        return 0;
    struct vp_rule *rules = VP_RESERVE(trie->nodes, 1) && reserve_bucket(trie) ? malloc(sizeof *rules) : NULL;
    if (!rules)
        return 0;
    uint32_t id = trie->free_leaf ? trie->free_leaf : ++trie->leaves_used;
    struct vp_leaf *leaf = vp_leaf(trie, id);
    if (trie->free_leaf)
        trie->free_leaf = leaf->count;
    *leaf = (struct vp_leaf){.rules = rules, .capacity = 1};
    for (uint32_t slot = 0; slot < trie->width; slot++) {
        leaf->key[slot] = key[slot];
        trie->matched[trie->word_of[slot]] |= key[slot].mask;
    }
    link_leaf(trie, id);
    hash_leaf(trie, id);
    forget_near(trie);
    if (++trie->leaf_count >= trie->reorder_at + FIRST_REORDER && trie->width > 1)
        reorder(trie);
    return id;
}

uint32_t vp_trie_place(struct vp_trie *trie, const struct vp_term *terms, size_t count)
{
    struct vp_slot key[VP_WORDS];
    while (!vp_trie_key(trie, terms, count, key))
        if (!widen(trie, terms, count))
            return 0;
    uint32_t id = vp_trie_find(trie, key);
    if (!id)
        return add_leaf(trie, key);
    struct vp_leaf *leaf = vp_leaf(trie, id);
    bool room =
        leaf->count < leaf->capacity || vp_grow(&leaf->rules, &leaf->capacity, leaf->count + 1, sizeof *leaf->rules);
    return room ? id : 0;
}

void vp_trie_prune(struct vp_trie *trie, uint32_t id)
{
    struct vp_leaf *leaf = vp_leaf(trie, id);
    if (!leaf->rules || leaf->count)
        return;
    uint32_t *link = &trie->roots[vp_key_is_wide(leaf->key, trie->width)], *parent = NULL;
    while (!(*link & LEAF)) {
        parent = link;
        link = &node_at(trie, *link)->children[symbol_at(leaf->key, node_at(trie, *link)->position)];
    }
    *link = 0;
    if (parent) {
        struct vp_trie_node *node = node_at(trie, *parent);
        const uint32_t *children = node->children;
        if (!!children[0] + !!children[1] + !!children[WILD] == 1) {
            node->position = trie->free_node;
            trie->free_node = *parent;
            *parent = children[0] | children[1] | children[WILD];
        }
    }
    for (link = bucket_of(trie, leaf->key); *link != id;)
        link = &vp_leaf(trie, *link)->next;
    *link = leaf->next;
    forget_near(trie);
    free(leaf->rules);
    *leaf = (struct vp_leaf){.count = trie->free_leaf};
    trie->free_leaf = id;
    trie->leaf_count--;
}

bool vp_trie_gather(const struct vp_trie *trie, const struct vp_slot *key, uint32_t limit, vp_ids *leaves)
{
    uint32_t before = leaves->count;
    return (!trie->roots[true] || vp_trie_gather_from(trie, true, key, limit, leaves)) &&
           vp_trie_gather_from(trie, false, key, limit - (leaves->count - before), leaves);
}

bool vp_trie_gather_from(const struct vp_trie *trie, bool wide, const struct vp_slot *key, uint32_t limit,
                         vp_ids *leaves)
{
    /* Each node on the way down leaves at most two branches for later. */
    struct {
        uint32_t child, parent_slot;
    } stack[2 * VP_BITS + 3];
    size_t depth = 0;
    uint32_t child = trie->roots[wide], parent_slot = 0;
    while (limit) {
        if (!child) {
            if (!depth)
                break;
            child = stack[--depth].child;
            parent_slot = stack[depth].parent_slot;
        }
        if (child & LEAF) {
            if (vp_keys_overlap(key, vp_leaf(trie, child & ~LEAF)->key, trie->width)) {
                if (!VP_APPEND(*leaves, child & ~LEAF))
                    return false;
                limit--;
            }
            child = 0;
            continue;
        }
        const struct vp_trie_node *node = node_at(trie, child);
        uint32_t slot = node->position / 64;
        if (!vp_keys_overlap(&key[slot], &node->shared, 1) ||
            (slot > parent_slot && !vp_keys_overlap(key, vp_leaf(trie, any_leaf(trie, child))->key, slot))) {
            child = 0;
            continue;
        }
        unsigned symbol = symbol_at(key, node->position);
        stack[depth].child = node->children[WILD];
        stack[depth].parent_slot = parent_slot = slot;
        depth += node->children[WILD] != 0;
        if (symbol == WILD && node->children[1]) {
            stack[depth].child = node->children[1];
            stack[depth++].parent_slot = slot;
        }
        child = node->children[symbol & 1];
    }
    return true;
}

bool vp_trie_gather_near(struct vp_trie *trie, uint32_t id, const struct vp_slot *key, bool wide, vp_ids *leaves)
{
    struct vp_leaf *leaf = vp_leaf(trie, id);
    if (leaf->epoch != trie->epoch + wide) {
        if (trie->near.count > MAX_NEAR)
            forget_near(trie);
        leaf->first_near = trie->near.count;
        leaf->epoch = 0;
        if ((wide && !vp_trie_gather_from(trie, true, key, UINT32_MAX, &trie->near)) ||
            !vp_trie_gather_from(trie, false, key, UINT32_MAX, &trie->near))
            return false;
        leaf->nears = trie->near.count - leaf->first_near;
        leaf->epoch = trie->epoch + wide;
    }
    if (!VP_RESERVE(*leaves, leaf->nears))
        return false;
    for (uint32_t i = 0; i < leaf->nears; i++)
        leaves->at[leaves->count + i] = trie->near.at[leaf->first_near + i];
    leaves->count += leaf->nears;
    return true;
}

void vp_trie_free(struct vp_trie *trie)
{
    for (uint32_t id = 1; id <= trie->leaves_used; id++)
        free(vp_leaf(trie, id)->rules);
    free(trie->leaves);
    free(trie->buckets);
    free(trie->near.at);
    free(trie->nodes.at);
}
