/* The walks of fates.h. */
#include "fates.h"

#include "engine/export.h"
#include "fuzz.h"
#include "walk/header.h"

/* Far below the walk's own limits, to keep every input quick. */
enum { STEPS = 4000, STEPS_FOR_ONE_PACKET = 40000, HOPS = 8 };

static vp_set with_bits(struct vp_sets *sets, unsigned at, unsigned width, uint64_t value)
{
    struct vp_cube cube = {{0}, {0}};
    vp_cube_set(&cube, at, width, value, UINT64_MAX);
    return vp_set_of_cube(sets, &cube);
}

static vp_set implies(struct vp_sets *sets, vp_set condition, vp_set result)
{
    return vp_set_minus(sets, VP_FULL, vp_set_minus(sets, condition, result));
}

vp_set valid_headers(struct vp_sets *sets)
{
    vp_set valid = implies(sets, with_bits(sets, VP_AT_NW_FRAG, 2, 2), VP_EMPTY), zeros = VP_FULL;
    for (unsigned tag = VP_TAGS; tag--;) {
        zeros = vp_set_and(sets, zeros, with_bits(sets, vp_tag_at(tag), 16, 0));
        valid = vp_set_and(sets, valid, implies(sets, with_bits(sets, vp_tag_at(tag) + VP_TAG_PRESENT, 1, 0), zeros));
    }
    return valid;
}

static struct vp_walk *open_walk(struct vp_engine *engine, vp_set region, uint32_t steps)
{
    static struct vp_walk walk; /* not on the stack, where a longjmp would leave it indeterminate */
    vp_walk_init(&walk, &engine->network, engine->sets, region);
    walk.steps = VP_MAX_STEPS - steps;
    return &walk;
}

/* A walk that returns must have noticed any failure of its sets. */
static bool close_walk(struct vp_walk *walk, bool returned)
{
    CHECK(!vp_sets_recover(walk->sets) || !returned);
    vp_walk_free(walk);
    return returned;
}

/* Where a pipeline is cut short, which packets that hits depends on the order of the queue. */
static bool is_cut_short(const struct vp_walk *walk)
{
    for (uint32_t id = 1; id <= walk->copies.strings.count; id++)
        if (vp_copy(walk, id)->cause == VP_CAUSE_TOO_MANY || vp_copy(walk, id)->cause == VP_CAUSE_TOO_LONG)
            return true;
    return false;
}

static void collect(struct vp_walk *walk, struct fates *fates)
{
    fates->count = 0;
    fates->anywhere = VP_EMPTY;
    for (uint32_t i = 0, last = 0; i < walk->classes.count; i++) {
        struct vp_class class = walk->classes.at[i];
        CHECK(class.packets != VP_EMPTY);
        fates->anywhere = vp_set_or(walk->sets, fates->anywhere, class.packets);
        if (!class.start)
            continue;
        if (class.start != last) {
            if (fates->count == MAX_STARTS)
                vp_walk_fail(walk);
            fates->from[fates->count].switch_id = vp_place(walk, last = class.start)->switch_id;
            fates->from[fates->count].port = vp_place(walk, last)->port;
            fates->from[fates->count++].packets = VP_EMPTY;
        }
        vp_set *packets = &fates->from[fates->count - 1].packets;
        *packets = vp_set_or(walk->sets, *packets, class.packets);
    }
    if (walk->sets->failed || is_cut_short(walk))
        vp_walk_fail(walk);
}

static void start(struct vp_walk *walk, bool for_loops, const struct vp_start *starts, size_t count)
{
    for (size_t i = 0; i < count; i++) {
        if (for_loops)
            vp_walk_start_on_cycle(walk, starts[i].switch_id, starts[i].number);
        else
            vp_walk_start_at_switch(walk, starts[i].switch_id);
    }
    if (!count)
        (for_loops ? vp_walk_start_for_loops : vp_walk_start_at_edges)(walk);
}

bool find_fates(struct vp_engine *engine, vp_set region, enum vp_wanted wanted, const struct vp_start *starts,
                size_t start_count, struct fates *fates)
{
    struct vp_walk *volatile walk = open_walk(engine, region, STEPS);
    if (setjmp(walk->escape))
        return close_walk(walk, false);
    start(walk, wanted == VP_WANT_LOOPS, starts, start_count);
    vp_walk_explore(walk);
    vp_walk_classify(walk, wanted);
    CHECK(!walk->sets->failed);
    collect(walk, fates);
    CHECK(wanted != VP_WANT_ALL || !walk->starts.count || fates->anywhere == region);
    return close_walk(walk, true);
}

vp_set gained(struct vp_sets *sets, const struct fates *before, const struct fates *after)
{
    vp_set all = VP_EMPTY;
    for (uint32_t i = 0; i < after->count; i++) {
        vp_set packets = after->from[i].packets;
        for (uint32_t j = 0; j < before->count; j++)
            if (before->from[j].switch_id == after->from[i].switch_id && before->from[j].port == after->from[i].port)
                packets = vp_set_minus(sets, packets, before->from[j].packets);
        all = vp_set_or(sets, all, packets);
    }
    return all;
}

static void describe_copy(struct vp_walk *walk, uint32_t id, const struct vp_cube *packet)
{
    vp_records records = {0};
    for (uint32_t at = vp_copy(walk, id)->history; at;) {
        const struct vp_history *entry = vp_string_bytes(&walk->histories, at);
        at = vp_export_rule(walk->network, entry->leaf, entry->index, &records) ? entry->previous : 0;
    }
    free(records.at);
    struct vp_header header = *vp_header(walk, vp_copy(walk, id)->header);
    struct vp_cube now;
    vp_serialise(walk, &header);
    vp_header_given(walk, &header, packet, &now);
    vp_walk_shows(walk, id, packet->value);
}

static void explain(struct vp_walk *walk, uint32_t node, const struct vp_cube *packet)
{
    uint32_t first = 0;
    walk->explaining = true;
    vp_run_pipeline(walk, node, walk->region, &first);
    walk->explaining = false;
    vp_walk_link_branches(walk, first);
    CHECK(first); /* a switch does something with every packet */
    for (; first; first = walk->branches.at[first - 1].next)
        for (uint32_t id = walk->branches.at[first - 1].copies; id; id = vp_copy(walk, id)->previous)
            describe_copy(walk, id, packet);
}

static void follow(struct vp_walk *walk, struct vp_start start, const struct vp_cube *packet, bool lazy)
{
    vp_walk_start_at(walk, start.switch_id, start.number, false, lazy ? NULL : packet);
    if (!lazy)
        vp_walk_explore(walk);
    for (uint32_t node = 1; node <= walk->places.strings.count && node <= HOPS; node++) {
        if (lazy)
            vp_walk_expand(walk, node);
        CHECK(!walk->sets->failed);
        explain(walk, node, packet);
    }
}

void follow_packet(struct vp_engine *engine, struct vp_start start, const struct vp_cube *packet, bool lazy)
{
    struct vp_cube one = *packet;
    for (unsigned word = 0; word < VP_WORDS; word++)
        one.mask[word] = word < VP_TUNNEL_WORD ? one.mask[word] | engine->network.trie.matched[word] : 0;
    vp_set region = lazy ? vp_set_of_cube(engine->sets, &one) : VP_FULL;
    if (vp_sets_recover(engine->sets))
        return;
    struct vp_walk *volatile walk = open_walk(engine, region, STEPS_FOR_ONE_PACKET);
    if (setjmp(walk->escape)) {
        close_walk(walk, false);
        return;
    }
    follow(walk, start, &one, lazy);
    close_walk(walk, true);
}
