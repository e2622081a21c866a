/* The exact walk: the forwarding graph of a region of the header space.
 *
 * All sets in a walk are of packets as they were at its start. A node is a port and a symbolic header, which gives
 * each bit that the packet has there in terms of those it started with, so rewrites lose nothing. Running the
 * switch's pipeline gives the node's branches: for some packets, one thing that the switch may do, as a list of
 * copies. Branches overlap where the switch has a choice or the model is unsure.
 *
 * A walk owns all its memory and reads the network, which must not change under it. Running out of memory or past
 * VP_MAX_STATES jumps to `escape`, which every entry point sets. */
#ifndef VP_WALK_H
#define VP_WALK_H

#include <setjmp.h>

#include "base/set.h"
#include "engine/network.h"

enum { VP_MAX_STATES = 1 << 22, VP_MAX_STEPS = 1 << 28 };

/* How a copy leaves a switch, or ends there. */
enum vp_end {
    VP_END_LINK,
    VP_END_EXIT,
    VP_END_CONTROLLER,
    VP_END_DROP_RULE,
    VP_END_DROP, /* a miss or a skipped output at the switch where the packet entered */
    VP_END_LOST,
    VP_END_LOOP, /* inside one switch */
    VP_END_UNKNOWN,
};

enum vp_cause {
#define CAUSE(name, text) VP_CAUSE_##name,
#include "walk/causes.def"
#undef CAUSE
};

/* An interned list, last first. */
struct vp_copy {
    uint32_t previous, header, port;
    uint32_t target_switch, target_port; /* where a link leads */
    uint32_t history;                    /* when explaining: the rules matched so far */
    uint8_t end, cause, doubt;           /* doubt: the cause of any uncertainty so far */
    bool optional;                       /* the switch may not send it, even in this branch */
};

/* An interned list, last first. */
struct vp_history {
    uint32_t previous, leaf, index;
};

struct vp_branch {
    vp_set packets;
    uint32_t copies, next;
    enum vp_cause doubt;
};

struct vp_place {
    uint32_t switch_id, port, header;
    uint32_t crossed; /* the packet came over a link */
};

/* The note of an interned place. */
struct vp_node {
    vp_set reach, waiting;
    uint32_t branches;       /* index + 1 of the first */
    vp_set result, hopeless; /* the classifier's */
    uint32_t stamp;
};

struct vp_choice {
    struct vp_actions actions; /* first is NULL for a miss */
    vp_set certain, possible;
    uint32_t leaf, index; /* the rule, when explaining; leaf is 0 for a learnt one */
    enum vp_cause doubt;
};

struct vp_table_rule {
    uint32_t leaf, index, priority;
};

/* Some packets went from one state of a pipeline's run to another. */
struct vp_transition {
    uint32_t from, to;
    vp_set packets;
};

struct vp_class {
    vp_set packets;
    uint32_t start;
};

struct vp_walk {
    const struct vp_network *network;
    struct vp_sets *sets;
    jmp_buf escape;
    vp_set region;
    struct vp_cube bound;
    uint32_t any_packet; /* the header that starts share, once it is made */
    bool concrete;       /* one packet, whose TTL counts down and expires */
    bool explaining;     /* keep the rules that each copy matched */
    bool by_rule;        /* and never merge runs that matched different ones */
    bool tunnels_matter;
    bool recirculates; /* a switch may have taken some packet through its datapath twice */
    bool for_loops;    /* its graph has only the copies that can go on to circle */

    struct vp_intern words, headers, lists, frames, stacks, histories, copies, states, places, branch_keys;
    struct vp_intern allowed;                  /* if any: the only ports to follow links to */
    struct vp_intern gathers, tables, lookups; /* caches: see lookup.c */
    vp_ids leaves, starts, waiting, heap, queue, conjunctions;
    VP_VECTOR(const struct vp_action *) learnt;
    VP_VECTOR(struct vp_table_rule) rules;
    VP_VECTOR(struct vp_choice) choices;
    VP_VECTOR(struct vp_branch) branches;
    VP_VECTOR(struct vp_action) scratch;
    VP_VECTOR(struct vp_class) classes;
    VP_VECTOR(struct vp_transition) transitions;
    vp_ids next_nodes;                /* by copy id - 1: the node that a link leads to */
    uint32_t stamp, pipelines, steps; /* counts of searches, of pipelines run and of their steps */
};

#define VP_WALK_APPEND(walk, v, ...) (VP_APPEND(v, __VA_ARGS__) ? (void)0 : vp_walk_fail(walk))

_Noreturn void vp_walk_fail(struct vp_walk *walk);
uint32_t vp_walk_intern(struct vp_walk *walk, struct vp_intern *table, const void *bytes, size_t size);

void vp_walk_init(struct vp_walk *walk, const struct vp_network *network, struct vp_sets *sets, vp_set region);
void vp_walk_free(struct vp_walk *walk);

/* Each of these adds to `starts`. A packet, if given, has its header in its value. */
void vp_walk_start_at(struct vp_walk *walk, uint32_t switch_id, uint32_t port, bool crossed,
                      const struct vp_cube *packet);
/* At its edge ports. Those of a switch that is unseen are not known, so one unnamed port stands for them. */
void vp_walk_start_at_switch(struct vp_walk *walk, uint32_t switch_id);
void vp_walk_start_at_edges(struct vp_walk *walk);
/* Wherever a loop can pass: at the end of each link, and wherever a pipeline might not finish. */
void vp_walk_start_for_loops(struct vp_walk *walk);
/* Or at the ports that are known to cover every cycle, one at a time. The walk then keeps to those. */
void vp_walk_start_on_cycle(struct vp_walk *walk, uint32_t switch_id, uint32_t port);
void vp_walk_explore(struct vp_walk *walk);
/* Instead, for a region that is one class: runs a node's pipeline only when it is asked for. */
void vp_walk_expand(struct vp_walk *walk, uint32_t node);

/* Runs a node's pipeline on `packets`, and adds to the list of branches that starts at *branches. */
void vp_run_pipeline(struct vp_walk *walk, uint32_t node, vp_set packets, uint32_t *branches);

enum vp_wanted {
    VP_WANT_ALL,
    VP_WANT_LOOPS,
    VP_WANT_BLACK_HOLES,
    VP_WANT_EXITS,
    VP_WANT_DROPS,
    VP_WANT_CONTROLLER,
    VP_WANT_UNKNOWN
};

/* Fills `classes` with sets of packets that are forwarded alike. With VP_WANT_ALL they are alike from every start,
 * and `start` is 0. Otherwise each start has classes of its own, of the packets that may meet that fate or an
 * unknown one, so that what differs between starts doesn't multiply. */
void vp_walk_classify(struct vp_walk *walk, enum vp_wanted wanted);

static inline struct vp_node *vp_node(const struct vp_walk *walk, uint32_t id)
{
    return vp_string_note(&walk->places, id);
}

static inline const struct vp_place *vp_place(const struct vp_walk *walk, uint32_t id)
{
    return vp_string_bytes(&walk->places, id);
}

static inline const struct vp_copy *vp_copy(const struct vp_walk *walk, uint32_t id)
{
    return vp_string_bytes(&walk->copies, id);
}

static inline uint32_t vp_next_node(const struct vp_walk *walk, uint32_t copy)
{
    return copy <= walk->next_nodes.count ? walk->next_nodes.at[copy - 1] : 0;
}

/* Whether the graph has a copy of a packet, which is given as it started. */
bool vp_walk_shows(const struct vp_walk *walk, uint32_t copy, const uint64_t packet[VP_WORDS]);

/* The node that a link's copy arrives at, made if need be. 0 if the walk doesn't go there. */
uint32_t vp_walk_arrival(struct vp_walk *walk, uint32_t copy);
/* The same for every copy in a list of branches. */
void vp_walk_link_branches(struct vp_walk *walk, uint32_t first);

#endif
