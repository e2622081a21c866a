/* Watches: which policies a change concerns, found without looking at the others.
 *
 * Their matches have a trie of their own. In its leaves, a "rule" is a watch, and its "table" is an exit that the
 * watch is about, or 0 if it is about any. */
#ifndef VP_WATCH_H
#define VP_WATCH_H

#include "base/set.h"
#include "engine/screen.h"

struct vp_watch {
    unsigned suspicion; /* what wakes it; 0 for any change in forwarding */
    bool settles;
    bool on_rules; /* any edit of a rule wakes it, even one that affects no packet */
    bool woken, recheck;
    vp_set standing; /* held: the packets of its standing violations, which a change may repair */
};

/* All zero is empty. */
struct vp_watches {
    VP_VECTOR(struct vp_watch) all;
    struct vp_trie matches;
    vp_ids leaves;   /* scratch */
    vp_ids woken;    /* these three have room for every watch */
    vp_ids standing; /* those with standing violations */
    vp_ids rechecks;
    unsigned suspicions; /* of any watch */
    bool on_rules;
};

/* `exits` are values of vp_exit_id. False if memory ran out, and the watches are then as they were. */
bool vp_watches_add(struct vp_watches *watches, struct vp_watch watch, const struct vp_cube *match,
                    const uint32_t *exits, size_t exit_count);
void vp_watches_set_standing(struct vp_watches *watches, struct vp_sets *sets, uint32_t id, vp_set standing);
/* Fills `woken` for the open transaction. */
void vp_watches_wake(struct vp_watches *watches, struct vp_screen *screen, struct vp_sets *sets);
void vp_watches_free(struct vp_watches *watches, struct vp_sets *sets);

#endif
