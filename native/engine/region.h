/* Regions: the packets that an exact walk must look at, described as they are at any port before it.
 *
 * A changed rule matches packets as they are at that rule, which may be after rewrites. Going backward, a bit stays
 * as the rule has it unless some action can write the value that the rule wants there; such bits are opened. */
#ifndef VP_REGION_H
#define VP_REGION_H

#include "base/set.h"
#include "engine/screen.h"

typedef VP_VECTOR(vp_set) vp_set_list;

/* Whether an edit may affect packets anywhere in the header space. */
bool vp_edit_is_wide(const struct vp_network *network, const struct vp_edit *edit);

/* Keeps the part of a match that no action can have written. Returns the new count. */
size_t vp_stable_terms(const struct vp_network *network, struct vp_term *terms, size_t count);

/* Every packet that may come to match `terms`. */
vp_set vp_region_of_match(const struct vp_network *network, struct vp_sets *sets, const struct vp_term *terms,
                          size_t count);

/* Every packet whose forwarding the open transaction may change. */
vp_set vp_region_of_journal(struct vp_screen *screen, struct vp_sets *sets);

/* Cuts a region into pieces that each overlap few rules, and appends those in which the screen has one of the
 * `wanted` suspicions (all, if that is 0). False if memory ran out. */
bool vp_region_pieces(struct vp_screen *screen, struct vp_sets *sets, vp_set region, unsigned wanted,
                      vp_set_list *pieces);

/* Cuts a piece into equivalence classes by the rules' matches alone, as VeriFlow does. That needs no walk, but holds
 * only where no rewrite steers a packet and no fate is unknown. False if it doesn't hold, or would give many. */
bool vp_region_plain_classes(struct vp_screen *screen, struct vp_sets *sets, vp_set piece, vp_set_list *classes);

#endif
