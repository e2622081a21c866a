/* Cuts a region into pieces that are each quick to walk, and leaves out those that the screen clears. */
#ifndef VP_PIECES_H
#define VP_PIECES_H

#include "base/set.h"
#include "engine/screen.h"

typedef VP_VECTOR(vp_set) vp_set_list;

struct vp_piece {
    vp_set packets;
    bool alike;                      /* every switch treats them alike, so a walk of any one of them serves */
    uint32_t first_port, port_count; /* if any: the only ports to walk from, VP_PORT_ANY being a switch's edge ports */
};

struct vp_start {
    uint32_t switch_id, number;
};

struct vp_pieces {
    VP_VECTOR(struct vp_piece) all;
    VP_VECTOR(struct vp_start) ports;
};

/* Appends the pieces in which the screen has one of the `wanted` suspicions, or all if that is 0. False if memory
 * ran out. */
bool vp_region_pieces(struct vp_screen *screen, struct vp_sets *sets, vp_set region, unsigned wanted,
                      struct vp_pieces *pieces);

/* Cuts a piece into equivalence classes by the rules' matches alone, as VeriFlow does. That needs no walk, but holds
 * only where no rewrite steers a packet and no fate is unknown. False if it doesn't hold, or would give many. */
bool vp_plain_classes(struct vp_screen *screen, struct vp_sets *sets, vp_set piece, vp_set_list *classes);

/* Screens a key, or else a leaf. If it is suspect, returns a piece of all packets, with its starts in `pieces`. */
struct vp_piece vp_suspect_piece(struct vp_screen *screen, struct vp_sets *sets, const struct vp_slot *key,
                                 uint32_t leaf, unsigned wanted, struct vp_pieces *pieces);

/* In alike.c, for a plain network, given the leaves that overlap the region. Appends a piece for each distinct way
 * in which all the switches treat a match, and leaves in *region the packets that this doesn't account for. */
bool vp_alike_pieces(struct vp_screen *screen, struct vp_sets *sets, const vp_ids *leaves, vp_set *region,
                     unsigned wanted, struct vp_pieces *pieces);

#endif
