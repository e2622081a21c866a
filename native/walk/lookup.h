/* One table's answer for all the packets of a walk. */
#ifndef VP_LOOKUP_H
#define VP_LOOKUP_H

#include "walk/header.h"

/* A run of one of the walk's vectors. */
struct vp_span {
    uint32_t first, count;
    bool ready;
};

/* The walk's `choices` for a table: each distinct action list (or, when explaining, each rule), with the packets
 * that get it. Rules of equal priority that overlap are all chosen. */
struct vp_span vp_look_up(struct vp_walk *walk, uint32_t table, const struct vp_header *header);

enum { VP_GATHER_NOTE = 16, VP_TABLE_NOTE = 16 + 8 * VP_WORDS, VP_LOOKUP_NOTE = 16 };

#endif
