/* What the engine needs to know about an action list without running it. */
#ifndef VP_ACTIONS_H
#define VP_ACTIONS_H

#include "model/change.h"

enum vp_trait {
    VP_INTRICATE = 1, /* the screen can't run it */
    VP_CONJOINS = 2,
    VP_LEARNS = 4,
    VP_USES_GROUP = 8,
    VP_WRITES = 16,
    VP_SENDS = 32,
    VP_GOES_ON = 64, /* to another table */
};

/* Worked out once for each distinct list. */
struct vp_summary {
    uint32_t only_output; /* the port + 1, if the list is one output to a port below VP_PORT_MAX */
    uint8_t traits, pushes;
    bool ready;
};

struct vp_actions {
    const struct vp_action *first, *end;
};

static inline struct vp_actions vp_action_body(const struct vp_action *action)
{
    return (struct vp_actions){action + 1, vp_action_next(action)};
}

/* The next action at any depth of nesting. */
static inline const struct vp_action *vp_action_step(const struct vp_action *action)
{
    return vp_action_has_payload(action) ? vp_action_next(action) : action + 1;
}

/* False if the list is malformed. All other code relies on this check. */
bool vp_actions_summarise(struct vp_actions actions, struct vp_summary *summary);
bool vp_actions_output_to(struct vp_actions actions, uint32_t port);
bool vp_actions_use_group(struct vp_actions actions, uint32_t group);

/* Where an action runs within an action set or a bucket (OpenFlow 1.5, 5.6). Of each rank only the last action
 * runs, except that all of VP_RANK_REWRITE do. Of the ranks from VP_RANK_FINAL only the first present runs, and
 * without one nothing does. */
enum { VP_RANK_IGNORED, VP_RANK_REWRITE = 7, VP_RANK_FINAL, VP_RANKS = VP_RANK_FINAL + 5 };
unsigned vp_action_rank(const struct vp_action *action);

/* Some bits of a field. A few fields are wider on the wire than in the header: their top bits are `outside`, read
 * as zero and can't be written. */
struct vp_subfield {
    unsigned at, width, outside;
};

static inline struct vp_subfield vp_subfield(unsigned field, unsigned offset, unsigned width)
{
    unsigned above = offset < vp_fields[field].width ? vp_fields[field].width - offset : 0;
    unsigned inside = width < above ? width : above;
    return (struct vp_subfield){vp_fields[field].offset + above - inside, inside, width - inside};
}

static inline struct vp_subfield vp_target_of(const struct vp_action *action)
{
    return vp_subfield(action->field, action->offset, action->width);
}

static inline struct vp_subfield vp_source_of(const struct vp_action *action)
{
    return vp_subfield(action->source, action->source_offset, action->width);
}

/* Adds `value` under `mask` to the cube, as `width` (up to 128) bits from header bit `at`. */
void vp_cube_set_wide(struct vp_cube *cube, unsigned at, unsigned width, const uint64_t value[2],
                      const uint64_t mask[2]);

/* What one action may write: constants in `fixed`, and other values in the mask of `varying`. */
void vp_action_writes(const struct vp_action *action, struct vp_cube *fixed, struct vp_cube *varying);

#endif
