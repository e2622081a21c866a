/* The queue of runs, as the interpreter's main loop sees it. */
#ifndef VP_RUNS_H
#define VP_RUNS_H

#include "walk/pipeline.h"

struct vp_state_note {
    uint32_t pipeline; /* the rest is stale unless this is the walk's `pipelines` */
    vp_set seen, waiting;
    uint32_t fewest, most, unused;
};

/* Loads the next queued run. False if there is none. */
bool vp_next_run(struct vp_run *run);

#endif
