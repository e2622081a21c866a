/* The engine's target. An input is a plan for a network, and then steps: transactions, surveys, traces, new watches
 * and allocations that fail. world.c has the properties. */
#include "allocation.h"
#include "changes.h"
#include "engine/browse.h"
#include "world.h"

enum { MAX_STEPS = 40, MAX_RULES = 1500, MAX_WATCHES = 6, SMALL_STORE = 1 << 14 };

enum step { CHANGE, BROWSE = 7, ROUTES, SURVEY, SETTLE, FOLLOW, WATCH, DAMAGE, CROWD, STARVE, STEP_KINDS };

static void run_records(struct world *world, vp_records records, unsigned manner)
{
    if (records.count) {
        const struct vp_change *end = (const struct vp_change *)(records.at + records.count);
        enum vp_status status = transact(world, (const struct vp_change *)records.at, end, manner);
        CHECK(status != VP_MALFORMED || world->wild);
    }
    free(records.at);
}

static void change(struct world *world, struct input *input, struct vocabulary vocabulary, unsigned count,
                   unsigned manner)
{
    vp_records records = {0};
    begin_checks();
    while (count--)
        read_change(input, vocabulary, &records);
    end_checks();
    run_records(world, records, manner);
}

static void add_routes(struct world *world, struct input *input, struct vocabulary vocabulary, unsigned manner)
{
    vp_records records = {0};
    begin_checks();
    read_routes(input, vocabulary, &records);
    end_checks();
    if (world->engine.network.rule_count > MAX_RULES)
        records.count = 0;
    run_records(world, records, manner);
}

/* A record with any bytes but in its lengths, which the bindings check. The engine refuses it or copes with it. */
static void damage(struct world *world, struct input *input, struct vocabulary vocabulary, unsigned manner)
{
    vp_records records = {0};
    begin_checks();
    read_change(input, vocabulary, &records);
    end_checks();
    struct vp_change *record = (struct vp_change *)records.at, sound = *record;
    for (unsigned count = 1 + below(input, 4); count--;) {
        unsigned at = below(input, records.count * sizeof *records.at);
        ((uint8_t *)record)[at] = next_byte(input);
    }
    record->term_count = sound.term_count;
    record->action_count = sound.action_count;
    bool wild = world->wild;
    world->wild = true;
    run_records(world, records, manner);
    world->wild = wild || manner & (COMMIT | QUIETLY);
}

static void add_watch(struct world *world, struct input *input)
{
    unsigned shape = next_byte(input);
    uint32_t exits[] = {vp_exit_id(0, 3), vp_exit_id(1, VP_PORT_ANY)};
    size_t exit_count = (shape & 3) == 3 ? 1 + (shape >> 7) : 0;
    struct vp_watch watch = {exit_count ? VP_MAY_EXIT : shape & 3, .settles = shape & 4, .on_rules = shape & 8};
    struct vp_cube match;
    read_match(input, &match);
    struct vp_watches *watches = &world->engine.watches;
    uint32_t count = watches->all.count;
    if (count < MAX_WATCHES && !vp_watches_add(watches, watch, &match, exits, exit_count))
        CHECK(watches->all.count == count);
}

/* The pages of a search list each rule that it finds once, and a copy is as large as was promised. */
static void browse(const struct vp_network *network, struct input *input, unsigned options)
{
    struct {
        struct vp_change head;
        struct vp_action action;
    } filter = {{0, VP_DELETE, VP_ALL_TABLES, .port = VP_PORT_ANY, .group = VP_GROUP_ANY}, {VP_A_OUTPUT, .arg = 1}};
    filter.head.port = options >> 2 == 1 ? 1 : VP_PORT_ANY;
    filter.head.group = options == 14 ? 0 : VP_GROUP_ANY;
    filter.head.action_count = options >> 2 == 2;
    struct vp_search search = {&filter.head, options == 15, .pattern_count = 1, .first_leaf = 1,
                               .leaf_count = UINT32_MAX};
    search.limit = 1 + (options & 3) + network->switches.at[0].rule_count / 4;
    read_match(input, &search.patterns[0].cube);
    struct vp_term named[VP_WORDS];
    search.patterns[0].named = named;
    search.patterns[0].named_count = vp_cube_to_terms(&search.patterns[0].cube, named);
    for (uint64_t listed = 0, found = 1; found; listed += found) {
        struct vp_page page = {0};
        bool whole = vp_search_rules(network, &search, &page);
        found = whole ? page.hits.count : 0;
        CHECK(!whole || (page.before == listed && (found || page.total == listed)));
        if (found)
            search.after = page.hits.at[found - 1].key;
        free(page.hits.at);
    }
    vp_records records = {0};
    vp_export_setup(network, 0, &records);
    free(records.at);
    size_t leaves = vp_copy_leaves(&network->trie, NULL), actions = vp_copy_strings(&network->actions, NULL);
    char *copy = malloc(leaves + actions);
    CHECK(!copy || (vp_copy_leaves(&network->trie, copy) == leaves &&
                    vp_copy_strings(&network->actions, copy + leaves) == actions));
    free(copy);
}

static void settle(struct world *world, bool for_fate)
{
    survey(world, vp_engine_unsettled_region(&world->engine), for_fate);
    world->engine.unsettled.count = world->engine.unsettled_count = 0;
    world->engine.all_unsettled = false;
}

/* Fills the store of sets but for a few nodes, so that it has to grow in the middle of the next step. */
static void crowd(struct vp_sets *sets, unsigned spare)
{
    uint64_t value = 0;
    begin_checks();
    while (sets->capacity <= SMALL_STORE && (sets->free || sets->used + 16 + spare < sets->capacity))
        vp_set_of_terms(sets, &(struct vp_term){VP_WORDS - 1, value++, 0xffff}, 1, VP_FULL);
    end_checks();
}

/* As after weeks of running: the counters that tell old cached results from new are about to wrap round. */
static void age(struct world *world)
{
    if (world->sets.stamp < UINT32_MAX / 2)
        world->sets.stamp = UINT32_MAX - 3;
    if (world->engine.network.trie.epoch < UINT32_MAX / 2)
        world->engine.network.trie.epoch = UINT32_MAX - 3;
}

static void take_step(struct world *world, struct input *input, struct vocabulary vocabulary)
{
    unsigned byte = next_byte(input), step = byte % STEP_KINDS, options = byte / STEP_KINDS;
    unsigned manner = options ^ (COMMIT | JUDGED);
    if (vocabulary.dialect != ANYTHING) { /* more changes, all judged and most kept */
        manner |= JUDGED | (options & QUIETLY ? 0 : COMMIT);
        if (step == DAMAGE || step == BROWSE || step == FOLLOW ||
            (step == ROUTES && vocabulary.dialect != ONLY_OUTPUTS))
            step = CHANGE;
    }
    struct vp_cube match;
    switch (step) {
    case ROUTES:
        add_routes(world, input, vocabulary, manner);
        break;
    case SURVEY:
        read_match(input, &match);
        survey(world, vp_set_of_cube(&world->sets, &match), !(options & 1));
        break;
    case SETTLE:
        settle(world, !(options & 1));
        break;
    case FOLLOW:
        read_match(input, &match);
        follow_packet(&world->engine, (struct vp_start){0, 1 + options % 8}, &match, options & 8);
        break;
    case BROWSE:
        browse(&world->engine.network, input, options);
        break;
    case WATCH:
        add_watch(world, input);
        break;
    case DAMAGE:
        damage(world, input, vocabulary, manner);
        break;
    case CROWD:
        if (options > 12)
            age(world);
        else
            crowd(&world->sets, next_byte(input) * (1 + options));
        break;
    case STARVE:
        byte = next_byte(input);
        if (!sweeping())
            fail_allocation(1 + byte + 256 * (options & 1), options & 2);
        break;
    default:
        change(world, input, vocabulary, step < 5 ? 1 : step - 3, manner);
    }
}

#ifndef BARE
#define BARE false
#endif

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size)
{
    static const enum vp_wanted fates[] = {VP_WANT_LOOPS, VP_WANT_BLACK_HOLES, VP_WANT_EXITS, VP_WANT_LOOPS};
    struct input input = {data, data + size};
    unsigned shape = next_byte(&input);
    struct world world;
    if (world_init(&world, (struct plan){1 + (shape & 3), 1 + (shape >> 2 & 1), fates[shape >> 3 & 3], shape & 32})) {
        for (unsigned steps = 0; more(&input) && steps < MAX_STEPS && next_step(); steps++) {
            take_step(&world, &input, (struct vocabulary){1 + (shape & 3), shape >> 6, BARE});
            vp_sets_collect(&world.sets);
        }
        /* Whatever has failed, the next change works. */
        begin_checks();
        struct vp_change rule = {.command = VP_ADD, .priority = 9};
        CHECK(transact(&world, &rule, &rule + 1, COMMIT) == VP_OK && world.engine.network.rule_count);
        end_checks();
    }
    world_free(&world);
    if (!sweeping())
        fail_allocation(0, false);
    return 0;
}
