/* Exact walks, driven as the bindings drive them. They are both under test and the measure of the screen. */
#ifndef FATES_H
#define FATES_H

#include "engine/engine.h"
#include "engine/pieces.h"
#include "walk/walk.h"

enum { MAX_STARTS = 96 };

/* The packets that may meet a fate, by where they start. The sets are not held. */
struct fates {
    struct {
        uint32_t switch_id, port;
        vp_set packets;
    } from[MAX_STARTS];
    uint32_t count;
    vp_set anywhere;
};

/* The headers that a switch can see. */
vp_set valid_headers(struct vp_sets *sets);

/* Walks from `starts`, or from everywhere if there are none. False if that failed or reached a limit. */
bool find_fates(struct vp_engine *engine, vp_set region, enum vp_wanted wanted, const struct vp_start *starts,
                size_t start_count, struct fates *fates);
/* The packets that have the fate from some start in `after`, and not from that start in `before`. */
vp_set gained(struct vp_sets *sets, const struct fates *before, const struct fates *after);

/* Follows one packet as a trace does, or else as one class of a lazy graph, and explains each hop. */
void follow_packet(struct vp_engine *engine, struct vp_start start, const struct vp_cube *packet, bool lazy);

#endif
