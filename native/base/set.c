/* The node store and the operations of set.h. */
#define _DEFAULT_SOURCE /* for madvise */
#include "base/set.h"

#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>

enum operation { AND = 1, OR, MINUS, GIVEN, FORGET, POSSIBLY, SURELY };
enum { FIRST_CAPACITY = 1 << 12, FIRST_COLLECTION = 1 << 16, MAX_MEMO = 1 << 18, FREE = VP_NO_VARIABLE + 1 };

static uint32_t hash3(uint32_t a, uint32_t b, uint32_t c)
{
    uint64_t mixed = ((uint64_t)b << 32 | c) + a * UINT64_C(0xc2b2ae3d27d4eb4f);
    mixed *= UINT64_C(0x9e3779b97f4a7c15);
    return (uint32_t)((mixed ^ mixed >> 32) * UINT64_C(0xd6e8feb86659fd93) >> 32);
}

static void relink(struct vp_sets *sets)
{
    memset(sets->buckets, 0, sets->capacity * sizeof *sets->buckets);
    sets->free = 0;
    sets->live = 0;
    for (vp_set set = sets->used - 1; set > VP_FULL; set--) {
        struct vp_set_node *node = &sets->nodes[set];
        uint32_t *list = &sets->free;
        if (node->variable != FREE) {
            list = &sets->buckets[hash3(node->variable, node->low, node->high) & (sets->capacity - 1)];
            sets->live++;
        }
        node->next = *list;
        *list = set;
    }
}

/* The store is read at random, so with small pages most of its time goes on finding them. This is only a hint. */
static void prefer_huge_pages(void *memory, size_t size)
{
#ifdef MADV_HUGEPAGE
    size_t before = (uintptr_t)memory % 4096;
    if (size >= 1 << 21)
        madvise((void *)((uintptr_t)memory - before), size + before, MADV_HUGEPAGE);
#else
    (void)memory, (void)size;
#endif
}

static bool resize(struct vp_sets *sets, uint32_t capacity)
{
    struct vp_set_node *nodes = realloc(sets->nodes, capacity * sizeof *nodes);
    if (!nodes)
        return false;
    sets->nodes = nodes;
    uint32_t memo_size = capacity / 2 < MAX_MEMO ? capacity / 2 : MAX_MEMO;
    uint32_t *buckets = malloc(capacity * sizeof *buckets);
    struct vp_set_memo *memo = calloc(memo_size, sizeof *memo);
    if (!buckets || !memo) {
        free(buckets);
        free(memo);
        return false;
    }
    prefer_huge_pages(nodes, capacity * sizeof *nodes);
    prefer_huge_pages(buckets, capacity * sizeof *buckets);
    prefer_huge_pages(memo, memo_size * sizeof *memo);
    free(sets->buckets);
    free(sets->memo);
    sets->buckets = buckets;
    sets->memo = memo;
    sets->capacity = capacity;
    sets->memo_size = memo_size;
    relink(sets);
    return true;
}

bool vp_sets_init(struct vp_sets *sets)
{
    *sets = (struct vp_sets){.used = 2, .collect_at = FIRST_COLLECTION};
    if (!resize(sets, FIRST_CAPACITY))
        return false;
    sets->nodes[VP_EMPTY] = (struct vp_set_node){.variable = VP_NO_VARIABLE, .low = VP_EMPTY, .high = VP_EMPTY};
    sets->nodes[VP_FULL] = (struct vp_set_node){.variable = VP_NO_VARIABLE, .low = VP_FULL, .high = VP_FULL};
    return true;
}

void vp_sets_free(struct vp_sets *sets)
{
    free(sets->nodes);
    free(sets->buckets);
    free(sets->memo);
}

static void start_visit(struct vp_sets *sets)
{
    if (++sets->stamp)
        return;
    for (vp_set set = 0; set < sets->used; set++)
        sets->nodes[set].stamp = 0;
    sets->stamp = 1;
}

static bool first_visit(struct vp_sets *sets, vp_set set)
{
    if (set <= VP_FULL || sets->nodes[set].stamp == sets->stamp)
        return false;
    sets->nodes[set].stamp = sets->stamp;
    return true;
}

static void mark(struct vp_sets *sets, vp_set set)
{
    for (; first_visit(sets, set); set = sets->nodes[set].high)
        mark(sets, sets->nodes[set].low);
}

void vp_sets_collect(struct vp_sets *sets)
{
    if (sets->pins || sets->live < sets->collect_at)
        return;
    start_visit(sets);
    for (vp_set set = VP_FULL + 1; set < sets->used; set++)
        if (sets->nodes[set].holds)
            mark(sets, set);
    for (vp_set set = VP_FULL + 1; set < sets->used; set++)
        if (sets->nodes[set].stamp != sets->stamp)
            sets->nodes[set].variable = FREE;
    relink(sets);
    memset(sets->memo, 0, sets->memo_size * sizeof *sets->memo);
    /* A collection costs as much as the store is large, so it waits for a fair share of that to be garbage. */
    uint32_t wait = sets->live > sets->capacity / 4 ? sets->live : sets->capacity / 4;
    sets->collect_at = sets->live + (wait > FIRST_COLLECTION ? wait : FIRST_COLLECTION);
}

bool vp_sets_recover(struct vp_sets *sets)
{
    if (!sets->failed)
        return false;
    memset(sets->memo, 0, sets->memo_size * sizeof *sets->memo);
    sets->failed = false;
    sets->collect_at = 0;
    return true;
}

static vp_set make(struct vp_sets *sets, uint32_t variable, vp_set low, vp_set high)
{
    if (low == high)
        return low;
    uint32_t hash = hash3(variable, low, high);
    for (vp_set set = sets->buckets[hash & (sets->capacity - 1)]; set; set = sets->nodes[set].next) {
        const struct vp_set_node *node = &sets->nodes[set];
        if (node->variable == variable && node->low == low && node->high == high)
            return set;
    }
    if (!sets->free && sets->used == sets->capacity &&
        (sets->failed || sets->capacity >= VP_MAX_SET_NODES || !resize(sets, sets->capacity * 2))) {
        sets->failed = true;
        return VP_EMPTY;
    }
    vp_set set = sets->free;
    if (set)
        sets->free = sets->nodes[set].next;
    else
        set = sets->used++;
    uint32_t *bucket = &sets->buckets[hash & (sets->capacity - 1)];
    sets->nodes[set] = (struct vp_set_node){.variable = variable, .low = low, .high = high, .next = *bucket};
    sets->live++;
    return *bucket = set;
}

vp_set vp_set_of_terms(struct vp_sets *sets, const struct vp_term *terms, size_t count, vp_set rest)
{
    while (count--)
        for (uint64_t mask = terms[count].mask; mask; mask &= mask - 1) {
            unsigned shift = (unsigned)__builtin_ctzll(mask);
            uint32_t variable = (uint32_t)terms[count].word * 64 + 63 - shift;
            bool one = terms[count].value >> shift & 1;
            rest = make(sets, variable, one ? VP_EMPTY : rest, one ? rest : VP_EMPTY);
        }
    return rest;
}

vp_set vp_set_of_cube(struct vp_sets *sets, const struct vp_cube *cube)
{
    struct vp_term terms[VP_WORDS];
    return vp_set_of_terms(sets, terms, vp_cube_to_terms(cube, terms), VP_FULL);
}

/* Moves the cubes that have `bit` in the chosen half of their slot to the front. Returns how many there are. */
static size_t move_forward(struct vp_slot *cubes, size_t count, uint64_t bit, bool of_mask)
{
    size_t moved = 0;
    for (size_t i = 0; i < count; i++) {
        struct vp_slot cube = cubes[i];
        if ((of_mask ? cube.mask : cube.value) & bit) {
            cubes[i] = cubes[moved];
            cubes[moved++] = (struct vp_slot){cube.value, cube.mask & ~bit};
        }
    }
    return moved;
}

vp_set vp_set_of_words(struct vp_sets *sets, unsigned word, struct vp_slot *cubes, size_t count)
{
    if (count <= 1)
        return count ? vp_set_of_terms(sets, &(struct vp_term){word, cubes->value, cubes->mask}, 1, VP_FULL) : VP_EMPTY;
    uint64_t used = 0;
    for (size_t i = 0; i < count; i++) {
        if (!cubes[i].mask)
            return VP_FULL;
        used |= cubes[i].mask;
    }
    unsigned first = (unsigned)__builtin_clzll(used);
    uint64_t bit = UINT64_C(1) << (63 - first);
    size_t fixed = move_forward(cubes, count, bit, true), ones = move_forward(cubes, fixed, bit, false);
    vp_set high = vp_set_of_words(sets, word, cubes, ones),
           low = vp_set_of_words(sets, word, cubes + ones, fixed - ones);
    vp_set open = vp_set_of_words(sets, word, cubes + fixed, count - fixed);
    return vp_set_or(sets, make(sets, word * 64 + first, low, high), open);
}

static struct vp_set_memo *memo_slot(struct vp_sets *sets, enum operation operation, vp_set left, vp_set right)
{
    return &sets->memo[hash3(operation, left, right) & (sets->memo_size - 1)];
}

static bool recall(struct vp_sets *sets, enum operation operation, vp_set left, vp_set right, vp_set *result)
{
    const struct vp_set_memo *memo = memo_slot(sets, operation, left, right);
    *result = memo->result;
    return sets->failed || (memo->operation == operation && memo->left == left && memo->right == right);
}

static vp_set remember(struct vp_sets *sets, enum operation operation, vp_set left, vp_set right, vp_set result)
{
    *memo_slot(sets, operation, left, right) = (struct vp_set_memo){operation, left, right, result};
    vp_sets_step(sets);
    return result;
}

static vp_set combine(struct vp_sets *sets, enum operation operation, vp_set left, vp_set right)
{
    if (operation == MINUS) {
        if (left == right || left == VP_EMPTY || right == VP_FULL)
            return VP_EMPTY;
        if (right == VP_EMPTY)
            return left;
    } else {
        if (left > right) {
            vp_set larger = left;
            left = right;
            right = larger;
        }
        if (left == right)
            return left;
        if (left <= VP_FULL)
            return (left == VP_FULL) == (operation == AND) ? right : left;
    }
    vp_set result;
    if (recall(sets, operation, left, right, &result))
        return result;
    struct vp_set_node a = sets->nodes[left], b = sets->nodes[right];
    uint32_t variable = a.variable < b.variable ? a.variable : b.variable;
    if (a.variable != variable)
        a.low = a.high = left;
    if (b.variable != variable)
        b.low = b.high = right;
    vp_set low = combine(sets, operation, a.low, b.low);
    vp_set high = combine(sets, operation, a.high, b.high);
    return remember(sets, operation, left, right, make(sets, variable, low, high));
}

vp_set vp_set_and(struct vp_sets *sets, vp_set left, vp_set right)
{
    return combine(sets, AND, left, right);
}

vp_set vp_set_or(struct vp_sets *sets, vp_set left, vp_set right)
{
    return combine(sets, OR, left, right);
}

vp_set vp_set_minus(struct vp_sets *sets, vp_set left, vp_set right)
{
    return combine(sets, MINUS, left, right);
}

/* Takes the cube's variables out of the set, by fixing them (GIVEN) or opening them (FORGET). */
static vp_set eliminate(struct vp_sets *sets, enum operation operation, vp_set set, vp_set cube)
{
    if (set <= VP_FULL)
        return set;
    struct vp_set_node node = sets->nodes[set];
    while (sets->nodes[cube].variable < node.variable)
        cube = sets->nodes[cube].low ? sets->nodes[cube].low : sets->nodes[cube].high;
    if (cube <= VP_FULL)
        return set;
    bool here = sets->nodes[cube].variable == node.variable;
    if (here && operation == GIVEN)
        return eliminate(sets, operation, sets->nodes[cube].low ? node.low : node.high, cube);
    vp_set result;
    if (recall(sets, operation, set, cube, &result))
        return result;
    vp_set low = eliminate(sets, operation, node.low, cube);
    vp_set high = eliminate(sets, operation, node.high, cube);
    result = here ? combine(sets, OR, low, high) : make(sets, node.variable, low, high);
    return remember(sets, operation, set, cube, result);
}

vp_set vp_set_given(struct vp_sets *sets, vp_set set, vp_set cube)
{
    return eliminate(sets, GIVEN, set, cube);
}

vp_set vp_set_forget(struct vp_sets *sets, vp_set set, vp_set cube)
{
    return eliminate(sets, FORGET, set, cube);
}

static vp_set drop_second_copy(struct vp_sets *sets, enum operation operation, vp_set set)
{
    if (set <= VP_FULL)
        return set;
    struct vp_set_node node = sets->nodes[set];
    if (node.variable >= VP_BITS)
        return operation == POSSIBLY ? VP_FULL : VP_EMPTY;
    vp_set result;
    if (recall(sets, operation, set, 0, &result))
        return result;
    vp_set low = drop_second_copy(sets, operation, node.low);
    vp_set high = drop_second_copy(sets, operation, node.high);
    return remember(sets, operation, set, 0, make(sets, node.variable, low, high));
}

vp_set vp_set_possibly(struct vp_sets *sets, vp_set set)
{
    return drop_second_copy(sets, POSSIBLY, set);
}

vp_set vp_set_surely(struct vp_sets *sets, vp_set set)
{
    return drop_second_copy(sets, SURELY, set);
}

static uint64_t bit_of(uint32_t variable)
{
    return UINT64_C(1) << (63 - variable % 64);
}

bool vp_set_contains(const struct vp_sets *sets, vp_set set, const uint64_t header[VP_WORDS])
{
    while (set > VP_FULL) {
        const struct vp_set_node *node = &sets->nodes[set];
        set = header[node->variable / 64] & bit_of(node->variable) ? node->high : node->low;
    }
    return set;
}

static bool meets(struct vp_sets *sets, vp_set set, const struct vp_term *term, const struct vp_term *end)
{
    while (first_visit(sets, set)) {
        const struct vp_set_node *node = &sets->nodes[set];
        while (term < end && term->word < node->variable / 64)
            term++;
        if (term == end)
            return true;
        if (term->word == node->variable / 64 && term->mask & bit_of(node->variable))
            set = term->value & bit_of(node->variable) ? node->high : node->low;
        else if (meets(sets, node->low, term, end))
            return true;
        else
            set = node->high;
    }
    return set == VP_FULL;
}

bool vp_set_meets(struct vp_sets *sets, vp_set set, const struct vp_term *terms, size_t count)
{
    start_visit(sets);
    return meets(sets, set, terms, terms + count);
}

void vp_set_pick(const struct vp_sets *sets, vp_set set, struct vp_cube *cube)
{
    memset(cube, 0, sizeof *cube);
    while (set > VP_FULL) {
        const struct vp_set_node *node = &sets->nodes[set];
        vp_cube_set(cube, node->variable, 1, !node->low, 1);
        set = node->low ? node->low : node->high;
    }
}

/* For each bit, whether some header of the set has it 0, and whether some has it 1. */
struct values_seen {
    uint64_t zero[VP_WORDS], one[VP_WORDS];
    uint32_t open_from; /* a path ends here, so all later bits take both values */
};

static void skip_to(const struct vp_sets *sets, uint32_t from, vp_set set, struct values_seen *seen)
{
    if (set == VP_FULL && from < seen->open_from)
        seen->open_from = from;
    if (set <= VP_FULL)
        return;
    for (uint32_t to = sets->nodes[set].variable; from < to; from = (from / 64 + 1) * 64) {
        uint64_t skipped = vp_ones(64 - from % 64) & ~(to / 64 == from / 64 ? vp_ones(64 - to % 64) : 0);
        seen->zero[from / 64] |= skipped;
        seen->one[from / 64] |= skipped;
    }
}

static void see_values(struct vp_sets *sets, vp_set set, struct values_seen *seen)
{
    for (; first_visit(sets, set); set = sets->nodes[set].high) {
        const struct vp_set_node *node = &sets->nodes[set];
        if (node->low)
            seen->zero[node->variable / 64] |= bit_of(node->variable);
        if (node->high)
            seen->one[node->variable / 64] |= bit_of(node->variable);
        skip_to(sets, node->variable + 1, node->low, seen);
        skip_to(sets, node->variable + 1, node->high, seen);
        see_values(sets, node->low, seen);
    }
}

void vp_set_bound(struct vp_sets *sets, vp_set set, struct vp_cube *cube)
{
    struct values_seen seen = {.open_from = VP_BITS};
    start_visit(sets);
    skip_to(sets, 0, set, &seen);
    see_values(sets, set, &seen);
    for (uint32_t word = 0; word < VP_WORDS; word++) {
        uint64_t open = word > seen.open_from / 64    ? UINT64_MAX
                        : word == seen.open_from / 64 ? vp_ones(64 - seen.open_from % 64)
                                                      : 0;
        cube->mask[word] = (seen.zero[word] ^ seen.one[word]) & ~open;
        cube->value[word] = seen.one[word] & cube->mask[word];
    }
}

static void see_variables(struct vp_sets *sets, vp_set set, struct vp_cube *cube)
{
    for (; first_visit(sets, set); set = sets->nodes[set].high) {
        cube->mask[sets->nodes[set].variable / 64] |= bit_of(sets->nodes[set].variable);
        see_variables(sets, sets->nodes[set].low, cube);
    }
}

void vp_set_support(struct vp_sets *sets, vp_set set, struct vp_cube *cube)
{
    memset(cube, 0, sizeof *cube);
    start_visit(sets);
    see_variables(sets, set, cube);
}
