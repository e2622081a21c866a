/* The messages about rules: FlowMod, flow-removed and the flow statistics reply, in each version and in NXM. */
#include "wire/parts.h"

/* A FlowMod with this cookie asks Open vSwitch to set none. */
#define NO_COOKIE UINT64_MAX

static bool is_delete(const struct vp_change *change)
{
    return change->command == VP_DELETE || change->command == VP_DELETE_STRICT;
}

static struct vp_change *add_rule_change(struct vp_decoder *decoder, enum vp_command command, uint8_t table,
                                         uint16_t priority)
{
    struct vp_change *change = add_change(decoder, command);
    change->table = table;
    change->priority = priority;
    change->port = VP_PORT_ANY;
    change->group = VP_GROUP_ANY;
    return change;
}

static void set_timeouts(struct vp_change *change, const uint8_t *idle_and_hard)
{
    change->idle_timeout = be16(idle_and_hard);
    change->hard_timeout = be16(idle_and_hard + 2);
}

static unsigned known_flags(const struct vp_decoder *decoder)
{
    return decoder->version >= OF13 ? 0x1f : decoder->version == OF12 ? 0x7 : 0x3;
}

/* FlowMod. */

/* Open vSwitch checks a delete's actions too, and then ignores them. Only a delete has output filters. */
static bool finish_flow_mod(struct vp_decoder *decoder, struct vp_change *change, unsigned flags, uint32_t out_port,
                            uint32_t out_group, struct vp_bytes instructions)
{
    if (flags & ~known_flags(decoder))
        return vp_refuse(decoder, "the FlowMod's flags %#x are unknown, or ask for the emergency table", flags);
    if (!vp_decode_instructions(decoder, instructions, change))
        return false;
    if (is_delete(change)) {
        drop_slots(decoder, vp_change_actions(change));
        change->action_count = change->idle_timeout = change->hard_timeout = 0;
        change->port = out_port;
        change->group = out_group;
    } else {
        change->flags |= (uint16_t)flags;
    }
    return true;
}

/* OpenFlow 1.0's FlowMod and NXT_FLOW_MOD share these 24 bytes, from the cookie to the flags. */
static struct vp_change *start_flow_mod10(struct vp_decoder *decoder, const uint8_t *fixed)
{
    unsigned command = be16(fixed + 8), table = VP_ALL_TABLES;
    if (decoder->table_in_command || decoder->version != OF10) {
        table = command >> 8;
        command &= 0xff;
    }
    if (command > VP_DELETE_STRICT) {
        vp_refuse(decoder, "the FlowMod has the unknown command %u", command);
        return NULL;
    }
    if (command == VP_ADD && table == VP_ALL_TABLES)
        table = 0;
    struct vp_change *change = add_rule_change(decoder, (enum vp_command)command, (uint8_t)table, be16(fixed + 14));
    set_timeouts(change, fixed + 10);
    return change;
}

/* The message's cookie is one to set. A filter, if the match had one, is already in the change. */
static bool finish_flow_mod10(struct vp_decoder *decoder, struct vp_change *change, const uint8_t *fixed,
                              struct vp_bytes actions)
{
    uint64_t cookie = be64(fixed);
    if (change->command == VP_ADD) {
        if (change->cookie_mask)
            return vp_refuse(decoder, "an add has a cookie filter");
        change->cookie = cookie;
    } else if (!is_delete(change) && cookie != NO_COOKIE) {
        if ((cookie & change->cookie_mask) != change->cookie)
            return vp_refuse(decoder, "the model can't hold a modify that finds one cookie and sets another");
        change->cookie = cookie;
        change->flags = VP_SET_COOKIE | (change->cookie_mask ? 0 : VP_ADD_IF_MISSING);
    }
    return finish_flow_mod(decoder, change, be16(fixed + 22), widen_port(be16(fixed + 20)), VP_GROUP_ANY, actions);
}

static bool decode_flow_mod10(struct vp_decoder *decoder, struct vp_bytes body)
{
    const uint8_t *match = take(&body, OF10_MATCH_SIZE + 24);
    if (!match)
        return vp_refuse(decoder, "the FlowMod is cut short");
    struct vp_change *change = start_flow_mod10(decoder, match + OF10_MATCH_SIZE);
    return change && vp_decode_match10(decoder, match, change) &&
           finish_flow_mod10(decoder, change, match + OF10_MATCH_SIZE, body);
}

bool vp_decode_nx_flow_mod(struct vp_decoder *decoder, struct vp_bytes body)
{
    const uint8_t *fixed = take(&body, 32);
    if (!fixed)
        return vp_refuse(decoder, "the FlowMod is cut short");
    struct vp_change *change = start_flow_mod10(decoder, fixed);
    return change && vp_take_nx_match(decoder, &body, be16(fixed + 24), true, change) &&
           finish_flow_mod10(decoder, change, fixed, body);
}

bool vp_decode_flow_mod(struct vp_decoder *decoder, struct vp_bytes body)
{
    if (decoder->version == OF10)
        return decode_flow_mod10(decoder, body);
    const uint8_t *fixed = take(&body, 40);
    if (!fixed)
        return vp_refuse(decoder, "the FlowMod is cut short");
    if (fixed[17] > VP_DELETE_STRICT)
        return vp_refuse(decoder, "the FlowMod has the unknown command %u", fixed[17]);
    struct vp_change *change = add_rule_change(decoder, (enum vp_command)fixed[17], fixed[16], be16(fixed + 22));
    if (change->table == VP_ALL_TABLES && (decoder->version == OF11 || !is_delete(change)))
        return vp_refuse(decoder, "only a delete, from OpenFlow 1.2 on, may name all tables");
    set_timeouts(change, fixed + 18);

    uint64_t cookie = be64(fixed), cookie_mask = be64(fixed + 8);
    if (change->command == VP_ADD) {
        change->cookie = cookie;
        change->importance = decoder->version >= OF14 ? be16(fixed + 38) : 0;
    } else if (decoder->version == OF11 && !is_delete(change) && !cookie_mask && cookie != NO_COOKIE) {
        change->cookie = cookie;
        change->flags = VP_ADD_IF_MISSING;
    } else {
        change->cookie = cookie & cookie_mask;
        change->cookie_mask = cookie_mask;
    }
    return vp_take_match(decoder, &body, change) &&
           finish_flow_mod(decoder, change, be16(fixed + 36), be32(fixed + 28), be32(fixed + 32), body);
}

/* Flow-removed. The cookie is a filter, so that late news of one rule spares a successor with another cookie. */

static struct vp_change *add_removal(struct vp_decoder *decoder, uint8_t table, uint16_t priority, uint64_t cookie)
{
    struct vp_change *change = add_rule_change(decoder, VP_DELETE_STRICT, table, priority);
    change->cookie = cookie;
    change->cookie_mask = UINT64_MAX;
    return change;
}

bool vp_decode_flow_removed(struct vp_decoder *decoder, struct vp_bytes body)
{
    const uint8_t *at = take(&body, decoder->version == OF10 ? 80 : decoder->version == OF15 ? 16 : 40);
    if (!at)
        return vp_refuse(decoder, "the flow-removed message is cut short");
    if (decoder->version == OF10)
        return vp_decode_match10(decoder, at, add_removal(decoder, VP_ALL_TABLES, be16(at + 48), be64(at + 40)));
    if (decoder->version == OF15)
        return vp_take_match(decoder, &body, add_removal(decoder, at[0], be16(at + 2), be64(at + 8)));
    return vp_take_match(decoder, &body, add_removal(decoder, at[11], be16(at + 8), be64(at)));
}

bool vp_decode_nx_flow_removed(struct vp_decoder *decoder, struct vp_bytes body)
{
    const uint8_t *at = take(&body, 40);
    if (!at)
        return vp_refuse(decoder, "the flow-removed message is cut short");
    uint8_t table = at[11] ? (uint8_t)(at[11] - 1) : VP_ALL_TABLES;
    struct vp_change *change = add_removal(decoder, table, be16(at + 8), be64(at));
    return vp_take_nx_match(decoder, &body, be16(at + 22), false, change);
}

/* Flow statistics. */

static struct vp_change *add_listed_rule(struct vp_decoder *decoder, uint8_t table,
                                         const uint8_t *priority_and_timeouts, const uint8_t *cookie)
{
    struct vp_change *change = add_rule_change(decoder, VP_ADD, table, be16(priority_and_timeouts));
    set_timeouts(change, priority_and_timeouts + 2);
    change->cookie = be64(cookie);
    return change;
}

static bool finish_listed_rule(struct vp_decoder *decoder, struct vp_bytes instructions, struct vp_change *change)
{
    if (change->table == VP_ALL_TABLES)
        return vp_refuse(decoder, "a listed rule is in no table");
    return vp_decode_instructions(decoder, instructions, change);
}

static bool decode_listed_rule(struct vp_decoder *decoder, struct vp_bytes entry, size_t fixed_size)
{
    const uint8_t *at = take(&entry, fixed_size);
    if (decoder->version == OF10) {
        struct vp_change *change = add_listed_rule(decoder, at[2], at + 52, at + 64);
        return vp_decode_match10(decoder, at + 4, change) && finish_listed_rule(decoder, entry, change);
    }

    bool described = decoder->version == OF15;
    const uint8_t *priority = at + (described ? 6 : 12), *cookie = at + (described ? 16 : 24);
    struct vp_change *change = add_listed_rule(decoder, at[described ? 4 : 2], priority, cookie);
    change->flags = decoder->version >= OF13 ? (uint16_t)(be16(priority + 6) & known_flags(decoder)) : 0;
    change->importance = decoder->version >= OF14 ? be16(priority + 8) : 0;
    uint16_t reserved;
    struct vp_bytes counters; /* OpenFlow 1.5 frames them as a property is framed */
    return vp_take_match(decoder, &entry, change) &&
           (!described || vp_take_property(decoder, &entry, &reserved, &counters)) &&
           finish_listed_rule(decoder, entry, change);
}

bool vp_decode_flow_reply(struct vp_decoder *decoder, struct vp_bytes body)
{
    size_t fixed_size = decoder->version == OF10 ? 88 : decoder->version == OF15 ? 24 : 48;
    for (struct vp_bytes entry; body.size;)
        if (!take_item(decoder, &body, 0, fixed_size, "a listed rule", &entry) ||
            !decode_listed_rule(decoder, entry, fixed_size))
            return false;
    return true;
}

bool vp_decode_nx_flow_reply(struct vp_decoder *decoder, struct vp_bytes body)
{
    for (struct vp_bytes entry; body.size;) {
        if (!take_item(decoder, &body, 0, 48, "a listed rule", &entry))
            return false;
        const uint8_t *at = take(&entry, 48);
        struct vp_change *change = add_listed_rule(decoder, at[2], at + 12, at + 24);
        if (!vp_take_nx_match(decoder, &entry, be16(at + 18), false, change) ||
            !finish_listed_rule(decoder, entry, change))
            return false;
    }
    return true;
}
