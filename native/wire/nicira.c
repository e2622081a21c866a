/* Open vSwitch's extension actions, one at a time. Those that keep state are in stateful.c. */
#include "wire/parts.h"

/* name, subtype, size, and whether it may be longer. A name is how ovs-ofctl spells the action. */
#define NICIRA_ACTIONS(ROW)                                 \
    ROW(RESUBMIT, "resubmit", 1, 16, false)                 \
    ROW(SET_TUNNEL, "set_tunnel", 2, 16, false)             \
    ROW(SET_QUEUE, "set_queue", 4, 16, false)               \
    ROW(POP_QUEUE, "pop_queue", 5, 16, false)               \
    ROW(REG_MOVE, "move", 6, 16, true)                      \
    ROW(REG_LOAD, "load", 7, 24, false)                     \
    ROW(NOTE, "note", 8, 16, true)                          \
    ROW(SET_TUNNEL64, "set_tunnel64", 9, 24, false)         \
    ROW(MULTIPATH, "multipath", 10, 32, false)              \
    ROW(BUNDLE, "bundle", 12, 32, true)                     \
    ROW(BUNDLE_LOAD, "bundle_load", 13, 32, true)           \
    ROW(RESUBMIT_TABLE, "resubmit", 14, 16, false)          \
    ROW(OUTPUT_REG, "output", 15, 24, false)                \
    ROW(LEARN, "learn", 16, 32, true)                       \
    ROW(EXIT, "exit", 17, 16, false)                        \
    ROW(DEC_TTL, "dec_ttl", 18, 16, false)                  \
    ROW(FIN_TIMEOUT, "fin_timeout", 19, 16, false)          \
    ROW(CONTROLLER, "controller", 20, 16, false)            \
    ROW(DEC_TTL_CNT_IDS, "dec_ttl", 21, 16, true)           \
    ROW(WRITE_METADATA, "write_metadata", 22, 32, false)    \
    ROW(PUSH_MPLS, "push_mpls", 23, 16, false)              \
    ROW(POP_MPLS, "pop_mpls", 24, 16, false)                \
    ROW(SET_MPLS_TTL, "set_mpls_ttl", 25, 16, false)        \
    ROW(DEC_MPLS_TTL, "dec_mpls_ttl", 26, 16, false)        \
    ROW(STACK_PUSH, "push", 27, 24, false)                  \
    ROW(STACK_POP, "pop", 28, 24, false)                    \
    ROW(SAMPLE, "sample", 29, 24, false)                    \
    ROW(SET_MPLS_LABEL, "set_mpls_label", 30, 16, false)    \
    ROW(SET_MPLS_TC, "set_mpls_tc", 31, 16, false)          \
    ROW(OUTPUT_REG2, "output", 32, 24, false)               \
    ROW(REG_LOAD2, "set_field", 33, 16, true)               \
    ROW(CONJUNCTION, "conjunction", 34, 16, false)          \
    ROW(CT, "ct", 35, NX_CT_SIZE, true)                     \
    ROW(NAT, "nat", 36, 16, true)                           \
    ROW(CONTROLLER2, "controller", 37, 16, true)            \
    ROW(SAMPLE2, "sample", 38, 32, false)                   \
    ROW(OUTPUT_TRUNC, "output_trunc", 39, 16, false)        \
    ROW(GROUP, "group", 40, 16, false)                      \
    ROW(SAMPLE3, "sample", 41, 32, false)                   \
    ROW(CLONE, "clone", 42, NX_CLONE_SIZE, true)            \
    ROW(CT_CLEAR, "ct_clear", 43, 16, false)                \
    ROW(RESUBMIT_CT, "resubmit(ct)", 44, 16, false)         \
    ROW(LEARN2, "learn", 45, 40, true)                      \
    ROW(ENCAP, "encap", 46, 16, true)                       \
    ROW(DECAP, "decap", 47, 16, true)                       \
    ROW(DEC_NSH_TTL, "dec_nsh_ttl", 48, 16, false)          \
    ROW(CHECK_PKT_LARGER, "check_pkt_larger", 49, 24, true) \
    ROW(DELETE_FIELD, "delete_field", 50, 24, true)

enum subtype {
#define ROW(id, name, subtype, size, longer) id = subtype,
    NICIRA_ACTIONS(ROW)
#undef ROW
};

static const struct {
    const char *name;
    uint8_t size;
    bool may_be_longer;
} shapes[] = {
#define ROW(id, name, subtype, size, longer) [subtype] = {name, size, longer},
    NICIRA_ACTIONS(ROW)
#undef ROW
};

static struct vp_action *resubmit(struct vp_decoder *decoder, uint16_t port, uint8_t table)
{
    struct vp_action *action = add_action(decoder, VP_A_RESUBMIT, widen_port(port));
    action->value[0] = table;
    return action;
}

static struct vp_action *load(struct vp_decoder *decoder, const uint8_t *action)
{
    struct vp_bit_range target;
    if (!vp_take_packed_subfield(decoder, (struct vp_bytes){action + 12, 4}, be16(action + 10), &target))
        return NULL;
    uint64_t value = be64(action + 16);
    if (value & ~vp_ones(packed_width(be16(action + 10))))
        return vp_bad_action(decoder, "load");
    if (target.field == VP_NO_FIELD)
        return vp_add_unknown(decoder, "load(class=%#x,field=%u)", be16(action + 12), action[14] >> 1u);
    return vp_add_load(decoder, target, value);
}

static struct vp_action *load2(struct vp_decoder *decoder, struct vp_bytes entry)
{
    struct vp_oxm oxm;
    return vp_take_oxm(decoder, &entry, &oxm) ? vp_add_set_oxm(decoder, &oxm) : NULL;
}

static struct vp_action *output_field(struct vp_decoder *decoder, uint16_t ofs_nbits, struct vp_bytes header)
{
    struct vp_bit_range source;
    if (!vp_take_packed_subfield(decoder, header, ofs_nbits, &source))
        return NULL;
    if (source.field == VP_NO_FIELD)
        return vp_add_unknown(decoder, "output(unknown_field)");
    return with_source(add_action(decoder, VP_A_OUTPUT_FIELD, 0), source);
}

/* The width follows the field's header, which an experimenter's id lengthens. */
static struct vp_action *stack(struct vp_decoder *decoder, enum vp_action_code code, struct vp_bytes action)
{
    struct vp_bytes header = after(action, 12);
    size_t header_size = be16(header.at) == 0xffff ? 8 : 4;
    struct vp_bit_range bits;
    if (!vp_take_subfield(decoder, &header, be16(action.at + 10), be16(header.at + header_size), &bits))
        return NULL;
    if (bits.field == VP_NO_FIELD)
        return vp_add_unknown(decoder, "%s(unknown_field)", code == VP_A_STACK_PUSH ? "push" : "pop");
    return with_target(add_action(decoder, code, 0), bits);
}

struct packet_in {
    uint16_t max_len, id;
    uint8_t reason;
    bool pause;
    uint32_t meter;
    struct vp_bytes userdata;
};

enum { REASON_ACTION = 1 };

static struct vp_action *controller(struct vp_decoder *decoder, struct packet_in options)
{
    /* With no option set, a dump can't tell it from an output. */
    if (options.reason == REASON_ACTION && !options.id && !options.pause && !options.meter && !options.userdata.size)
        return vp_add_output(decoder, VP_PORT_CONTROLLER, options.max_len);
    struct vp_action *action = add_action(decoder, VP_A_CONTROLLER, 0);
    action->flags = options.pause;
    action->value[0] = options.max_len;
    action->value[1] = options.reason;
    action->mask[0] = options.id;
    action->mask[1] = options.meter;
    vp_add_payload(decoder, action, options.userdata);
    return action;
}

static struct vp_action *controller2(struct vp_decoder *decoder, struct vp_bytes properties)
{
    enum { MAX_LEN, ID, REASON, USERDATA, PAUSE, METER };
    struct packet_in options = {.max_len = UINT16_MAX, .reason = REASON_ACTION};
    while (properties.size) {
        uint16_t type;
        struct vp_bytes value;
        if (!vp_take_property(decoder, &properties, &type, &value))
            return NULL;
        if (type == MAX_LEN && value.size >= 2)
            options.max_len = be16(value.at);
        else if (type == ID && value.size >= 2)
            options.id = be16(value.at);
        else if (type == REASON && value.size >= 1)
            options.reason = *value.at;
        else if (type == USERDATA)
            options.userdata = value;
        else if (type == PAUSE)
            options.pause = true;
        else if (type == METER && value.size == 4)
            options.meter = be32(value.at);
        else if (type > METER)
            return vp_add_unknown(decoder, "controller(property=%u)", type);
        else
            return vp_bad_action(decoder, "controller");
    }
    return controller(decoder, options);
}

static struct vp_action *conjunction(struct vp_decoder *decoder, unsigned clause, unsigned clauses, uint32_t id)
{
    if (clauses < 2 || clauses > 64 || clause >= clauses)
        return vp_bad_action(decoder, "conjunction");
    struct vp_action *action = add_action(decoder, VP_A_CONJUNCTION, id);
    action->value[0] = clause + 1;
    action->value[1] = clauses;
    return action;
}

static struct vp_action *note(struct vp_decoder *decoder, struct vp_bytes text)
{
    struct vp_action *action = add_action(decoder, VP_A_NOTE, 0);
    vp_add_payload(decoder, action, text);
    return action;
}

struct vp_action *vp_decode_nicira_action(struct vp_decoder *decoder, struct vp_bytes action)
{
    if (action.size < 16)
        return vp_bad_action(decoder, "of Open vSwitch");
    const uint8_t *at = action.at;
    unsigned subtype = be16(at + 8);
    if (subtype >= sizeof shapes / sizeof *shapes || !shapes[subtype].name)
        return vp_add_unknown(decoder, "nicira(subtype=%u)", subtype);
    if (shapes[subtype].may_be_longer ? action.size < shapes[subtype].size : action.size != shapes[subtype].size)
        return vp_bad_action(decoder, shapes[subtype].name);

    switch (subtype) {
    case RESUBMIT:
        return resubmit(decoder, be16(at + 10), VP_ALL_TABLES);
    case RESUBMIT_TABLE:
        return resubmit(decoder, be16(at + 10), at[12]);
    case GROUP:
        return add_action(decoder, VP_A_GROUP, be32(at + 12));
    case OUTPUT_REG:
        return output_field(decoder, be16(at + 10), (struct vp_bytes){at + 12, 4});
    case OUTPUT_REG2:
        return output_field(decoder, be16(at + 10), after(action, 14));
    case CONTROLLER:
        return controller(decoder, (struct packet_in){.max_len = be16(at + 10), .id = be16(at + 12), .reason = at[14]});
    case CONTROLLER2:
        return controller2(decoder, after(action, 16));
    case REG_LOAD:
        return load(decoder, at);
    case REG_LOAD2:
        return load2(decoder, after(action, 10));
    case REG_MOVE:
        return vp_add_move(decoder, at + 10, after(action, 16));
    case STACK_PUSH:
        return stack(decoder, VP_A_STACK_PUSH, action);
    case STACK_POP:
        return stack(decoder, VP_A_STACK_POP, action);
    case SET_TUNNEL:
        return vp_add_set(decoder, VP_F_TUN_ID, be32(at + 12));
    case SET_TUNNEL64:
        return vp_add_set(decoder, VP_F_TUN_ID, be64(at + 16));
    case WRITE_METADATA:
        return add_write_metadata(decoder, at + 16);
    case SET_MPLS_LABEL:
        return vp_add_set(decoder, VP_F_MPLS_LABEL, be32(at + 12) & 0xfffff);
    case SET_MPLS_TC:
        return vp_add_set(decoder, VP_F_MPLS_TC, at[10] & 7);
    case SET_MPLS_TTL:
        return vp_add_set(decoder, VP_F_MPLS_TTL, at[10]);
    case PUSH_MPLS:
        return vp_add_push_mpls(decoder, be16(at + 10));
    case POP_MPLS:
        return add_action(decoder, VP_A_POP_MPLS, be16(at + 10));
    case DEC_MPLS_TTL:
        return add_action(decoder, VP_A_DEC_MPLS_TTL, 0);
    case DEC_TTL:
    case DEC_TTL_CNT_IDS:
        return add_action(decoder, VP_A_DEC_TTL, 0);
    case SET_QUEUE:
        return add_action(decoder, VP_A_SET_QUEUE, be32(at + 12));
    case POP_QUEUE:
        return add_action(decoder, VP_A_POP_QUEUE, 0);
    case NOTE:
        return note(decoder, after(action, 10));
    case EXIT:
        return add_action(decoder, VP_A_EXIT, 0);
    case CLONE:
        return add_action(decoder, VP_A_CLONE, 0);
    case CONJUNCTION:
        return conjunction(decoder, at[10], at[11], be32(at + 12));
    case CT:
        return vp_decode_ct(decoder, action);
    case NAT:
        return vp_decode_nat(decoder, action);
    case CT_CLEAR:
        return add_action(decoder, VP_A_CT_CLEAR, 0);
    case LEARN:
    case LEARN2:
        return vp_decode_learn(decoder, action, subtype == LEARN2);
    default:
        return vp_add_unknown(decoder, "%s", shapes[subtype].name);
    }
}
