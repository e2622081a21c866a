/* The ct action: a packet of a new connection is certain, and every other state is possible. */
#include "walk/pipeline.h"

enum { NEW = 1, ESTABLISHED = 2, RELATED = 4, REPLY = 8, INVALID = 16, TRACKED = 32, SNAT = 64, DNAT = 128 };
enum { NAT_SOURCE = 1, NAT_DESTINATION = 2 };

/* NEW is here for a connection that was committed but has had no reply: it may carry a mark. */
static const uint8_t other_states[] = {
    NEW,
    ESTABLISHED,
    ESTABLISHED | REPLY,
    RELATED,
    RELATED | REPLY,
    RELATED | NEW,
    RELATED | ESTABLISHED,
    INVALID,
    RELATED | ESTABLISHED | REPLY,
};

void vp_clear_connection(struct vp_run *run)
{
    for (unsigned at = VP_AT_CT_STATE; at < VP_AT_CONJ_ID; at += 64)
        vp_write_constant(run->walk, &run->header, at, 64, 0);
}

static void translate(struct vp_run *run, unsigned side, const struct vp_action *nat, bool is_new)
{
    struct vp_walk *walk = run->walk;
    unsigned ipv4 = side == NAT_SOURCE ? VP_AT_NW_SRC : VP_AT_NW_DST;
    unsigned ipv6 = side == NAT_SOURCE ? VP_AT_IPV6_SRC : VP_AT_IPV6_DST;
    vp_write_unknown(walk, &run->header, side == NAT_SOURCE ? VP_AT_TP_SRC : VP_AT_TP_DST, 16);
    if (!is_new) {
        vp_write_unknown(walk, &run->header, ipv4, 32);
        vp_write_unknown(walk, &run->header, ipv6, 128);
    } else if (nat->width == 32 || nat->width == 128) {
        /* The bits above the first at which the range's ends differ are fixed. */
        uint64_t high = nat->value[1] ^ nat->mask[1], low = nat->value[0] ^ nat->mask[0];
        uint64_t fixed[2] = {high  ? 0
                             : low ? ~(UINT64_MAX >> __builtin_clzll(low))
                                   : UINT64_MAX,
                             high ? ~(UINT64_MAX >> __builtin_clzll(high)) : UINT64_MAX};
        vp_write_unknown(walk, &run->header, nat->width == 32 ? ipv4 : ipv6, nat->width);
        vp_write_masked(walk, &run->header, nat->width == 32 ? ipv4 : ipv6, nat->width, nat->value, fixed);
    }
    vp_doubt(run, VP_CAUSE_NAT);
}

/* Sends a copy through the connection tracker and on to the action's table. The packet itself then goes on. */
static void track(struct vp_run *run, unsigned state, bool is_new)
{
    struct vp_walk *walk = run->walk;
    struct vp_header *header = &run->header;
    const struct vp_action *action = run->action;
    const struct vp_action *nat = action->body && action[1].code == VP_A_NAT ? &action[1] : NULL;
    vp_symbol zone[16];
    if (action->width)
        vp_read_field(run, action->source, vp_source_of(action), zone);
    bool translated = false;
    for (unsigned side = NAT_SOURCE; nat && !(state & INVALID) && side <= NAT_DESTINATION; side++) {
        if (is_new && !(nat->flags & side))
            continue;
        translate(run, side, nat, is_new);
        translated = true;
    }
    vp_clear_connection(run);
    if (action->value[0] == VP_ALL_TABLES)
        return;

    vp_branch_off(run, VP_FRAME_FORK);
    run->state.kept = run->state.copies;
    run->state.table = (uint8_t)action->value[0];
    vp_push_frame(run, VP_FRAME_LOOKUP);
    if (action->flags & VP_CT_COMMIT)
        run->state.actions = vp_action_body(action);
    vp_serialise(walk, header);
    if (!vp_parse(walk, header))
        vp_give_up(run, VP_CAUSE_TAGS);
    vp_write_constant(walk, header, VP_AT_CT_STATE, 8, state | TRACKED);
    if (translated)
        vp_write_unknown(walk, header, VP_AT_CT_STATE, 2); /* snat and dnat */
    if (action->width)
        vp_write(walk, header, VP_AT_CT_ZONE, 16, zone);
    else
        vp_write_constant(walk, header, VP_AT_CT_ZONE, 16, action->arg);
    for (unsigned at = is_new ? VP_AT_CT_NW_SRC : VP_AT_CT_MARK; at < VP_AT_CONJ_ID; at += 32)
        vp_write_unknown(walk, header, at, 32);
}

void vp_run_conntrack(struct vp_run *run)
{
    const struct vp_action *action = run->action;
    bool forks = action->value[0] != VP_ALL_TABLES, translates = action->body && action[1].code == VP_A_NAT;
    /* States that no rule tells apart need only one run. */
    uint64_t used = forks ? vp_bits(run->walk->network->trie.matched, VP_AT_CT_STATE, 8) | INVALID : 0;
    for (size_t i = 0; (forks || translates) && i < sizeof other_states; i++) {
        size_t same = 0;
        while ((other_states[same] ^ other_states[i]) & used)
            same++;
        if (same < i)
            continue;
        struct vp_run other = *run;
        vp_doubt(&other, VP_CAUSE_CONNECTION);
        track(&other, other_states[i], false);
        vp_queue_run(&other);
    }
    track(run, NEW, true);
}
