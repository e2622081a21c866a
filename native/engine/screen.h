/* The screen: a cheap walk that clears most changes, so that they need no exact one.
 *
 * It follows cubes, never subtracts, and gives up on whatever it can't run. So it sees a superset of what can
 * happen: a suspicion may be false, but where it has none, there is nothing to find.
 *
 * It walks depth first. Meeting a port again on the way down with the same cube is a suspected cycle, and a
 * finished port clears every cube inside the one that it saw, so equal paths cost one visit. An ACL is taken to
 * pass everything, so its rules are neither looked at nor multiplied with the routes. */
#ifndef VP_SCREEN_H
#define VP_SCREEN_H

#include "engine/network.h"

/* An unknown fate raises them all. */
enum vp_suspicion {
    VP_MAY_CYCLE = 1,
    VP_MAY_LOSE = 2, /* for some packet, no copy may exit, reach the controller or meet a drop rule */
    VP_MAY_EXIT = 4, /* anywhere; if this is wanted and not raised, `exits` lists the places */
    /* If this is wanted and not raised, the `visits` that are `cyclic` cover every cycle, and `losers` has every
     * switch from whose edge ports a packet may be lost. */
    VP_UNLISTED = 8,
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
    uint32_t switch_id;
    uint32_t low; /* the earliest unfinished visit that it led back to, or UINT32_MAX, as in Tarjan's algorithm */
    bool finished, safe, pruned, cyclic;
};

struct vp_candidate {
    const struct vp_slot *key;
    const struct vp_rule *rule;
};

/* Scratch space, kept between changes. All zero but for `network` is ready for use. */
struct vp_screen {
    struct vp_network *network;
    vp_ids leaves, exits, losers;
    VP_VECTOR(struct vp_visit) visits;
    VP_VECTOR(struct vp_slot) visit_keys;
    VP_VECTOR(struct vp_candidate) candidates;
    uint32_t kept; /* after vp_screen_affects, the first of `leaves` are those that the walk needs */
    uint32_t wanted, found, depth, group_depth, low;
    int64_t budget;
    bool from_edges, wide;
    bool trusting; /* set by the caller, for cycles alone: screens of regions take uncertain switches at their word */
};

/* Whether a rule's edit can change what happens to any packet. `alone`: the transaction has no other edit. */
bool vp_screen_affects(struct vp_screen *screen, const struct vp_edit *edit, bool alone);
/* Whether the edit leaves a rule that ends its packets well on the spot, and so raises no suspicion. */
bool vp_screen_ends_well(const struct vp_network *network, const struct vp_edit *edit);
/* Straight after vp_screen_affects: which of the `wanted` suspicions the affected packets raise, from the rule onward.
 */
unsigned vp_screen_edit(struct vp_screen *screen, const struct vp_edit *edit, unsigned wanted);
/* Likewise for the packets of `key`, wherever they start. */
unsigned vp_screen_region(struct vp_screen *screen, const struct vp_slot *key, unsigned wanted);
/* Likewise for packets that match one leaf and no other, where no rewrite steers a packet. */
unsigned vp_screen_leaf(struct vp_screen *screen, uint32_t leaf, unsigned wanted);
void vp_screen_free(struct vp_screen *screen);

#endif
