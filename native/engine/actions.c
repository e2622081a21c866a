/* Validation and summaries of action lists. */
#include "engine/actions.h"

#include <string.h>

static bool fits(unsigned field, unsigned offset, unsigned width)
{
    return field < VP_FIELD_COUNT && width && offset + width <= 8u * vp_fields[field].wire_bytes;
}

static bool well_formed(const struct vp_action *action)
{
    bool target = fits(action->field, action->offset, action->width);
    bool source = fits(action->source, action->source_offset, action->width);
    if (vp_action_has_payload(action))
        return action->arg <= action->body * sizeof *action;
    switch (action->code) {
    case VP_A_CT:
        return action->value[0] <= VP_ALL_TABLES && (!action->width || (source && action->width == 16));
    case VP_A_LEARN:
        return action->arg <= VP_ALL_TABLES;
    case VP_A_CLONE:
    case VP_A_WRITE_ACTIONS:
    case VP_A_BUCKET:
        return true;
    }
    if (action->body)
        return false;
    if (vp_is_bare_write(action))
        return !action->field && !action->source && action->width && action->width <= 128 &&
               action->offset + action->width <= VP_BITS && action->source_offset + action->width <= VP_BITS;
    if (action->code == VP_A_OUTPUT && action->flags & VP_BARE)
        return action->arg <= VP_PORT_UNSET;
    switch (action->code) {
    case VP_A_SET_FIELD:
        return action->field < VP_FIELD_COUNT;
    case VP_A_MOVE:
        return target && source;
    case VP_A_STACK_PUSH:
    case VP_A_STACK_POP:
        return target;
    case VP_A_OUTPUT_FIELD:
    case VP_A_LEARN_OUTPUT:
        return source;
    case VP_A_LEARN_MATCH:
    case VP_A_LEARN_LOAD:
        return target && (source || action->source == VP_NO_FIELD);
    case VP_A_RESUBMIT:
        return action->value[0] <= VP_ALL_TABLES;
    case VP_A_GOTO_TABLE:
        return action->arg < VP_ALL_TABLES;
    case VP_A_CONJUNCTION:
        return action->value[0] >= 1 && action->value[0] <= action->value[1] && action->value[1] <= 64;
    default:
        return action->code < VP_ACTION_COUNT;
    }
}

static bool in_mac_addresses(unsigned at, unsigned width)
{
    return at >= VP_AT_ETH_DST && at + width <= VP_AT_ETH_SRC + VP_WIDTH_ETH_SRC;
}

/* A move can make a rule depend on bits that no rule matches. Routers move only MAC addresses, and a network that
 * matches those is not taken for plain, so that much needs no exact walk. */
static unsigned traits_of_bare_write(const struct vp_action *action)
{
    bool simple = action->code == VP_A_SET_FIELD || (in_mac_addresses(action->offset, action->width) &&
                                                     in_mac_addresses(action->source_offset, action->width));
    return VP_WRITES | (simple ? 0 : VP_INTRICATE);
}

static unsigned traits_of(const struct vp_action *action)
{
    if (vp_is_bare_write(action))
        return traits_of_bare_write(action);
    switch (action->code) {
    case VP_A_OUTPUT:
    case VP_A_ENQUEUE:
        if (action->arg == VP_PORT_NORMAL || action->arg == VP_PORT_TABLE)
            return VP_INTRICATE | (action->arg == VP_PORT_NORMAL ? VP_WRITES : 0);
        return action->arg == VP_PORT_CONTROLLER ? 0 : VP_SENDS;
    case VP_A_CONTROLLER:
    case VP_A_SET_QUEUE:
    case VP_A_POP_QUEUE:
    case VP_A_METER:
    case VP_A_NOTE:
    case VP_A_CLEAR_ACTIONS:
    case VP_A_WRITE_METADATA:
    case VP_A_BUCKET:
        return 0;
    case VP_A_GOTO_TABLE:
        return VP_GOES_ON;
    case VP_A_GROUP:
        return VP_USES_GROUP | VP_SENDS;
    case VP_A_SET_FIELD:
        return VP_WRITES | (vp_fields[action->field].offset / 64 == VP_AT_IN_PORT / 64 ? VP_INTRICATE : 0);
    case VP_A_PUSH_VLAN:
    case VP_A_POP_VLAN:
    case VP_A_SET_VLAN_VID:
    case VP_A_SET_VLAN_PCP:
    case VP_A_DEC_TTL:
        return VP_WRITES;
    case VP_A_CONJUNCTION:
        return VP_INTRICATE | VP_CONJOINS;
    case VP_A_LEARN:
        return VP_INTRICATE | VP_LEARNS;
    default:
        return VP_INTRICATE | VP_WRITES;
    }
}

bool vp_actions_summarise(struct vp_actions actions, struct vp_summary *summary)
{
    const struct vp_action *ends[VP_MAX_NESTING + 1] = {actions.end};
    size_t depth = 0;
    *summary = (struct vp_summary){0};
    for (const struct vp_action *action = actions.first; action < actions.end; action = vp_action_step(action)) {
        while (action == ends[depth])
            depth--;
        if (action->body >= ends[depth] - action || !well_formed(action))
            return false;
        if (action->body && !vp_action_has_payload(action)) {
            if (depth == VP_MAX_NESTING)
                return false;
            ends[++depth] = vp_action_next(action);
        }
        summary->traits |= (uint8_t)traits_of(action);
        summary->pushes += action->code == VP_A_PUSH_VLAN && summary->pushes < 2;
    }
    if (actions.end - actions.first == 1 && actions.first->code == VP_A_OUTPUT && actions.first->arg < VP_PORT_MAX &&
        !(actions.first->flags & VP_BARE))
        summary->only_output = actions.first->arg + 1;
    summary->ready = true;
    return true;
}

bool vp_actions_output_to(struct vp_actions actions, uint32_t port)
{
    for (const struct vp_action *action = actions.first; action < actions.end; action = vp_action_step(action)) {
        bool outputs = action->code == VP_A_OUTPUT || action->code == VP_A_ENQUEUE;
        if (outputs ? action->arg == port : action->code == VP_A_CONTROLLER && port == VP_PORT_CONTROLLER)
            return true;
    }
    return false;
}

bool vp_actions_use_group(struct vp_actions actions, uint32_t group)
{
    for (const struct vp_action *action = actions.first; action < actions.end; action = vp_action_step(action))
        if (action->code == VP_A_GROUP && action->arg == group)
            return true;
    return false;
}

unsigned vp_action_rank(const struct vp_action *action)
{
    static const uint8_t ranks[VP_ACTION_COUNT] = {
        [VP_A_POP_VLAN] = 1,
        [VP_A_POP_MPLS] = 2,
        [VP_A_PUSH_MPLS] = 3,
        [VP_A_PUSH_VLAN] = 4,
        [VP_A_DEC_TTL] = 5,
        [VP_A_DEC_MPLS_TTL] = 6,
        [VP_A_SET_FIELD] = VP_RANK_REWRITE,
        [VP_A_MOVE] = VP_RANK_REWRITE,
        [VP_A_SET_VLAN_VID] = VP_RANK_REWRITE,
        [VP_A_SET_VLAN_PCP] = VP_RANK_REWRITE,
        [VP_A_SET_QUEUE] = VP_RANK_REWRITE,
        [VP_A_COPY_TTL_IN] = VP_RANK_REWRITE,
        [VP_A_COPY_TTL_OUT] = VP_RANK_REWRITE,
        [VP_A_UNKNOWN] = VP_RANK_REWRITE,
        [VP_A_GROUP] = VP_RANK_FINAL,
        [VP_A_OUTPUT] = VP_RANK_FINAL + 1,
        [VP_A_RESUBMIT] = VP_RANK_FINAL + 2,
        [VP_A_CT_CLEAR] = VP_RANK_FINAL + 3,
        [VP_A_CT] = VP_RANK_FINAL + 4,
    };
    return ranks[action->code];
}

void vp_cube_set_wide(struct vp_cube *cube, unsigned at, unsigned width, const uint64_t value[2],
                      const uint64_t mask[2])
{
    unsigned high = width > 64 ? width - 64 : 0;
    if (high)
        vp_cube_set(cube, at, high, value[1], mask[1]);
    if (width)
        vp_cube_set(cube, at + high, width - high, value[0], mask[0]);
}

static void vary(struct vp_cube *varying, unsigned at, unsigned width)
{
    static const uint64_t zeros[2] = {0, 0}, ones[2] = {UINT64_MAX, UINT64_MAX};
    vp_cube_set_wide(varying, at, width, zeros, ones);
}

#define VARY(field) vary(varying, VP_AT_##field, VP_WIDTH_##field)

void vp_action_writes(const struct vp_action *action, struct vp_cube *fixed, struct vp_cube *varying)
{
    memset(fixed, 0, sizeof *fixed);
    memset(varying, 0, sizeof *varying);
    if (vp_is_bare_write(action)) {
        bool sets = action->code == VP_A_SET_FIELD;
        if (sets)
            vp_cube_set_wide(fixed, action->offset, action->width, action->value, action->mask);
        vp_cube_set_wide(varying, action->offset, action->width, (uint64_t[]){0, 0},
                         (uint64_t[]){sets ? ~action->mask[0] : UINT64_MAX, sets ? ~action->mask[1] : UINT64_MAX});
        return;
    }
    switch (action->code) {
    case VP_A_SET_FIELD:
        vp_cube_set_wide(fixed, vp_fields[action->field].offset, vp_fields[action->field].width, action->value,
                         action->mask);
        break;
    case VP_A_WRITE_METADATA:
        vp_cube_set(fixed, VP_AT_METADATA, 64, action->value[0], action->mask[0]);
        break;
    case VP_A_MOVE:
    case VP_A_STACK_POP:
    case VP_A_LEARN_LOAD:
        vary(varying, vp_target_of(action).at, vp_target_of(action).width);
        break;
    case VP_A_PUSH_VLAN:
    case VP_A_POP_VLAN:
    case VP_A_SET_VLAN_VID:
    case VP_A_SET_VLAN_PCP:
        VARY(VLAN_TCI);
        break;
    case VP_A_OUTPUT:
    case VP_A_ENQUEUE:
    case VP_A_OUTPUT_FIELD: /* NORMAL may change the tag, and a field may name it */
        if (action->code == VP_A_OUTPUT_FIELD || action->arg == VP_PORT_NORMAL)
            VARY(VLAN_TCI);
        break;
    case VP_A_PUSH_MPLS:
    case VP_A_POP_MPLS:
        VARY(ETH_TYPE);
        vary(varying, VP_AT_MPLS_LABEL, 32);
        vary(varying, VP_AT_MPLS_LSE1, 64);
        break;
    case VP_A_DEC_TTL:
        VARY(NW_TTL);
        break;
    case VP_A_DEC_MPLS_TTL:
        VARY(MPLS_TTL);
        break;
    case VP_A_NAT:
        VARY(NW_SRC);
        VARY(NW_DST);
        VARY(IPV6_SRC);
        VARY(IPV6_DST);
        VARY(TP_SRC);
        VARY(TP_DST);
        break;
    }
    /* Writing part of a tag can add or remove the whole of it, and so uncover the next one. */
    if (vp_bits(fixed->mask, VP_AT_VLAN_TCI, 16) || vp_bits(varying->mask, VP_AT_VLAN_TCI, 16)) {
        VARY(VLAN_TCI);
        vary(varying, VP_AT_VLAN_TCI1, 48);
    }
}
