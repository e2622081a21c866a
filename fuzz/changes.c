/* The generator of changes.h. The saved inputs of the engine's target mean what this file makes of them. */
#include "changes.h"

#include <string.h>

enum { MAX_SLOTS = 64, TABLES = 4, GROUPS = 4 };

struct draft {
    struct input *input;
    enum dialect dialect;
    struct vp_change head;
    struct vp_cube match;
    struct vp_action slots[MAX_SLOTS];
};

/* clang-format off */
static const uint32_t outputs[] = {
    1, 2, 3, 4, 1, 2, 5, 70000, VP_PORT_IN_PORT, VP_PORT_FLOOD, VP_PORT_ALL, VP_PORT_CONTROLLER, VP_PORT_LOCAL,
    VP_PORT_NORMAL, VP_PORT_TABLE, VP_PORT_ANY};
static const uint32_t ports[] = {1, 2, 3, 4, 5, 70000, VP_PORT_LOCAL};
static const uint16_t eth_types[] = {0x0800, 0x86dd, 0x0806, 0x8847, 0x8100, 0x88a8};
static const uint8_t writable[] = {
    VP_F_NW_DST, VP_F_NW_SRC, VP_F_ETH_DST, VP_F_VLAN_VID, VP_F_VLAN_TCI, VP_F_VLAN_PCP, VP_F_REG0, VP_F_METADATA,
    VP_F_TCP_DST, VP_F_NW_TTL, VP_F_IN_PORT, VP_F_IN_PORT_NXM, VP_F_TUN_ID, VP_F_TUN_DST, VP_F_PKT_MARK,
    VP_F_MPLS_LABEL, VP_F_MPLS_TTL, VP_F_IPV6_DST, VP_F_ETH_SRC, VP_F_ARP_OP, VP_F_IP_DSCP, VP_F_XXREG0, VP_F_NW_TOS};
static const uint8_t read_only[] = {
    VP_F_ETH_TYPE, VP_F_NW_PROTO, VP_F_NW_FRAG, VP_F_CT_STATE, VP_F_CT_MARK, VP_F_CT_ZONE, VP_F_CONJ_ID,
    VP_F_ACTSET_OUTPUT, VP_F_MPLS_BOS};
/* The first few suffice for the smaller dialects. */
static const uint8_t common[] = {
    VP_F_NW_DST, VP_F_VLAN_VID, VP_F_ETH_DST, VP_F_METADATA, VP_F_NW_SRC, VP_F_IN_PORT, VP_F_ETH_TYPE, VP_F_NW_DST};
static const uint8_t screenable[] = {
    VP_A_OUTPUT, VP_A_OUTPUT, VP_A_OUTPUT, VP_A_OUTPUT, VP_A_OUTPUT, VP_A_OUTPUT, VP_A_GROUP, VP_A_CONTROLLER,
    VP_A_SET_FIELD, VP_A_SET_FIELD, VP_A_SET_FIELD, VP_A_PUSH_VLAN, VP_A_POP_VLAN, VP_A_SET_VLAN_VID, VP_A_SET_VLAN_PCP,
    VP_A_DEC_TTL};
/* clang-format on */

static unsigned read_field(struct input *input)
{
    unsigned index = below(input, COUNT(writable) + COUNT(read_only));
    return index < COUNT(writable) ? writable[index] : read_only[index - COUNT(writable)];
}

/* One byte gives two bits at each end of the field, and a mask over some of those. */
static struct vp_slot read_value(struct input *input, enum dialect dialect, unsigned field)
{
    unsigned byte = next_byte(input) & (dialect < FEW_FIELDS || !vp_fields[field].maskable ? 0xff : 0xc1);
    unsigned width = vp_fields[field].width < 64 ? vp_fields[field].width : 64;
    uint64_t all = vp_ones(width), value = (byte & 3) | (width > 3 ? (uint64_t)(byte >> 2 & 3) << (width - 2) : 0);
    uint64_t masks[] = {all, all, all & ~(all >> 1), all & ~(all >> 2), 1, 3, all & ~UINT64_C(1), all};
    uint64_t mask = vp_fields[field].maskable ? masks[byte >> 4 & 7] : all;
    if (field == VP_F_ETH_TYPE)
        value = eth_types[byte % COUNT(eth_types)];
    if (field == VP_F_IN_PORT || field == VP_F_IN_PORT_NXM || field == VP_F_ACTSET_OUTPUT)
        value = byte % 6;
    if (field == VP_F_VLAN_TCI || field == VP_F_VLAN_VID)
        value |= byte & 128 ? 0 : 0x1000;
    if (field == VP_F_CT_STATE)
        value = byte & 0x33;
    return (struct vp_slot){value & mask, mask};
}

static void require(struct vp_cube *match, unsigned field, bool second)
{
    struct vp_cube needs[2];
    size_t count = vp_prerequisite_cubes(vp_fields[field].prerequisite, needs);
    const struct vp_cube *need = &needs[second && count > 1];
    for (unsigned word = 0; word < VP_WORDS; word++)
        vp_cube_set(match, word * 64, 64, need->value[word], need->mask[word]);
}

static void read_terms(struct input *input, enum dialect dialect, struct vp_cube *match)
{
    memset(match, 0, sizeof *match);
    unsigned shape = next_byte(input);
    for (unsigned i = 0; i < (dialect < FEW_FIELDS ? shape & 3 : (shape % 4 + 1) / 2); i++) {
        unsigned field = dialect < FEW_FIELDS ? read_field(input) : ONE_OF(input, common);
        field = field == VP_F_IN_PORT_NXM ? VP_F_IN_PORT : field;
        struct vp_slot slot = read_value(input, dialect, field);
        require(match, field, shape & 4);
        vp_cube_set(match, vp_fields[field].offset, vp_fields[field].width < 64 ? vp_fields[field].width : 64,
                    slot.value, slot.mask);
    }
}

void read_match(struct input *input, struct vp_cube *match)
{
    read_terms(input, ANYTHING, match);
}

/* There is always room, since every list stops growing at half of MAX_SLOTS. */
static struct vp_action *add_slot(struct draft *draft, unsigned code)
{
    CHECK(draft->head.action_count < MAX_SLOTS);
    struct vp_action *action = &draft->slots[draft->head.action_count++];
    *action = (struct vp_action){.code = (uint8_t)code};
    return action;
}

static void close_body(struct draft *draft, struct vp_action *action)
{
    action->body = (uint16_t)(draft->slots + draft->head.action_count - action - 1);
}

/* Bits of a field that is written, of one that is read, or of both: the lowest, or the highest on the wire. */
static void read_subfields(struct input *input, struct vp_action *action, bool target, bool source)
{
    static const uint16_t widths[] = {128, 2, 16, 1};
    unsigned shape = next_byte(input);
    action->width = widths[shape % COUNT(widths)];
    if (target)
        action->field = ONE_OF(input, writable);
    if (source)
        action->source = (uint8_t)read_field(input);
    if (target && action->width > vp_fields[action->field].width)
        action->width = vp_fields[action->field].width;
    if (source && action->width > vp_fields[action->source].width)
        action->width = vp_fields[action->source].width;
    if (target && (shape & 0x30) == 0x30)
        action->offset = (uint16_t)(8 * vp_fields[action->field].wire_bytes - action->width);
    if (source && (shape & 0xc0) == 0xc0)
        action->source_offset = (uint16_t)(8 * vp_fields[action->source].wire_bytes - action->width);
}

static void read_set_field(struct draft *draft, struct vp_action *action, unsigned field)
{
    struct vp_slot slot = read_value(draft->input, draft->dialect, field);
    action->field = (uint8_t)field;
    action->value[0] = slot.value;
    action->mask[0] = slot.mask;
}

static void read_conntrack(struct draft *draft, struct vp_action *action)
{
    unsigned shape = next_byte(draft->input);
    action->flags = shape & VP_CT_COMMIT;
    action->value[0] = shape & 2 ? VP_ALL_TABLES : below(draft->input, TABLES);
    if (shape & 4) {
        action->source = VP_F_REG0;
        action->width = 16;
    }
    if (shape & 8) {
        struct vp_action *nat = add_slot(draft, VP_A_NAT);
        nat->flags = (uint8_t)below(draft->input, 3);
        nat->width = !nat->flags ? 0 : shape & 16 ? 128 : 32;
        nat->mask[0] = nat->flags ? shape >> 6 : 0;
    }
    if (shape & 32 && action->flags)
        read_set_field(draft, add_slot(draft, VP_A_SET_FIELD), VP_F_CT_MARK);
}

static void read_learn(struct draft *draft, struct vp_action *action)
{
    struct input *input = draft->input;
    action->arg = below(input, TABLES);
    action->offset = (uint16_t)below(input, 4);
    for (unsigned specs = below(input, 4); specs--;) {
        unsigned shape = next_byte(input);
        struct vp_action *spec = add_slot(draft, VP_A_LEARN_MATCH + shape % 3);
        bool outputs = spec->code == VP_A_LEARN_OUTPUT, constant = !outputs && shape & 128;
        read_subfields(input, spec, !outputs, !constant);
        if (constant) {
            spec->source = VP_NO_FIELD;
            spec->value[0] = shape >> 6 & 1;
        }
    }
}

static void read_actions(struct draft *draft, unsigned depth);

static void read_action(struct draft *draft, unsigned depth)
{
    struct input *input = draft->input;
    unsigned byte = next_byte(input), code = byte % 64;
    /* The spare codes go to the actions that the screen runs. */
    if (code > VP_A_LEARN || code == VP_A_NAT || code == VP_A_CONJUNCTION || (code == VP_A_CLONE && depth > 2))
        code = code == 63 ? VP_A_UNKNOWN : code > 54 ? VP_A_SET_FIELD : VP_A_OUTPUT;
    if (draft->dialect != ANYTHING)
        code = screenable[byte % (draft->dialect == ONLY_OUTPUTS ? 8 : COUNT(screenable))];
    struct vp_action *action = add_slot(draft, code);
    switch (code) {
    case VP_A_OUTPUT:
        action->arg = draft->dialect >= FEW_FIELDS && byte >> 6
                          ? byte >> 6
                          : outputs[below(input, COUNT(outputs) - (draft->dialect == ANYTHING ? 0 : 3))];
        break;
    case VP_A_ENQUEUE:
        action->arg = 1 + (byte >> 6);
        break;
    case VP_A_GROUP:
        action->arg = byte >> 6;
        break;
    case VP_A_SET_FIELD:
        read_set_field(draft, action, draft->dialect < FEW_FIELDS ? ONE_OF(input, writable) : common[below(input, 5)]);
        break;
    case VP_A_OUTPUT_FIELD:
    case VP_A_MOVE:
    case VP_A_STACK_PUSH:
    case VP_A_STACK_POP:
        read_subfields(input, action, code != VP_A_OUTPUT_FIELD, code == VP_A_OUTPUT_FIELD || code == VP_A_MOVE);
        break;
    case VP_A_PUSH_VLAN:
        action->arg = byte & 64 ? 0x88a8 : 0x8100;
        break;
    case VP_A_SET_VLAN_VID:
    case VP_A_SET_VLAN_PCP:
        action->arg = byte >> 7;
        action->flags = byte >> 6 & VP_PUSH_IF_NEEDED;
        break;
    case VP_A_PUSH_MPLS:
    case VP_A_POP_MPLS:
        action->arg = code == VP_A_PUSH_MPLS || byte & 64 ? 0x8847 : 0x0800;
        break;
    case VP_A_RESUBMIT:
        action->arg = byte >> 6 ? byte >> 6 : VP_PORT_IN_PORT;
        action->value[0] = below(input, TABLES + 1);
        action->value[0] = action->value[0] == TABLES ? VP_ALL_TABLES : action->value[0];
        break;
    case VP_A_CLONE:
        read_actions(draft, depth + 1);
        break;
    case VP_A_CT:
        read_conntrack(draft, action);
        break;
    case VP_A_LEARN:
        read_learn(draft, action);
        break;
    }
    close_body(draft, action);
}

static void read_actions(struct draft *draft, unsigned depth)
{
    for (unsigned count = (next_byte(draft->input) + 1u) % 5; count-- && draft->head.action_count < MAX_SLOTS / 2;)
        read_action(draft, depth);
}

static void read_instructions(struct draft *draft)
{
    unsigned shape = next_byte(draft->input);
    if (draft->dialect != ANYTHING)
        shape &= (shape & 0x0c ? 0 : 0x03) | (shape & 0x30 ? 0 : 0x80);
    if (shape >= 0xf8) {
        struct vp_action *clause = add_slot(draft, VP_A_CONJUNCTION);
        clause->arg = shape >> 1 & 1;
        clause->value[0] = 1 + (shape & 1);
        clause->value[1] = 2;
        return;
    }
    read_actions(draft, 0);
    if ((shape & 0x0c) == 0x0c)
        add_slot(draft, VP_A_CLEAR_ACTIONS);
    if ((shape & 0x70) == 0x70) {
        struct vp_action *action = add_slot(draft, VP_A_WRITE_ACTIONS);
        read_actions(draft, 1);
        close_body(draft, action);
    }
    if (shape & 0x80) {
        struct vp_action *action = add_slot(draft, VP_A_WRITE_METADATA);
        read_set_field(draft, action, VP_F_METADATA);
        action->field = 0;
    }
    if (shape & 1 && draft->head.table < TABLES)
        add_slot(draft, VP_A_GOTO_TABLE)->arg = draft->head.table + 1u + (shape >> 1 & 1);
}

static void read_flow_mod(struct draft *draft)
{
    static const uint8_t tables[] = {0, 0, 0, 0, 1, 1, 2, 3};
    static const uint16_t flags[] = {0, VP_CHECK_OVERLAP, VP_ADD_IF_MISSING, VP_SET_COOKIE | VP_SEND_FLOW_REM};
    struct vp_change *head = &draft->head;
    unsigned place = next_byte(draft->input), details = place & 0x80 ? next_byte(draft->input) : 0;
    head->priority = place & 3;
    head->table = (place & 0x60) == 0x60 && head->command != VP_ADD ? VP_ALL_TABLES : tables[place >> 2 & 7];
    if (draft->dialect >= FEW_FIELDS && head->table != VP_ALL_TABLES)
        head->table = head->table == 1;
    head->flags = flags[details & 3];
    head->cookie = details >> 2 & 1;
    head->cookie_mask = head->command == VP_ADD ? 0 : details >> 3 & 1;
    head->idle_timeout = details >> 4 & 1;
    head->port = details & 32 ? 1 : VP_PORT_ANY;
    head->group = details & 64 ? 0 : VP_GROUP_ANY;
    read_terms(draft->input, draft->dialect, &draft->match);
    if (head->command < VP_DELETE)
        read_instructions(draft);
}

static void read_group_mod(struct draft *draft)
{
    static const uint32_t places[] = {VP_BUCKET_ALL, VP_BUCKET_FIRST, VP_BUCKET_LAST, 0, 1};
    struct vp_change *head = &draft->head;
    unsigned shape = next_byte(draft->input);
    head->group = shape & 128 && head->command == VP_GROUP_DELETE ? VP_GROUP_ALL : shape % GROUPS;
    head->table = shape >> 2 & 3;
    head->port = ONE_OF(draft->input, places);
    for (unsigned id = 0; id < (shape >> 4 & 3) && head->command != VP_GROUP_DELETE; id++) {
        unsigned watches = next_byte(draft->input);
        struct vp_action *bucket = add_slot(draft, VP_A_BUCKET);
        bucket->arg = id;
        bucket->offset = !(watches & 128);
        bucket->value[0] = watches & 4 ? 1 + (watches & 3) : VP_PORT_ANY;
        bucket->value[1] = watches & 8 ? watches >> 4 & 3 : VP_GROUP_ANY;
        read_actions(draft, 1);
        close_body(draft, bucket);
    }
}

static struct vp_action bare_write(unsigned code, unsigned field, unsigned source)
{
    return (struct vp_action){.code = (uint8_t)code,
                              .flags = VP_BARE,
                              .offset = vp_fields[field].offset,
                              .source_offset = code == VP_A_MOVE ? vp_fields[source].offset : 0,
                              .width = vp_fields[field].width < 64 ? vp_fields[field].width : 64};
}

/* P4's tags have bits of their own, so the actions on tags become moves, and a write of unknown bits. */
static void make_bare(struct draft *draft)
{
    static const uint8_t fields[] = {VP_F_NW_DST,   VP_F_NW_SRC, VP_F_ETH_DST, VP_F_ETH_SRC,
                                     VP_F_METADATA, VP_F_REG0,   VP_F_TCP_DST, VP_F_IPV6_DST};
    const struct vp_action *end = draft->slots + draft->head.action_count;
    for (struct vp_action *action = draft->slots; action < end; action++) {
        struct vp_action old = *action;
        if (old.code == VP_A_CT || old.code == VP_A_LEARN || old.code == VP_A_WRITE_ACTIONS) {
            action += old.body;
        } else if (old.code == VP_A_OUTPUT && old.arg < VP_PORT_MAX) {
            action->flags = VP_BARE;
        } else if (old.code == VP_A_SET_FIELD) {
            *action = bare_write(old.code, memchr(fields, old.field, sizeof fields) ? old.field : VP_F_ETH_TYPE, 0);
            action->value[0] = old.value[0] & vp_ones(action->width);
            action->mask[0] = old.mask[0] & vp_ones(action->width);
            if (action->offset == VP_AT_ETH_TYPE)
                action->value[0] = eth_types[old.value[0] & 1], action->mask[0] = 0xffff;
        } else if (old.code == VP_A_PUSH_VLAN || old.code == VP_A_POP_VLAN) {
            bool back = old.code == VP_A_POP_VLAN;
            *action = bare_write(VP_A_MOVE, back ? VP_F_ETH_DST : VP_F_ETH_SRC, back ? VP_F_ETH_SRC : VP_F_ETH_DST);
        } else if (old.code == VP_A_SET_VLAN_VID) {
            *action = bare_write(VP_A_MOVE, VP_F_NW_DST, VP_F_NW_SRC);
            action->width = 2; /* a wide move between matched fields makes huge diagrams */
        } else if (old.code == VP_A_SET_VLAN_PCP) {
            *action = bare_write(VP_A_SET_FIELD, VP_F_NW_DST, 0);
        }
    }
}

static void finish(struct draft *draft, vp_records *records)
{
    struct vp_term terms[VP_WORDS];
    draft->head.term_count = (uint16_t)vp_cube_to_terms(&draft->match, terms);
    size_t words = vp_change_size(&draft->head) / sizeof(uint64_t);
    CHECK(VP_RESERVE(*records, words));
    struct vp_change *change = (struct vp_change *)(records->at + records->count);
    *change = draft->head;
    memcpy((void *)vp_change_terms(change), terms, change->term_count * sizeof *terms);
    memcpy((void *)vp_change_actions(change), draft->slots, change->action_count * sizeof *draft->slots);
    records->count += (uint32_t)words;
}

void read_change(struct input *input, struct vocabulary vocabulary, vp_records *records)
{
    unsigned switches = vocabulary.switches;
    unsigned byte = next_byte(input), command = byte % 32;
    struct draft draft = {input, vocabulary.dialect,
                          .head = {byte / 32 % switches, command < VP_COMMAND_COUNT ? command : VP_ADD}};
    struct vp_change *head = &draft.head;
    if (draft.dialect >= FEW_FIELDS && (command == VP_SET_KNOWLEDGE || command == VP_GROUP_REMOVE_BUCKET))
        head->command = VP_ADD;
    if (head->command <= VP_DELETE_STRICT) {
        read_flow_mod(&draft);
        if (vocabulary.bare)
            make_bare(&draft);
    } else if (head->command <= VP_GROUP_ADD_OR_MODIFY) {
        read_group_mod(&draft);
    } else if (head->command == VP_SET_PORT) {
        head->port = ONE_OF(input, ports);
        byte = next_byte(input);
        head->cookie_mask = 1u << byte % 7;
        head->cookie = byte & 128 ? 0 : head->cookie_mask;
    } else if (head->command <= VP_LINK_DELETE) {
        head->port = ONE_OF(input, ports);
        head->cookie = ONE_OF(input, ports);
        byte = next_byte(input);
        head->group = byte / 4 % switches;
        head->table = byte % 4;
    } else {
        byte = next_byte(input);
        head->flags = (uint16_t)(byte % 3);
        head->table = head->command == VP_SET_KNOWLEDGE ? 0 : byte & 128 ? VP_ALL_TABLES : byte / 4 % TABLES;
    }
    finish(&draft, records);
}

void read_routes(struct input *input, struct vocabulary vocabulary, vp_records *records)
{
    unsigned switches = vocabulary.switches;
    unsigned count = next_byte(input), shape = next_byte(input), length = 8 + (shape & 3), ways[2];
    for (size_t i = 0; i < COUNT(ways); i++)
        ways[i] = next_byte(input);
    struct draft draft = {input, .head = {.priority = shape >> 2 & 3, .port = VP_PORT_ANY, .group = VP_GROUP_ANY}};
    count = count < 0xf8 ? count % 24 : count; /* large tables are slow, so they are rare */
    read_terms(input, vocabulary.dialect, &draft.match);
    unsigned field = shape & 16 ? VP_F_IPV6_DST : VP_F_NW_DST;
    require(&draft.match, field, false);
    for (unsigned prefix = 0; prefix < count; prefix++) {
        vp_cube_set(&draft.match, vp_fields[field].offset, length, prefix, UINT64_MAX);
        for (uint32_t id = shape >> 7; id < switches; id++) {
            unsigned port = 1 + (ways[prefix % 4 == 3] >> 2 * id & 3);
            draft.head.switch_id = id;
            draft.head.action_count = 0;
            if (port != 4 || !(shape & 32))
                add_slot(&draft, VP_A_OUTPUT)->arg = port;
            if (vocabulary.bare)
                make_bare(&draft);
            finish(&draft, records);
        }
    }
}
