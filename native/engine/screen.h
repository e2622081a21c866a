/* The screen: a cheap walk that clears most changes, so that they need no exact one.
 *
 * It follows cubes, never subtracts, and gives up on whatever it can't run. So it sees a superset of what can
 * happen: a suspicion may be false, but where it has none, there is nothing to find.
 *
 * It walks depth first. Meeting a port again on the way down with an overlapping cube is a suspected cycle, and a
 * finished port clears every cube inside the one that it saw, so equal paths cost one visit. */
#ifndef VP_SCREEN_H
#define VP_SCREEN_H

#include "engine/network.h"

/* An unknown fate raises them all. */
enum vp_suspicion {
    VP_MAY_CYCLE = 1,
    VP_MAY_LOSE = 2, /* for some packet, no copy may exit, reach the controller or meet a drop rule */
    VP_MAY_EXIT = 4, /* anywhere; if this is wanted and not raised, `exits` lists the places */
};

/* A number above 0 for a port, or with VP_PORT_ANY for a whole switch. Ports may share one. */
static inline uint32_t vp_exit_id(uint32_t switch_id, uint32_t port)
{
    return 1 + (switch_id << 10 | (port == VP_PORT_ANY ? 1023 : port % 1023));
}

static inline uint32_t vp_exit_switch(uint32_t exit)
{
    return (exit - 1) >> 10;
}

/* A port's `visit` is its latest of these, if that one points back at the port. */
struct vp_visit {
    const struct vp_port *port;
    uint32_t previous; /* the port's visit before this one, or UINT32_MAX */
    bool finished, safe, pruned;
};

struct vp_candidate {
    const struct vp_slot *key;
    const struct vp_rule *rule;
};

/* Scratch space, kept between changes. All zero but for `network` is ready for use. */
struct vp_screen {
    struct vp_network *network;
    vp_ids leaves, exits;
    VP_VECTOR(struct vp_visit) visits;
    VP_VECTOR(struct vp_slot) visit_keys;
    VP_VECTOR(struct vp_candidate) candidates;
    uint32_t kept;  /* after vp_screen_affects, the first of `leaves` are those that the walk needs */
    uint32_t wanted, found, depth, group_depth;
    int64_t budget;
    bool from_edges;
};

/* Whether a rule's edit can change what happens to any packet. `alone`: the transaction has no other edit. */
bool vp_screen_affects(struct vp_screen *screen, const struct vp_edit *edit, bool alone);
/* Straight after that: which of the `wanted` suspicions the affected packets raise, from the rule onward. */
unsigned vp_screen_edit(struct vp_screen *screen, const struct vp_edit *edit, unsigned wanted);
/* Likewise for the packets of `key`, wherever they start. */
unsigned vp_screen_region(struct vp_screen *screen, const struct vp_slot *key, unsigned wanted);
void vp_screen_free(struct vp_screen *screen);

#endif
