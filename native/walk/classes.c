/* Finds the packets that may meet a fate, and cuts them into equivalence classes. */
#include "walk/walk.h"

#define FOR_BRANCHES(branch, walk, node)                                             \
    for (const struct vp_branch *branch = branch_at(walk, (node)->branches); branch; \
         branch = branch_at(walk, branch->next))
#define FOR_COPIES(id, walk, branch) for (uint32_t id = (branch)->copies; id; id = vp_copy(walk, id)->previous)

static const struct vp_branch *branch_at(const struct vp_walk *walk, uint32_t index)
{
    return index ? &walk->branches.at[index - 1] : NULL;
}

static unsigned ends_wanted(enum vp_wanted wanted)
{
    static const unsigned ends[] = {
        [VP_WANT_BLACK_HOLES] = 1 << VP_END_LOST,
        [VP_WANT_EXITS] = 1 << VP_END_EXIT,
        [VP_WANT_DROPS] = 1 << VP_END_DROP | 1 << VP_END_DROP_RULE,
        [VP_WANT_CONTROLLER] = 1 << VP_END_CONTROLLER,
        [VP_WANT_UNKNOWN] = 0,
    };
    return wanted == VP_WANT_LOOPS ? 0 : ends[wanted] | 1 << VP_END_UNKNOWN;
}

/* The packets of a branch for which it may be that no copy ends well. */
static vp_set hopeless_in(struct vp_walk *walk, const struct vp_branch *branch)
{
    vp_set packets = branch->packets;
    FOR_COPIES(id, walk, branch) {
        const struct vp_copy *copy = vp_copy(walk, id);
        if (copy->optional)
            continue;
        if (copy->end == VP_END_LINK)
            packets = vp_set_and(walk->sets, packets, vp_node(walk, vp_next_node(walk, id))->hopeless);
        else if (copy->end <= VP_END_DROP_RULE)
            return VP_EMPTY;
    }
    return packets;
}

/* The packets of a branch with a copy that has one of `ends`, here or (by `result`) further on. */
static vp_set meeting_in(struct vp_walk *walk, const struct vp_branch *branch, unsigned ends, bool further)
{
    vp_set packets = VP_EMPTY;
    FOR_COPIES(id, walk, branch) {
        if (ends >> vp_copy(walk, id)->end & 1)
            return branch->packets;
        if (further && vp_next_node(walk, id))
            packets = vp_set_or(walk->sets, packets, vp_node(walk, vp_next_node(walk, id))->result);
    }
    return vp_set_and(walk->sets, packets, branch->packets);
}

/* Iterates `hopeless` or `result` to a fixed point. Starting from all packets gives the greatest one, in which
 * packets that circle for ever stay; starting from none gives the least. */
static void solve(struct vp_walk *walk, enum vp_wanted wanted, bool hopeless)
{
    uint32_t count = walk->places.strings.count;
    for (uint32_t id = 1; id <= count; id++) {
        struct vp_node *node = vp_node(walk, id);
        *(hopeless ? &node->hopeless : &node->result) = hopeless || wanted == VP_WANT_LOOPS ? node->reach : VP_EMPTY;
    }
    for (bool changed = true; changed && !walk->sets->failed;) {
        changed = false;
        for (uint32_t id = count; id; id--) {
            struct vp_node *node = vp_node(walk, id);
            vp_set *value = hopeless ? &node->hopeless : &node->result, packets = VP_EMPTY;
            FOR_BRANCHES(branch, walk, node) {
                vp_set part = hopeless ? VP_FULL : meeting_in(walk, branch, ends_wanted(wanted), true);
                if (wanted == VP_WANT_BLACK_HOLES && part != VP_EMPTY)
                    part = vp_set_and(walk->sets, part, hopeless_in(walk, branch));
                packets = vp_set_or(walk->sets, packets, part);
            }
            changed |= packets != *value;
            *value = packets;
        }
    }
}

static bool ends_badly(const struct vp_copy *copy)
{
    return copy->end == VP_END_LOOP || copy->end == VP_END_UNKNOWN;
}

bool vp_walk_shows(const struct vp_walk *walk, uint32_t copy, const uint64_t packet[VP_WORDS])
{
    uint32_t next = vp_next_node(walk, copy);
    return !walk->for_loops ||
           (next ? vp_set_contains(walk->sets, vp_node(walk, next)->result, packet) : ends_badly(vp_copy(walk, copy)));
}

/* The search of first_class. */
struct narrowing {
    vp_set packets;
    struct vp_cube example;
};

/* Keeps the packets that are on the example's side of `set`, and says which that is. */
static bool side_with(struct vp_walk *walk, struct narrowing *class, const struct vp_node *node, vp_set set)
{
    if (set == node->reach)
        return true;
    bool inside = vp_set_contains(walk->sets, set, class->example.value);
    class->packets = (inside ? vp_set_and : vp_set_minus)(walk->sets, class->packets, set);
    return inside;
}

static void visit(struct vp_walk *walk, uint32_t node)
{
    if (node && vp_node(walk, node)->stamp != walk->stamp) {
        vp_node(walk, node)->stamp = walk->stamp;
        VP_WALK_APPEND(walk, walk->queue, node);
    }
}

/* Narrows `packets` to those that take the same branches as the first of them, from each of `starts`. For loops,
 * they need agree only in the copies that the graph shows. */
static vp_set first_class(struct vp_walk *walk, vp_set packets, const uint32_t *starts, uint32_t count)
{
    struct narrowing class = {.packets = packets};
    vp_set_pick(walk->sets, packets, &class.example);
    walk->queue.count = 0;
    walk->stamp++;
    for (uint32_t i = 0; i < count; i++)
        visit(walk, starts[i]);
    for (uint32_t at = 0; at < walk->queue.count; at++) {
        const struct vp_node *node = vp_node(walk, walk->queue.at[at]);
        FOR_BRANCHES(branch, walk, node) {
            if (!walk->for_loops && !side_with(walk, &class, node, branch->packets))
                continue;
            FOR_COPIES(id, walk, branch) {
                uint32_t next = vp_next_node(walk, id);
                vp_set shown = next ? vp_node(walk, next)->result : ends_badly(vp_copy(walk, id)) ? VP_FULL : VP_EMPTY;
                if (!walk->for_loops || side_with(walk, &class, node, vp_set_and(walk->sets, branch->packets, shown)))
                    visit(walk, next);
            }
        }
    }
    return class.packets;
}

static void cut(struct vp_walk *walk, vp_set packets, const uint32_t *starts, uint32_t count, uint32_t label)
{
    while (packets != VP_EMPTY && !walk->sets->failed) {
        vp_set class = first_class(walk, packets, starts, count);
        if (walk->classes.count >= VP_MAX_STATES)
            vp_walk_fail(walk);
        VP_WALK_APPEND(walk, walk->classes, (struct vp_class){class, label});
        packets = vp_set_minus(walk->sets, packets, class);
    }
}

/* Every link's end is a start, so a loop inside a switch, or an unknown fate, needs to show only where it is. */
static vp_set looping_from(struct vp_walk *walk, uint32_t start)
{
    const struct vp_node *node = vp_node(walk, start);
    bool crossed = vp_place(walk, start)->crossed;
    vp_set packets = crossed ? node->result : VP_EMPTY;
    FOR_BRANCHES(branch, walk, node)
        packets = vp_set_or(walk->sets, packets,
                            meeting_in(walk, branch, 1 << VP_END_LOOP | (unsigned)crossed << VP_END_UNKNOWN, false));
    return packets;
}

void vp_walk_classify(struct vp_walk *walk, enum vp_wanted wanted)
{
    walk->classes.count = 0;
    walk->for_loops = wanted == VP_WANT_LOOPS;
    if (wanted == VP_WANT_ALL) {
        cut(walk, walk->starts.count ? walk->region : VP_EMPTY, walk->starts.at, walk->starts.count, 0);
    } else {
        if (wanted == VP_WANT_BLACK_HOLES)
            solve(walk, wanted, true);
        solve(walk, wanted, false);
        for (uint32_t i = 0; i < walk->starts.count; i++) {
            uint32_t start = walk->starts.at[i];
            cut(walk, wanted == VP_WANT_LOOPS ? looping_from(walk, start) : vp_node(walk, start)->result, &start, 1,
                start);
        }
    }
    if (walk->sets->failed)
        vp_walk_fail(walk);
}
