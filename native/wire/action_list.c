/* Lists of actions and of instructions: their nesting, their order, and what may stand where. */
#include "wire/parts.h"

static bool writes_connection(const struct vp_action *action)
{
    bool writes = action->code == VP_A_SET_FIELD || action->code == VP_A_MOVE;
    return writes && (action->field == VP_F_CT_MARK || action->field == VP_F_CT_LABEL);
}

static bool check_place(struct vp_decoder *decoder, const struct vp_action *action, const struct vp_action *owner)
{
    bool in_ct = owner && owner->code == VP_A_CT, needs_ct = action->code == VP_A_NAT || writes_connection(action);
    if (needs_ct && !in_ct)
        return vp_refuse(decoder, "nat, or a write to ct_mark or ct_label, is outside ct");
    if (in_ct && !needs_ct && action->code != VP_A_UNKNOWN)
        return vp_refuse(decoder, "ct holds an action other than nat or a write to ct_mark or ct_label");
    if (owner && (action->code == VP_A_WRITE_METADATA || action->code == VP_A_CONJUNCTION))
        return vp_refuse(decoder, "write_metadata or conjunction is inside another action or a bucket");
    return true;
}

/* Moves the NAT that was just appended to the front of its CT's body. */
static bool hoist_nat(struct vp_decoder *decoder, struct vp_action *ct, struct vp_action *nat)
{
    struct vp_action *first = ct + 1, saved = *nat;
    if (first != nat && first->code == VP_A_NAT)
        return vp_refuse(decoder, "ct holds nat twice");
    memmove(first + 1, first, (size_t)(nat - first) * sizeof *nat);
    *first = saved;
    return true;
}

bool vp_decode_actions(struct vp_decoder *decoder, struct vp_bytes list, struct vp_action *owner)
{
    /* The lists that the one in hand interrupts. */
    struct {
        struct vp_bytes list;
        struct vp_action *owner;
    } outer[VP_MAX_NESTING];
    size_t depth = 0, deepest = VP_MAX_NESTING - (owner != NULL);

    for (;;) {
        while (!list.size) {
            if (owner)
                end_body(decoder, owner);
            if (!depth--)
                return true;
            list = outer[depth].list;
            owner = outer[depth].owner;
        }
        struct vp_bytes bytes;
        if (!take_item(decoder, &list, 2, 8, "an action", &bytes))
            return false;
        struct vp_action *action = vp_decode_action(decoder, bytes);
        if (!action || !check_place(decoder, action, owner))
            return false;
        if (action->code == VP_A_CLONE || action->code == VP_A_CT) {
            if (depth == deepest)
                return vp_refuse(decoder, "actions are nested more than %d deep", VP_MAX_NESTING);
            outer[depth].list = list;
            outer[depth++].owner = owner;
            list = after(bytes, action->code == VP_A_CT ? NX_CT_SIZE : NX_CLONE_SIZE);
            owner = action;
        } else if (action->code == VP_A_NAT && !hoist_nat(decoder, owner, action)) {
            return false;
        } else if (action->code == VP_A_SET_FIELD && !action->mask[0] && !action->mask[1]) {
            drop_slots(decoder, action);
        }
    }
}

enum instruction { GOTO_TABLE = 1, WRITE_METADATA, WRITE_ACTIONS, APPLY_ACTIONS, CLEAR_ACTIONS, METER, STAT_TRIGGER };

static bool is_instruction(const struct vp_decoder *decoder, unsigned type, size_t size)
{
    switch (type) {
    case GOTO_TABLE:
    case CLEAR_ACTIONS:
        return size == 8;
    case WRITE_METADATA:
        return size == 24;
    case WRITE_ACTIONS:
    case APPLY_ACTIONS:
        return true;
    case METER:
        return size == 8 && decoder->version < OF15;
    case STAT_TRIGGER:
        return decoder->version == OF15; /* it only reports counters */
    default:
        return false;
    }
}

/* Instructions run in a fixed order, whatever order they came in. */
static bool decode_instructions(struct vp_decoder *decoder, struct vp_bytes list, uint8_t table)
{
    enum { EXPERIMENTER = 0xffff };
    struct vp_bytes found[STAT_TRIGGER + 1], item;
    unsigned has = 0;
    const uint8_t *experimenter = NULL;
    while (list.size) {
        if (!take_item(decoder, &list, 2, 8, "an instruction", &item))
            return false;
        unsigned type = be16(item.at);
        if (type == EXPERIMENTER) {
            experimenter = item.at + 4;
            continue;
        }
        if (!is_instruction(decoder, type, item.size))
            return vp_refuse(decoder, "instruction %u is unknown, or has a bad length", type);
        if (has >> type & 1)
            return vp_refuse(decoder, "instruction %u is there twice", type);
        has |= 1u << type;
        found[type] = item;
    }

    if (has & 1 << METER)
        add_action(decoder, VP_A_METER, be32(found[METER].at + 4));
    if (experimenter)
        vp_add_unknown(decoder, "experimenter_instruction(%#x)", be32(experimenter));
    if (has & 1 << APPLY_ACTIONS && !vp_decode_actions(decoder, after(found[APPLY_ACTIONS], 8), NULL))
        return false;
    if (has & 1 << CLEAR_ACTIONS)
        add_action(decoder, VP_A_CLEAR_ACTIONS, 0);
    if (has & 1 << WRITE_ACTIONS && found[WRITE_ACTIONS].size > 8 &&
        !vp_decode_actions(decoder, after(found[WRITE_ACTIONS], 8), add_action(decoder, VP_A_WRITE_ACTIONS, 0)))
        return false;
    if (has & 1 << WRITE_METADATA)
        add_write_metadata(decoder, found[WRITE_METADATA].at + 8);
    if (has & 1 << GOTO_TABLE) {
        uint8_t next = found[GOTO_TABLE].at[4];
        if (next == VP_ALL_TABLES || (next <= table && table != VP_ALL_TABLES))
            return vp_refuse(decoder, "goto_table:%u doesn't lead to a later table", next);
        add_action(decoder, VP_A_GOTO_TABLE, next);
    }
    return true;
}

/* Open vSwitch's own conditions on two of its actions. */
static bool check_rule(struct vp_decoder *decoder, const struct vp_action *action, const struct vp_action *end)
{
    bool conjunction = false, other = false, metadata_written = false;
    for (; action < end; action = vp_action_next(action)) {
        if (metadata_written && action->code != VP_A_GOTO_TABLE)
            return vp_refuse(decoder, "an action follows write_metadata");
        metadata_written = action->code == VP_A_WRITE_METADATA;
        conjunction |= action->code == VP_A_CONJUNCTION;
        other |= action->code != VP_A_CONJUNCTION && action->code != VP_A_NOTE;
    }
    return !(conjunction && other) || vp_refuse(decoder, "conjunction stands beside an action other than note");
}

bool vp_decode_instructions(struct vp_decoder *decoder, struct vp_bytes list, struct vp_change *change)
{
    if (decoder->version == OF10 ? !vp_decode_actions(decoder, list, NULL)
                                 : !decode_instructions(decoder, list, change->table))
        return false;
    end_change(decoder, change);
    return check_rule(decoder, vp_change_actions(change), next_slot(decoder));
}
