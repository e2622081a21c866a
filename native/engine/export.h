/* The model's contents, as the records that would build them. */
#ifndef VP_EXPORT_H
#define VP_EXPORT_H

#include "engine/network.h"

typedef VP_VECTOR(uint64_t) vp_records;

/* Each appends, and returns false if memory ran out. */
bool vp_export_rule(const struct vp_network *network, uint32_t leaf, uint32_t index, vp_records *records);
bool vp_export_rules(const struct vp_network *network, uint32_t switch_id, vp_records *records);
/* The rules that the open transaction has added, as ADDs, and removed, as DELETE_STRICTs with their actions. */
bool vp_export_edits(const struct vp_network *network, vp_records *records);
/* The rules of the change's table that overlap its match. */
bool vp_export_overlapping(struct vp_network *network, const struct vp_change *change, vp_records *records);
bool vp_export_groups(const struct vp_network *network, uint32_t switch_id, vp_records *records);

#endif
