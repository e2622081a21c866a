/* The sets' target. An input is a program over a few registers, each of which is also kept as a truth table. Six
 * variables make 64 headers, so a table is one word. */
#include <string.h>

#include "allocation.h"
#include "base/set.h"
#include "fuzz.h"

enum { VARIABLES = 6, HEADERS = 1 << VARIABLES, REGISTERS = 4, MAX_STEPS = 64, LARGE_STORE = 1 << 14 };
enum step { CUBE, AND, OR, MINUS, GIVEN, FORGET, WORDS, SECOND_COPY, CROWD, COLLECT, STARVE, STEP_KINDS };

/* In rising order. The first three share a word. */
static const unsigned bits[VARIABLES] = {0, 1, 63, 64, 200, VP_BITS - 1};

struct value {
    vp_set set;
    uint64_t table;
};

/* Bit i of each is variable i. */
struct pattern {
    unsigned value, mask;
};

static struct pattern read_pattern(struct input *input, unsigned allowed)
{
    unsigned mask = next_byte(input) & allowed;
    return (struct pattern){next_byte(input) & mask, mask};
}

static struct vp_cube cube_of(struct pattern pattern)
{
    struct vp_cube cube = {{0}, {0}};
    for (unsigned i = 0; i < VARIABLES; i++)
        vp_cube_set(&cube, bits[i], 1, pattern.value >> i & 1, pattern.mask >> i & 1);
    return cube;
}

static uint64_t table_of(struct pattern pattern)
{
    uint64_t table = 0;
    for (unsigned header = 0; header < HEADERS; header++)
        table |= (uint64_t)((header & pattern.mask) == pattern.value) << header;
    return table;
}

static struct value eliminate(struct vp_sets *sets, struct value from, struct pattern pattern, bool given)
{
    struct vp_cube cube = cube_of(pattern);
    struct value result = {(given ? vp_set_given : vp_set_forget)(sets, from.set, vp_set_of_cube(sets, &cube)), 0};
    for (unsigned header = 0; header < HEADERS; header++)
        if (from.table >> header & 1 && (!given || (header & pattern.mask) == pattern.value))
            result.table |= table_of((struct pattern){header & ~pattern.mask, ~pattern.mask});
    return result;
}

static struct value read_words(struct vp_sets *sets, struct input *input)
{
    struct vp_slot cubes[8];
    size_t count = below(input, COUNT(cubes));
    uint64_t table = 0;
    for (size_t i = 0; i < count; i++) {
        struct pattern pattern = read_pattern(input, 7);
        struct vp_cube cube = cube_of(pattern);
        cubes[i] = (struct vp_slot){cube.value[0], cube.mask[0]};
        table |= table_of(pattern);
    }
    return (struct value){vp_set_of_words(sets, 0, cubes, count), table};
}

/* `left` where an unknown bit is set, and `right` where it isn't. */
static struct value choose(struct vp_sets *sets, struct value left, struct value right, bool surely)
{
    vp_set unknown = vp_set_of_terms(sets, &(struct vp_term){VP_WORDS, 1, 1}, 1, VP_FULL);
    vp_set where_set = vp_set_and(sets, left.set, unknown);
    vp_set either = vp_set_or(sets, where_set, vp_set_minus(sets, right.set, unknown));
    return surely ? (struct value){vp_set_surely(sets, either), left.table & right.table}
                  : (struct value){vp_set_possibly(sets, either), left.table | right.table};
}

/* Garbage, until the store has only a few nodes to spare. */
static void crowd(struct vp_sets *sets, unsigned spare)
{
    uint64_t value = 0;
    while (!sets->failed && sets->capacity < LARGE_STORE && (sets->free || sets->used + spare < sets->capacity))
        vp_set_of_terms(sets, &(struct vp_term){9, value++, 0xffff}, 1, VP_FULL);
}

static void check_cubes(struct vp_sets *sets, struct value value)
{
    struct pattern bound = {HEADERS - 1, 0}, support = {0, 0};
    unsigned ones = 0;
    for (unsigned header = 0; header < HEADERS; header++) {
        if (!(value.table >> header & 1))
            continue;
        bound.value &= header;
        ones |= header;
        for (unsigned i = 0; i < VARIABLES; i++)
            support.mask |= value.table >> (header ^ 1u << i) & 1 ? 0 : 1u << i;
    }
    bound.mask = ~(bound.value ^ ones);
    struct vp_cube found, expected = cube_of(bound);
    vp_set_bound(sets, value.set, &found);
    CHECK(!memcmp(&found, &expected, sizeof found));
    vp_set_support(sets, value.set, &found);
    expected = cube_of(support);
    CHECK(!memcmp(found.mask, expected.mask, sizeof found.mask));
    vp_set_pick(sets, value.set, &found);
    CHECK(vp_set_contains(sets, value.set, found.value));
}

static void check(struct vp_sets *sets, struct value value, struct pattern probe)
{
    for (unsigned header = 0; header < HEADERS; header++) {
        struct vp_cube cube = cube_of((struct pattern){header, HEADERS - 1});
        CHECK(vp_set_contains(sets, value.set, cube.value) == (value.table >> header & 1));
    }
    struct vp_cube cube = cube_of(probe);
    struct vp_term terms[VP_WORDS];
    CHECK(vp_set_meets(sets, value.set, terms, vp_cube_to_terms(&cube, terms)) == !!(value.table & table_of(probe)));
    if (value.table)
        check_cubes(sets, value);
}

static struct value compute(struct vp_sets *sets, struct input *input, enum step step, struct value left,
                            struct value right)
{
    struct pattern pattern = read_pattern(input, HEADERS - 1);
    struct vp_cube cube = cube_of(pattern);
    switch (step) {
    case CUBE:
        return (struct value){vp_set_of_cube(sets, &cube), table_of(pattern)};
    case AND:
        return (struct value){vp_set_and(sets, left.set, right.set), left.table & right.table};
    case OR:
        return (struct value){vp_set_or(sets, left.set, right.set), left.table | right.table};
    case MINUS:
        return (struct value){vp_set_minus(sets, left.set, right.set), left.table & ~right.table};
    case GIVEN:
    case FORGET:
        return eliminate(sets, left, pattern, step == GIVEN);
    case WORDS:
        return read_words(sets, input);
    case SECOND_COPY:
        return choose(sets, left, right, pattern.mask & 1);
    case CROWD:
        crowd(sets, pattern.mask);
        return left;
    case COLLECT:
        sets->collect_at = 0;
        vp_sets_collect(sets);
        return left;
    default:
        if (!sweeping())
            fail_allocation(1 + pattern.mask % 4, pattern.mask & 4);
        return left;
    }
}

static void take_step(struct vp_sets *sets, struct input *input, struct value registers[REGISTERS])
{
    enum step step = below(input, STEP_KINDS);
    unsigned places = next_byte(input);
    unsigned long failures = failed_allocations();
    struct value result = compute(sets, input, step, registers[places & 3], registers[places >> 2 & 3]);
    struct value *target = &registers[places >> 4 & 3];
    if (vp_sets_recover(sets)) {
        CHECK(failed_allocations() > failures);
    } else {
        vp_set_hold(sets, result.set);
        vp_set_release(sets, target->set);
        *target = result;
    }
    struct pattern probe = read_pattern(input, HEADERS - 1);
    check(sets, *target, probe);
    for (size_t i = 0; i < REGISTERS; i++) /* equal sets have equal indices */
        CHECK((registers[i].set == target->set) == (registers[i].table == target->table));
}

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size)
{
    struct input input = {data, data + size};
    struct vp_sets sets;
    if (vp_sets_init(&sets)) {
        struct value registers[REGISTERS];
        for (size_t i = 0; i < REGISTERS; i++)
            registers[i] = (struct value){vp_set_hold(&sets, VP_FULL), UINT64_MAX};
        for (unsigned steps = 0; more(&input) && steps < MAX_STEPS && next_step(); steps++)
            take_step(&sets, &input, registers);
    }
    vp_sets_free(&sets);
    if (!sweeping())
        fail_allocation(0, false);
    return 0;
}
