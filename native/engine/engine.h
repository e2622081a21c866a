/* The engine: a network, and the watches that say which changes to it need Python.
 *
 * A watch stands for one policy. A change that wakes no watch is committed here, with no Python object made. One
 * that wakes only watches with a settle time is committed too, and logged for the next settling. */
#ifndef VP_ENGINE_H
#define VP_ENGINE_H

#include "engine/region.h"
#include "engine/watch.h"

struct vp_engine {
    struct vp_network network;
    struct vp_screen screen;
    struct vp_sets *sets;
    struct vp_watches watches;
    VP_VECTOR(uint64_t) unsettled; /* the latest records that await settling */
    uint32_t unsettled_count;
    uint64_t logged_version; /* of the network at the latest record, so that a bundle's journal is read once */
    bool all_unsettled;      /* the log doesn't tell which packets they affect */
    bool open;               /* Python has a transaction under way */
};

void vp_engine_init(struct vp_engine *engine, struct vp_sets *sets, unsigned vlan_limit);
void vp_engine_free(struct vp_engine *engine);

/* Applies and commits a change, unless it needs Python: then it returns false, and the model is as it was. */
bool vp_engine_try(struct vp_engine *engine, const struct vp_change *change);
/* The same for the records up to `end`, as one transaction. */
bool vp_engine_try_all(struct vp_engine *engine, const struct vp_change *first, const struct vp_change *end);

/* Logs a change of the open transaction for settling. */
void vp_engine_unsettle(struct vp_engine *engine, const struct vp_change *change);
/* The packets that the logged changes may have affected. */
vp_set vp_engine_unsettled_region(struct vp_engine *engine);

#endif
