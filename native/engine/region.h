/* Regions: the packets that an exact walk must look at, described as they are at any port before it.
 *
 * A changed rule matches packets as they are at that rule, which may be after rewrites. Going backward, a bit stays
 * as the rule has it unless some action can write the value that the rule wants there; such bits are opened. */
#ifndef VP_REGION_H
#define VP_REGION_H

#include "base/set.h"
#include "engine/screen.h"

/* Whether an edit may affect packets anywhere in the header space. */
bool vp_edit_is_wide(const struct vp_network *network, const struct vp_edit *edit);

/* Keeps the part of a match that no action can have written. Returns the new count. */
size_t vp_stable_terms(const struct vp_network *network, struct vp_term *terms, size_t count);

/* Every packet that may come to match `terms`. */
vp_set vp_region_of_match(const struct vp_network *network, struct vp_sets *sets, const struct vp_term *terms,
                          size_t count);

/* Every packet whose forwarding the open transaction may change. */
vp_set vp_region_of_journal(struct vp_screen *screen, struct vp_sets *sets);

#endif
