/* Action sets and buckets, kept in the order in which they run. */
#include "walk/pipeline.h"

static struct vp_actions list_of(const struct vp_walk *walk, uint32_t id)
{
    if (!id)
        return (struct vp_actions){NULL, NULL};
    const struct vp_action *first = vp_string_bytes(&walk->lists, id);
    return (struct vp_actions){first, first + vp_string(&walk->lists, id)->size / sizeof *first};
}

static void append(struct vp_walk *walk, const struct vp_action *action)
{
    for (const struct vp_action *slot = action; slot < vp_action_next(action); slot++)
        VP_WALK_APPEND(walk, walk->scratch, *slot);
}

uint32_t vp_write_actions(struct vp_walk *walk, uint32_t id, struct vp_actions actions)
{
    const struct vp_actions lists[] = {list_of(walk, id), actions};
    walk->scratch.count = 0;
    for (unsigned rank = VP_RANK_IGNORED + 1; rank < VP_RANKS; rank++) {
        const struct vp_action *last = NULL;
        for (size_t i = 0; i < 2; i++) {
            for (const struct vp_action *at = lists[i].first; at != lists[i].end; at = vp_action_next(at)) {
                if (vp_action_rank(at) != rank)
                    continue;
                if (rank == VP_RANK_REWRITE)
                    append(walk, at);
                else
                    last = at;
            }
        }
        if (last)
            append(walk, last);
        if (last && rank >= VP_RANK_FINAL)
            break;
    }
    size_t size = walk->scratch.count * sizeof *walk->scratch.at;
    return size ? vp_walk_intern(walk, &walk->lists, walk->scratch.at, size) : 0;
}

struct vp_actions vp_actions_to_run(const struct vp_walk *walk, uint32_t id)
{
    struct vp_actions list = list_of(walk, id);
    for (const struct vp_action *action = list.first; action != list.end; action = vp_action_next(action))
        if (vp_action_rank(action) >= VP_RANK_FINAL || action->code == VP_A_UNKNOWN)
            return list;
    return list_of(walk, 0);
}

uint32_t vp_action_set_output(const struct vp_walk *walk, uint32_t id)
{
    struct vp_actions list = list_of(walk, id);
    for (const struct vp_action *action = list.first; action != list.end; action = vp_action_next(action))
        if (action->code == VP_A_OUTPUT)
            return action->arg;
    return VP_PORT_UNSET;
}
