/* The queue of runs, as the interpreter's main loop sees it. */
#ifndef VP_RUNS_H
#define VP_RUNS_H

#include "walk/pipeline.h"

struct vp_state_note {
    uint32_t pipeline; /* the rest is stale unless this is the walk's `pipelines` */
    vp_set seen, waiting;
    uint32_t fewest, most;
    uint32_t history; /* of the first run to get here: one way to a state explains it */
};

/* Loads the next queued run. False if there is none. */
bool vp_next_run(struct vp_run *run);

/* Once the queue is empty: finds the packets that may go round its states for ever, and then loads runs for them. */
void vp_find_endless_runs(struct vp_walk *walk);
bool vp_next_endless_run(struct vp_run *run);

#endif
