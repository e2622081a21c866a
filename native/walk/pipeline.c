/* The interpreter's control flow: lookups, calls, groups and the end of a pipeline. See pipeline.h. */
#include "walk/lookup.h"
#include "walk/runs.h"

/* Open vSwitch's limits. Only a jump backward, or into a bucket, adds to the depth. */
enum { MAX_DEPTH = 64, MAX_LOOKUPS = 64 * 64, LAST_TABLE = 253 };
/* Connection states and translated addresses can multiply the runs of one pipeline without end. Past this many, a run
 * that is uncertain anyway gets an unknown fate. Runs that are certain always go on. */
enum { MAX_DOUBTFUL_STATES = 1 << 12 };

struct frame {
    struct vp_actions actions;
    uint32_t previous, header, action_set, stack;
    uint32_t kind;
    uint16_t table, depth;
};

void vp_push_frame(struct vp_run *run, enum vp_frame_kind kind)
{
    struct vp_state *state = &run->state;
    struct frame frame = {.previous = state->frames, .kind = kind, .table = state->table, .depth = state->depth};
    if (state->actions.first != state->actions.end)
        frame.actions = state->actions;
    else if (kind == VP_FRAME_RETURN)
        return;
    if (kind == VP_FRAME_BUCKETS || kind == VP_FRAME_CLONE || kind == VP_FRAME_FORK)
        frame.header = vp_header_id(run->walk, &run->header);
    if (kind == VP_FRAME_CLONE || kind == VP_FRAME_FORK) {
        frame.action_set = state->action_set;
        frame.stack = state->stack;
    }
    state->frames = vp_walk_intern(run->walk, &run->walk->frames, &frame, sizeof frame);
    state->frame_count++;
    state->actions = (struct vp_actions){NULL, NULL};
}

static bool only_rewrites(struct vp_actions actions)
{
    for (const struct vp_action *action = actions.first; action != actions.end; action = vp_action_next(action))
        if (action->code != VP_A_SET_FIELD && action->code != VP_A_MOVE && action->code != VP_A_STACK_POP)
            return false;
    return true;
}

/* If nothing can send a copy between here and the end of the innermost branch, goes to that end. */
static bool skip_idle_rest(struct vp_run *run, enum vp_frame_kind kind)
{
    struct vp_state *state = &run->state;
    if (state->action_set || !only_rewrites(state->actions))
        return false;
    for (uint32_t id = state->frames, count = state->frame_count; id; count--) {
        const struct frame *frame = vp_string_bytes(&run->walk->frames, id);
        if (frame->kind == VP_FRAME_SET) {
            const struct frame *outer = frame->previous ? vp_string_bytes(&run->walk->frames, frame->previous) : NULL;
            if (kind == VP_FRAME_FORK && outer && outer->kind != VP_FRAME_FORK)
                return false; /* an exit would get past a clone's frame */
            state->frames = id;
            state->frame_count = count;
            state->actions = (struct vp_actions){NULL, NULL};
            return true;
        }
        if (frame->kind != VP_FRAME_RETURN || !only_rewrites(frame->actions))
            return false;
        id = frame->previous;
    }
    return false;
}

/* A saved header keeps runs apart for as long as its frame lasts. So a branch with nothing to come back to is a tail
 * call: otherwise each ct action on a path would multiply the runs by the number of connection states. */
void vp_branch_off(struct vp_run *run, enum vp_frame_kind kind)
{
    struct vp_state *state = &run->state;
    if (!skip_idle_rest(run, kind)) {
        vp_push_frame(run, kind);
        vp_push_frame(run, VP_FRAME_SET);
    } else if (kind == VP_FRAME_FORK || state->doubt) {
        /* A switch counts depth afresh when it recirculates. A cycle then repeats a state, unless it sends copies, and
         * is found in one round. Uncertain runs are many, so their clones are treated the same. */
        state->depth = (uint8_t)((const struct frame *)vp_string_bytes(&run->walk->frames, state->frames))->depth;
        state->passes += !state->passes || state->kept != state->copies;
    }
}

bool vp_in_bucket(const struct vp_run *run)
{
    for (uint32_t id = run->state.frames; id;) {
        const struct frame *frame = vp_string_bytes(&run->walk->frames, id);
        if (frame->kind == VP_FRAME_BUCKETS)
            return true;
        id = frame->previous;
    }
    return false;
}

static bool may_go_deeper(struct vp_run *run)
{
    if (run->state.depth >= MAX_DEPTH || run->state.passes >= MAX_DEPTH)
        vp_abort(run, VP_END_LOOP, VP_CAUSE_TOO_DEEP);
    else if (run->fewest >= MAX_LOOKUPS)
        vp_abort(run, VP_END_LOST, VP_CAUSE_TOO_LONG);
    else if (run->most >= MAX_LOOKUPS)
        vp_give_up(run, VP_CAUSE_TOO_LONG);
    return !(run->state.flags & VP_ENDED);
}

static void jump(struct vp_run *run, enum vp_step step, unsigned table, uint32_t port)
{
    if (!may_go_deeper(run))
        return;
    vp_push_frame(run, VP_FRAME_RETURN);
    run->state.depth += table <= run->state.table;
    run->state.table = (uint8_t)table;
    run->state.step = step;
    run->state.lookup_port = port;
    run->fewest++;
    run->most++;
}

/* Runs the first of `buckets`, and the rest after it. */
static void enter_bucket(struct vp_run *run, struct vp_actions buckets)
{
    run->state.actions = (struct vp_actions){vp_action_next(buckets.first), buckets.end};
    vp_push_frame(run, VP_FRAME_BUCKETS);
    run->state.depth++;
    run->state.actions = vp_actions_to_run(run->walk, vp_write_actions(run->walk, 0, vp_action_body(buckets.first)));
}

static void run_group(struct vp_run *run)
{
    const struct vp_network *network = run->walk->network;
    const struct vp_group *group = vp_find_group(run->device, run->action->arg);
    if (!group)
        vp_give_up(run, VP_CAUSE_NO_GROUP);
    if (!group || !may_go_deeper(run))
        return;
    vp_push_frame(run, VP_FRAME_RETURN);
    struct vp_actions buckets = vp_actions_of(network, group->buckets);
    const struct vp_action *chosen = NULL;
    run->walk->recirculates |= group->type == VP_GROUP_SELECT;
    if (group->type == VP_GROUP_SELECT && !run->state.kept) /* a switch recirculates once, to get a hash */
        run->state.kept = run->state.copies;
    if (group->type == VP_GROUP_TYPE_ALL || group->type == VP_GROUP_INDIRECT) {
        if (buckets.first != buckets.end)
            enter_bucket(run, buckets);
        return;
    }
    for (const struct vp_action *bucket = buckets.first; bucket < buckets.end; bucket = vp_action_next(bucket)) {
        if (!vp_bucket_live(network, run->device, group, bucket))
            continue;
        if (chosen) {
            struct vp_run other = *run;
            enter_bucket(&other, (struct vp_actions){chosen, vp_action_next(chosen)});
            vp_queue_run(&other);
        }
        chosen = bucket;
        if (group->type == VP_GROUP_FAST_FAILOVER)
            break;
    }
    if (chosen)
        enter_bucket(run, (struct vp_actions){chosen, vp_action_next(chosen)});
    else
        run->state.silence = VP_CAUSE_NO_BUCKET;
}

static void set_action_set(struct vp_run *run, uint32_t id)
{
    run->state.action_set = id;
    vp_write_constant(run->walk, &run->header, VP_AT_ACTSET_OUTPUT, 32, vp_action_set_output(run->walk, id));
}

static void run_action(struct vp_run *run)
{
    struct vp_state *state = &run->state;
    const struct vp_action *action = run->action = state->actions.first;
    state->actions.first = vp_action_next(action);
    run->walk->recirculates |=
        action->code == VP_A_CT || action->code == VP_A_POP_MPLS || (action->code == VP_A_CONTROLLER && action->flags);
    switch (action->code) {
    case VP_A_OUTPUT:
    case VP_A_OUTPUT_FIELD:
    case VP_A_ENQUEUE:
    case VP_A_CONTROLLER:
    case VP_A_LEARN_OUTPUT:
        if (action->code == VP_A_OUTPUT && action->arg == VP_PORT_TABLE)
            jump(run, VP_STEP_GOTO, 0, VP_PORT_IN_PORT);
        else
            vp_run_output(run);
        break;
    case VP_A_GROUP:
        run_group(run);
        break;
    case VP_A_GOTO_TABLE:
        jump(run, VP_STEP_GOTO, action->arg, VP_PORT_IN_PORT);
        break;
    case VP_A_RESUBMIT:
        jump(run, VP_STEP_RESUBMIT, action->value[0] == VP_ALL_TABLES ? state->table : (unsigned)action->value[0],
             action->arg);
        break;
    case VP_A_CLONE:
        vp_branch_off(run, VP_FRAME_CLONE);
        state->actions = vp_action_body(action);
        break;
    case VP_A_EXIT:
        state->flags |= VP_EXITED;
        break;
    case VP_A_CLEAR_ACTIONS:
        set_action_set(run, 0);
        break;
    case VP_A_WRITE_ACTIONS:
        set_action_set(run, vp_write_actions(run->walk, state->action_set, vp_action_body(action)));
        break;
    case VP_A_CT:
        vp_run_conntrack(run);
        break;
    case VP_A_CT_CLEAR:
        vp_clear_connection(run);
        break;
    case VP_A_SET_QUEUE:
    case VP_A_POP_QUEUE:
    case VP_A_METER:
    case VP_A_NOTE:
    case VP_A_NAT:   /* part of its ct */
    case VP_A_LEARN: /* the lookups in its table allow for it */
    case VP_A_LEARN_MATCH:
        break;
    default:
        vp_run_rewrite(run);
    }
}

static void return_to_caller(struct vp_run *run)
{
    struct vp_state *state = &run->state;
    const struct frame *frame = vp_string_bytes(&run->walk->frames, state->frames);
    state->frames = frame->previous;
    state->frame_count--;
    state->actions = frame->actions;
    state->table = (uint8_t)frame->table;
    state->depth = (uint8_t)frame->depth;
    if (frame->header)
        run->header = *vp_header(run->walk, frame->header);
    if (frame->kind == VP_FRAME_BUCKETS || frame->kind == VP_FRAME_FORK)
        state->flags &= (uint8_t)~VP_EXITED;
    switch (frame->kind) {
    case VP_FRAME_SET:
        state->actions = vp_actions_to_run(run->walk, state->action_set);
        state->action_set = 0;
        break;
    case VP_FRAME_BUCKETS:
        if (frame->actions.first != frame->actions.end)
            enter_bucket(run, frame->actions);
        break;
    case VP_FRAME_CLONE:
    case VP_FRAME_FORK:
        state->action_set = frame->action_set;
        state->stack = frame->stack;
        break;
    case VP_FRAME_LOOKUP:
        /* A switch starts its counts again when it recirculates. Here each pass adds to the depth, so that a
         * pipeline that recirculates without end is found too. */
        if (may_go_deeper(run)) {
            state->depth++;
            state->step = VP_STEP_RESUBMIT;
        }
        break;
    }
}

static void miss(struct vp_run *run, enum vp_step step)
{
    enum vp_miss response = step == VP_STEP_GOTO ? run->device->miss[run->state.table] : VP_MISS_DROP;
    const struct vp_port *port = vp_find_port(run->device, vp_place(run->walk, run->state.node)->port);
    run->state.silence = VP_CAUSE_MISS;
    if (response == VP_MISS_CONTINUE && run->state.table < LAST_TABLE) {
        run->state.table++;
        run->state.step = VP_STEP_GOTO;
    } else if (response != VP_MISS_DROP && !(port && port->flags & VP_PORT_NO_PACKET_IN)) {
        vp_end_copy(run, VP_END_CONTROLLER, VP_CAUSE_MISS);
    }
}

/* Whether nothing is left to do after the current list, but the pipeline's own action set. */
static bool is_last_list(const struct vp_run *run)
{
    const struct frame *frame = run->state.frames ? vp_string_bytes(&run->walk->frames, run->state.frames) : NULL;
    return !frame || (frame->kind == VP_FRAME_SET && !frame->previous);
}

static void take(struct vp_run *run, const struct vp_choice *choice)
{
    struct vp_state *state = &run->state;
    enum vp_step step = state->step;
    state->step = VP_STEP_ACTIONS;
    state->lookup_port = VP_PORT_IN_PORT;
    state->actions = choice->actions;
    if (!choice->actions.first) {
        miss(run, step);
        return;
    }
    state->silence = VP_CAUSE_DROP_RULE;
    if (choice->actions.first == choice->actions.end && !state->action_set && is_last_list(run))
        state->flags |= VP_MET_DROP_RULE;
    if (choice->leaf) {
        struct vp_history history = {state->history, choice->leaf, choice->index};
        state->history = vp_walk_intern(run->walk, &run->walk->histories, &history, sizeof history);
    }
}

static void finish(struct vp_run *run, uint32_t *branches)
{
    struct vp_walk *walk = run->walk;
    const struct vp_state *state = &run->state;
    bool ends_well = false;
    for (uint32_t id = state->copies; id; id = vp_copy(walk, id)->previous)
        ends_well |= vp_copy(walk, id)->end == VP_END_EXIT || vp_copy(walk, id)->end == VP_END_CONTROLLER;
    enum vp_cause cause =
        (state->flags & (VP_SKIPPED | VP_MET_DROP_RULE)) == VP_SKIPPED ? VP_CAUSE_INGRESS_ONLY : state->silence;
    if (state->copies ? state->flags & VP_MET_DROP_RULE && !ends_well : cause == VP_CAUSE_DROP_RULE)
        vp_end_copy(run, VP_END_DROP_RULE, VP_CAUSE_DROP_RULE);
    else if (!state->copies) /* a group with no live bucket has, in effect, sent the packet to a dead port */
        vp_end_copy(run,
                    vp_place(walk, state->node)->crossed || cause == VP_CAUSE_NO_BUCKET ? VP_END_LOST : VP_END_DROP,
                    cause);

    uint32_t key[] = {state->node, state->copies, state->doubt, walk->explaining ? walk->pipelines : 0};
    uint32_t *index = vp_string_note(&walk->branch_keys, vp_walk_intern(walk, &walk->branch_keys, key, sizeof key));
    if (!*index) {
        VP_WALK_APPEND(walk, walk->branches, (struct vp_branch){VP_EMPTY, state->copies, *branches, state->doubt});
        *branches = *index = walk->branches.count;
    }
    struct vp_branch *branch = &walk->branches.at[*index - 1];
    branch->packets = vp_set_or(walk->sets, branch->packets, run->packets);
}

/* Runs until the next lookup, or to the end. */
static void proceed(struct vp_run *run, uint32_t *branches)
{
    struct vp_state *state = &run->state;
    while (state->step == VP_STEP_ACTIONS && !(state->flags & VP_ENDED)) {
        if (++run->walk->steps > VP_MAX_STEPS)
            vp_walk_fail(run->walk);
        vp_sets_step(run->walk->sets);
        if (state->actions.first != state->actions.end && !(state->flags & VP_EXITED))
            run_action(run);
        else if (state->frames)
            return_to_caller(run);
        else
            break;
    }
    if (state->step == VP_STEP_ACTIONS || state->flags & VP_ENDED)
        finish(run, branches);
    else
        vp_queue_run(run);
}

static void look_up(const struct vp_run *run, uint32_t *branches)
{
    struct vp_walk *walk = run->walk;
    struct vp_header header = run->header;
    if (run->state.lookup_port != VP_PORT_IN_PORT)
        vp_write_constant(walk, &header, VP_AT_IN_PORT, 32, run->state.lookup_port);
    /* A switch matches a fragment's ports as zero. In a set of packets, those are the ports that a fragment has. */
    if (walk->concrete && vp_read_bit(walk, &header, VP_AT_NW_FRAG + 1) == VP_ONE)
        vp_write_constant(walk, &header, VP_AT_TP_SRC, 32, 0);
    uint32_t table = vp_table_id(vp_place(walk, run->state.node)->switch_id, run->state.table);
    struct vp_span choices = vp_look_up(walk, table, &header);
    for (uint32_t i = 0; i < choices.count; i++) {
        struct vp_choice choice = walk->choices.at[choices.first + i];
        vp_set possible =
            choice.possible == walk->region ? run->packets : vp_set_and(walk->sets, run->packets, choice.possible);
        vp_set certain = run->state.doubt || choice.certain == choice.possible
                             ? possible
                             : vp_set_and(walk->sets, possible, choice.certain);
        vp_set parts[] = {certain, vp_set_minus(walk->sets, possible, certain)};
        for (size_t doubtful = 0; doubtful < 2; doubtful++) {
            if (parts[doubtful] == VP_EMPTY)
                continue;
            struct vp_run part = *run;
            part.packets = parts[doubtful];
            if (doubtful)
                vp_doubt(&part, choice.doubt);
            take(&part, &choice);
            proceed(&part, branches);
        }
    }
}

void vp_run_pipeline(struct vp_walk *walk, uint32_t node, vp_set packets, uint32_t *branches)
{
    const struct vp_place *place = vp_place(walk, node);
    const struct vp_switch *device = &walk->network->switches.at[place->switch_id];
    const struct vp_port *port = vp_find_port(device, place->port);
    struct vp_run run = {
        walk, device, {.node = node, .lookup_port = VP_PORT_IN_PORT}, *vp_header(walk, place->header), packets, 0, 0,
        NULL, 0};
    walk->pipelines++;
    walk->transitions.count = 0;
    const struct vp_run start = run;
    if (device->knowledge != VP_KNOWN) {
        vp_doubt(&run, device->knowledge == VP_UNSEEN ? VP_CAUSE_UNSEEN : VP_CAUSE_UNCERTAIN_SWITCH);
        struct vp_run anything = run;
        vp_give_up(&anything, run.state.doubt);
        finish(&anything, branches);
        if (device->knowledge == VP_UNSEEN)
            return;
    }
    if (port && port->flags & VP_PORT_NO_RECV) {
        vp_abort(&run, VP_END_DROP, VP_CAUSE_NO_RECEIVE);
    } else if (!walk->concrete && !vp_port_live(port) && place->port != VP_PORT_CONTROLLER) {
        vp_abort(&run, VP_END_DROP, VP_CAUSE_DEAD_ENTRY);
    } else {
        vp_push_frame(&run, VP_FRAME_SET);
        run.state.step = VP_STEP_GOTO;
    }
    proceed(&run, branches);
    for (uint32_t doubtful = 0; vp_next_run(&run);) {
        if (run.state.doubt && ++doubtful > MAX_DOUBTFUL_STATES) {
            /* One branch stands for all that are left. Which packets those are is an accident of the queue's order. */
            run = start;
            vp_doubt(&run, VP_CAUSE_TOO_MANY);
            vp_give_up(&run, VP_CAUSE_TOO_MANY);
            finish(&run, branches);
        } else if (run.state.step == VP_STEP_ACTIONS) {
            proceed(&run, branches);
        } else {
            look_up(&run, branches);
        }
    }
    for (vp_find_endless_runs(walk); vp_next_endless_run(&run); finish(&run, branches))
        vp_abort(&run, VP_END_LOOP, VP_CAUSE_TOO_DEEP);
    if (walk->sets->failed)
        vp_walk_fail(walk);
}
