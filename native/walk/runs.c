/* The queue of runs: splitting them on a condition, and merging those in the same state. */
#include "walk/runs.h"

/* Merging works best if a table is looked up only after all that can lead to it: so plain actions go first, then
 * calls before their callers, then low tables before high ones. */
static uint64_t urgency(const struct vp_walk *walk, uint32_t id)
{
    const struct vp_state *state = vp_string_bytes(&walk->states, id);
    return (uint64_t)(state->step == VP_STEP_ACTIONS) << 32 | (uint64_t)state->frame_count << 16 |
           (uint64_t)(255 - state->depth) << 8 | (255u - state->table);
}

static void heap_push(struct vp_walk *walk, uint32_t id)
{
    VP_WALK_APPEND(walk, walk->heap, id);
    uint32_t *heap = walk->heap.at, at = walk->heap.count - 1;
    for (; at && urgency(walk, heap[(at - 1) / 2]) < urgency(walk, id); at = (at - 1) / 2)
        heap[at] = heap[(at - 1) / 2];
    heap[at] = id;
}

static uint32_t heap_pop(struct vp_walk *walk)
{
    uint32_t *heap = walk->heap.at, top = heap[0], count = --walk->heap.count, last = heap[count], at = 0;
    for (uint32_t child; (child = 2 * at + 1) < count; at = child) {
        child += child + 1 < count && urgency(walk, heap[child + 1]) > urgency(walk, heap[child]);
        if (urgency(walk, heap[child]) <= urgency(walk, last))
            break;
        heap[at] = heap[child];
    }
    heap[at] = last;
    return top;
}

/* `unfinished`: the packets may have been taken from the queue in this very state, and are being put back. */
static void enqueue(const struct vp_run *run, bool unfinished)
{
    struct vp_walk *walk = run->walk;
    if (run->packets == VP_EMPTY)
        return;
    struct vp_state state = run->state;
    state.header = vp_header_id(walk, &run->header);
    state.history = walk->by_rule ? state.history : 0;
    if (state.actions.first == state.actions.end)
        state.actions = (struct vp_actions){NULL, NULL};
    uint32_t id = vp_walk_intern(walk, &walk->states, &state, sizeof state);
    struct vp_state_note *note = vp_string_note(&walk->states, id);
    if (note->pipeline != walk->pipelines)
        *note =
            (struct vp_state_note){.pipeline = walk->pipelines, .fewest = UINT32_MAX, .history = run->state.history};
    if (state.passes && run->origin && !(unfinished && id == run->origin)) {
        const struct vp_state *origin = vp_string_bytes(&walk->states, run->origin);
        if (origin->passes == state.passes && origin->doubt == state.doubt && origin->copies == state.copies)
            VP_WALK_APPEND(walk, walk->transitions, (struct vp_transition){run->origin, id, run->packets});
    }
    vp_set fresh = unfinished ? run->packets : vp_set_minus(walk->sets, run->packets, note->seen);
    note->fewest = run->fewest < note->fewest ? run->fewest : note->fewest;
    note->most = run->most > note->most ? run->most : note->most;
    if (fresh == VP_EMPTY)
        return;
    if (note->waiting == VP_EMPTY)
        heap_push(walk, id);
    note->seen = vp_set_or(walk->sets, note->seen, fresh);
    note->waiting = vp_set_or(walk->sets, note->waiting, fresh);
}

void vp_queue_run(const struct vp_run *run)
{
    enqueue(run, false);
}

static struct vp_state_note *note_of(const struct vp_walk *walk, uint32_t id)
{
    return vp_string_note(&walk->states, id);
}

static void load(struct vp_run *run, uint32_t id)
{
    struct vp_state_note *note = note_of(run->walk, id);
    run->origin = id;
    run->state = *(const struct vp_state *)vp_string_bytes(&run->walk->states, id);
    run->state.history = note->history;
    run->header = *vp_header(run->walk, run->state.header);
    run->packets = note->waiting;
    run->fewest = note->fewest;
    run->most = note->most;
    note->waiting = VP_EMPTY;
}

bool vp_next_run(struct vp_run *run)
{
    struct vp_walk *walk = run->walk;
    if (walk->sets->failed)
        vp_walk_fail(walk);
    if (!walk->heap.count)
        return false;
    load(run, heap_pop(walk));
    return true;
}

/* The greatest fixed point: strikes out each transition's packets that can't go on from where it leads. Afterwards
 * a state's `waiting` holds the packets that can go on from it for ever. */
void vp_find_endless_runs(struct vp_walk *walk)
{
    struct vp_transition *all = walk->transitions.at;
    for (bool changed = true; changed && !walk->sets->failed;) {
        uint32_t count = walk->transitions.count;
        for (uint32_t i = 0; i < count; i++) {
            vp_set *leaving = &note_of(walk, all[i].from)->waiting;
            *leaving = vp_set_or(walk->sets, *leaving, all[i].packets);
        }
        changed = false;
        for (uint32_t i = 0; i < count; i++) {
            vp_set packets = vp_set_and(walk->sets, all[i].packets, note_of(walk, all[i].to)->waiting);
            changed |= packets != all[i].packets;
            all[i].packets = packets;
        }
        if (!changed)
            return;
        walk->transitions.count = 0;
        for (uint32_t i = 0; i < count; i++) {
            note_of(walk, all[i].from)->waiting = VP_EMPTY;
            if (all[i].packets != VP_EMPTY)
                all[walk->transitions.count++] = all[i];
        }
    }
}

bool vp_next_endless_run(struct vp_run *run)
{
    struct vp_walk *walk = run->walk;
    while (walk->transitions.count &&
           note_of(walk, walk->transitions.at[walk->transitions.count - 1].from)->waiting == VP_EMPTY)
        walk->transitions.count--;
    if (!walk->transitions.count)
        return false;
    load(run, walk->transitions.at[walk->transitions.count - 1].from);
    /* One run speaks for its packets in all the states that are as certain as it is. */
    for (uint32_t i = 0; i < walk->transitions.count; i++) {
        uint32_t id = walk->transitions.at[i].from;
        const struct vp_state *state = vp_string_bytes(&walk->states, id);
        if (!state->doubt == !run->state.doubt)
            note_of(walk, id)->waiting = vp_set_minus(walk->sets, note_of(walk, id)->waiting, run->packets);
    }
    return true;
}

/* A copy of the run that starts its action again. */
static struct vp_run again(const struct vp_run *run, vp_set packets)
{
    struct vp_run other = *run;
    other.state.actions.first = run->action;
    other.packets = packets;
    return other;
}

bool vp_when(struct vp_run *run, vp_set condition)
{
    struct vp_sets *sets = run->walk->sets;
    vp_set inside = vp_set_and(sets, run->packets, condition);
    if (inside == VP_EMPTY || inside == run->packets)
        return inside != VP_EMPTY;
    if (vp_set_surely(sets, inside) != inside) {
        vp_give_up(run, VP_CAUSE_UNKNOWN_BITS);
        return false;
    }
    struct vp_run other = again(run, vp_set_minus(sets, run->packets, inside));
    enqueue(&other, true);
    run->packets = inside;
    return true;
}

static vp_set matching_cube(struct vp_run *run, const struct vp_cube *cube)
{
    struct vp_term terms[VP_WORDS];
    return vp_matching(run->walk, &run->header, terms, vp_cube_to_terms(cube, terms));
}

bool vp_when_equal(struct vp_run *run, unsigned at, unsigned width, uint64_t value)
{
    struct vp_cube cube = {{0}, {0}};
    vp_cube_set(&cube, at, width, value, UINT64_MAX);
    return value <= vp_ones(width) && vp_when(run, matching_cube(run, &cube));
}

bool vp_when_has(struct vp_run *run, enum vp_prerequisite prerequisite)
{
    if (prerequisite == VP_NEEDS_NONE)
        return true;
    if (prerequisite == VP_NEEDS_VLAN)
        return vp_decide_bit(run, VP_AT_VLAN_TCI + VP_TAG_PRESENT);
    struct vp_cube cubes[2];
    vp_set condition = VP_EMPTY;
    for (size_t i = vp_prerequisite_cubes(prerequisite, cubes); i--;)
        condition = vp_set_or(run->walk->sets, condition, matching_cube(run, &cubes[i]));
    return vp_when(run, condition);
}

bool vp_decide_bit(struct vp_run *run, unsigned at)
{
    vp_symbol bit = vp_read_bit(run->walk, &run->header, at);
    if (bit == VP_ZERO || bit == VP_ONE)
        return bit == VP_ONE;
    if (bit == VP_UNKNOWN) {
        vp_doubt(run, VP_CAUSE_UNKNOWN_BITS);
        struct vp_run other = again(run, run->packets);
        vp_write_constant(run->walk, &other.header, at, 1, 0);
        vp_queue_run(&other);
    }
    bool one = bit == VP_UNKNOWN || vp_when_equal(run, at, 1, 1);
    vp_write_constant(run->walk, &run->header, at, 1, one);
    return one;
}
