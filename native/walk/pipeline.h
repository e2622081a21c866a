/* The interpreter's state, shared by its parts: pipeline.c (control), rewrite.c, output.c and conntrack.c.
 *
 * A run is one way through a pipeline, for a set of packets. Where packets part ways, one part is queued, and runs
 * that reach the same state are merged, so the work grows with the number of states and not of paths. Calls are
 * interned frames, so there is no recursion. */
#ifndef VP_PIPELINE_H
#define VP_PIPELINE_H

#include "walk/header.h"

enum vp_step { VP_STEP_ACTIONS, VP_STEP_GOTO, VP_STEP_RESUBMIT };

/* Interned byte for byte, so it has no padding. Ids of 0 are empty lists. */
struct vp_state {
    struct vp_actions actions; /* what is left of the current list */
    uint32_t node, header, frames, action_set, stack, copies, history;
    uint32_t lookup_port; /* for a resubmit: the in_port to look up with, or VP_PORT_IN_PORT */
    uint32_t kept;        /* the copies sent before the last recirculation, which no error takes back */
    uint32_t frame_count;
    uint16_t passes; /* 0 until a tail call resets the depth; then 1 more for each that follows a copy */
    uint8_t step, table, depth;
    uint8_t doubt;   /* enum vp_cause */
    uint8_t silence; /* the cause to give if nothing is sent */
    uint8_t flags;
};

enum { VP_EXITED = 1, VP_SKIPPED = 2, VP_MET_DROP_RULE = 4, VP_ENDED = 8 };

_Static_assert(sizeof(struct vp_state) == 2 * sizeof(void *) + 48, "no padding");

struct vp_run {
    struct vp_walk *walk;
    const struct vp_switch *device;
    struct vp_state state;
    struct vp_header header; /* of which state.header is the id only while queued */
    vp_set packets;
    uint32_t fewest, most;          /* lookups so far, over the merged runs */
    const struct vp_action *action; /* the one under way */
    uint32_t origin;                /* the state that it was taken from the queue in */
};

enum vp_frame_kind {
    VP_FRAME_RETURN,  /* go on with the caller's actions */
    VP_FRAME_SET,     /* run the action set */
    VP_FRAME_BUCKETS, /* restore the header, and run the next of these buckets */
    VP_FRAME_CLONE,   /* restore header, action set and stack */
    VP_FRAME_FORK,    /* likewise, but an exit ends only the fork */
    VP_FRAME_LOOKUP,  /* resubmit to the frame's table */
};

/* Saves the rest of the current list, with the header as it is now, and leaves the list empty. */
void vp_push_frame(struct vp_run *run, enum vp_frame_kind kind);
/* Starts a clone or a fork, with an empty list. It runs its own copy of the action set at its end. */
void vp_branch_off(struct vp_run *run, enum vp_frame_kind kind);
bool vp_in_bucket(const struct vp_run *run);
/* Queues a run, to go on from where it is. */
void vp_queue_run(const struct vp_run *run);
static inline void vp_doubt(struct vp_run *run, enum vp_cause cause)
{
    run->state.doubt = run->state.doubt ? run->state.doubt : (uint8_t)cause;
}

/* Whether the run's packets are in `condition`. If only some are, the run keeps those, and the rest are queued to
 * start the action again, so an action asks all its questions before it changes anything. */
bool vp_when(struct vp_run *run, vp_set condition);
bool vp_when_equal(struct vp_run *run, unsigned at, unsigned width, uint64_t value);
bool vp_when_has(struct vp_run *run, enum vp_prerequisite prerequisite);
/* Likewise, and makes the bit a constant. */
bool vp_decide_bit(struct vp_run *run, unsigned at);

/* Adds a copy that goes no further. */
void vp_end_copy(struct vp_run *run, enum vp_end end, enum vp_cause cause);
/* Ends the run with an unknown fate, keeping the copies so far. */
void vp_give_up(struct vp_run *run, enum vp_cause cause);
/* Takes back what the run has sent, as a switch does on an error, unless the packet came through a patch port. */
void vp_discard_copies(struct vp_run *run);
/* Does that, and ends the run. */
void vp_abort(struct vp_run *run, enum vp_end end, enum vp_cause cause);

void vp_read_field(const struct vp_run *run, unsigned field, struct vp_subfield part, vp_symbol *bits);

/* The parts. Each takes run->action. */
void vp_run_output(struct vp_run *run);
void vp_run_rewrite(struct vp_run *run);
void vp_run_conntrack(struct vp_run *run);
void vp_clear_connection(struct vp_run *run);

/* In action_set.c: the interned list that results from writing `actions` into the set `id`. */
uint32_t vp_write_actions(struct vp_walk *walk, uint32_t id, struct vp_actions actions);
/* The actions that a set runs: none, if it has nothing to send the packet on. */
struct vp_actions vp_actions_to_run(const struct vp_walk *walk, uint32_t id);
/* The value of actset_output. */
uint32_t vp_action_set_output(const struct vp_walk *walk, uint32_t id);

#endif
