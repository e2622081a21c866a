/* The actions of the OpenFlow specifications, one at a time. */
#include "wire/parts.h"

/* OpenFlow 1.1's numbers, which later versions keep. Open vSwitch also keeps the ones that they retire. */
enum action_type {
    OUTPUT,
    SET_VLAN_VID,
    SET_VLAN_PCP,
    SET_DL_SRC,
    SET_DL_DST,
    SET_NW_SRC,
    SET_NW_DST,
    SET_NW_TOS,
    SET_NW_ECN,
    SET_TP_SRC,
    SET_TP_DST,
    COPY_TTL_OUT,
    COPY_TTL_IN,
    SET_MPLS_LABEL,
    SET_MPLS_TC,
    SET_MPLS_TTL,
    DEC_MPLS_TTL,
    PUSH_VLAN,
    POP_VLAN,
    PUSH_MPLS,
    POP_MPLS,
    SET_QUEUE,
    GROUP,
    SET_NW_TTL,
    DEC_NW_TTL,
    SET_FIELD,
    PUSH_PBB,
    POP_PBB,
    COPY_FIELD,
    METER,
    ENQUEUE, /* only OpenFlow 1.0 has it */
    EXPERIMENTER = 0xffff,
};

static const uint8_t types10[] = {OUTPUT,     SET_VLAN_VID, SET_VLAN_PCP, POP_VLAN,   SET_DL_SRC, SET_DL_DST,
                                  SET_NW_SRC, SET_NW_DST,   SET_NW_TOS,   SET_TP_SRC, SET_TP_DST, ENQUEUE};
static const uint8_t last_type[] = {
    [OF10] = sizeof types10 - 1,
    [OF11] = DEC_NW_TTL,
    [OF12] = SET_FIELD,
    [OF13] = POP_PBB,
    [OF14] = POP_PBB,
    [OF15] = METER,
};

static bool has_right_size(const struct vp_decoder *decoder, enum action_type type, size_t size)
{
    if (type == SET_FIELD || type == COPY_FIELD)
        return size >= 16;
    bool wide =
        type == SET_DL_SRC || type == SET_DL_DST || type == ENQUEUE || (type == OUTPUT && decoder->version != OF10);
    return size == (wide ? 16u : 8u);
}

static struct vp_action *set_vlan(struct vp_decoder *decoder, enum vp_action_code code, unsigned value, unsigned most)
{
    if (value > most)
        return vp_bad_action(decoder, code == VP_A_SET_VLAN_VID ? "set_vlan_vid" : "set_vlan_pcp");
    struct vp_action *action = add_action(decoder, code, value);
    action->flags = decoder->version == OF10 ? VP_PUSH_IF_NEEDED : 0;
    return action;
}

static struct vp_action *set_field(struct vp_decoder *decoder, struct vp_bytes entry)
{
    struct vp_oxm oxm;
    if (!vp_take_oxm(decoder, &entry, &oxm))
        return NULL;
    if ((oxm.masked && decoder->version < OF15) || oxm.field == VP_F_IN_PORT || oxm.field == VP_F_IN_PHY_PORT)
        return vp_bad_action(decoder, "set_field");
    /* Open vSwitch insists on the present bit. Switches that don't, keep the tag all the same. */
    if (oxm.field == VP_F_VLAN_VID)
        oxm.value[0] |= oxm.mask[0] & 0x1000;
    return vp_add_set_oxm(decoder, &oxm);
}

static struct vp_action *enqueue(struct vp_decoder *decoder, uint32_t port, uint32_t queue)
{
    if (port >= VP_PORT_MAX && port != VP_PORT_IN_PORT && port != VP_PORT_LOCAL)
        return vp_bad_action(decoder, "enqueue");
    struct vp_action *action = add_action(decoder, VP_A_ENQUEUE, port);
    action->value[0] = queue;
    return action;
}

static struct vp_action *experimenter(struct vp_decoder *decoder, struct vp_bytes action)
{
    enum { ONF_COPY_FIELD = 3200 };
    uint32_t id = be32(action.at + 4);
    if (id == NICIRA_ID)
        return vp_decode_nicira_action(decoder, action);
    if (id == ONF_ID && action.size >= 16 && be16(action.at + 8) == ONF_COPY_FIELD)
        return action.size < 24 ? vp_bad_action(decoder, "copy_field")
                                : vp_add_move(decoder, action.at + 12, after(action, 20));
    return vp_add_unknown(decoder, "experimenter(%#x)", id);
}

static struct vp_action *standard(struct vp_decoder *decoder, enum action_type type, struct vp_bytes action)
{
    const uint8_t *arg = action.at + 4;
    switch (type) {
    case OUTPUT:
        return decoder->version == OF10 ? vp_add_output(decoder, widen_port(be16(arg)), be16(arg + 2))
                                        : vp_add_output(decoder, be32(arg), be16(arg + 4));
    case ENQUEUE:
        return enqueue(decoder, widen_port(be16(arg)), be32(arg + 8));
    case GROUP:
        return add_action(decoder, VP_A_GROUP, be32(arg));
    case SET_QUEUE:
        return add_action(decoder, VP_A_SET_QUEUE, be32(arg));
    case METER:
        return add_action(decoder, VP_A_METER, be32(arg));
    case SET_FIELD:
        return set_field(decoder, after(action, 4));
    case COPY_FIELD:
        return vp_add_move(decoder, arg, after(action, 12));
    case SET_DL_SRC:
        return vp_add_set(decoder, VP_F_ETH_SRC, be48(arg));
    case SET_DL_DST:
        return vp_add_set(decoder, VP_F_ETH_DST, be48(arg));
    case SET_NW_SRC:
        return vp_add_set(decoder, VP_F_NW_SRC, be32(arg));
    case SET_NW_DST:
        return vp_add_set(decoder, VP_F_NW_DST, be32(arg));
    case SET_NW_TOS:
        return *arg & 3 ? vp_bad_action(decoder, "mod_nw_tos") : vp_add_set(decoder, VP_F_IP_DSCP, *arg >> 2);
    case SET_NW_ECN:
        return vp_add_set(decoder, VP_F_NW_ECN, *arg);
    case SET_NW_TTL:
        return vp_add_set(decoder, VP_F_NW_TTL, *arg);
    case SET_TP_SRC:
        return vp_add_set(decoder, VP_F_TP_SRC, be16(arg));
    case SET_TP_DST:
        return vp_add_set(decoder, VP_F_TP_DST, be16(arg));
    case SET_MPLS_LABEL:
        return vp_add_set(decoder, VP_F_MPLS_LABEL, be32(arg) & 0xfffff);
    case SET_MPLS_TC:
        return vp_add_set(decoder, VP_F_MPLS_TC, *arg & 7);
    case SET_MPLS_TTL:
        return vp_add_set(decoder, VP_F_MPLS_TTL, *arg);
    case SET_VLAN_VID:
        return set_vlan(decoder, VP_A_SET_VLAN_VID, be16(arg), 0xfff);
    case SET_VLAN_PCP:
        return set_vlan(decoder, VP_A_SET_VLAN_PCP, *arg, 7);
    case PUSH_VLAN:
        return be16(arg) == 0x8100 || be16(arg) == 0x88a8 ? add_action(decoder, VP_A_PUSH_VLAN, be16(arg))
                                                          : vp_bad_action(decoder, "push_vlan");
    case POP_VLAN:
        return add_action(decoder, VP_A_POP_VLAN, 0);
    case PUSH_MPLS:
        return vp_add_push_mpls(decoder, be16(arg));
    case POP_MPLS:
        return add_action(decoder, VP_A_POP_MPLS, be16(arg));
    case DEC_NW_TTL:
        return add_action(decoder, VP_A_DEC_TTL, 0);
    case DEC_MPLS_TTL:
        return add_action(decoder, VP_A_DEC_MPLS_TTL, 0);
    case COPY_TTL_OUT:
        return add_action(decoder, VP_A_COPY_TTL_OUT, 0);
    case COPY_TTL_IN:
        return add_action(decoder, VP_A_COPY_TTL_IN, 0);
    case PUSH_PBB:
        return vp_add_unknown(decoder, "push_pbb:%#x", be16(arg));
    case POP_PBB:
        return vp_add_unknown(decoder, "pop_pbb");
    case EXPERIMENTER:
        break;
    }
    return experimenter(decoder, action);
}

struct vp_action *vp_decode_action(struct vp_decoder *decoder, struct vp_bytes action)
{
    unsigned number = be16(action.at);
    if (number == EXPERIMENTER)
        return standard(decoder, EXPERIMENTER, action);
    if (number > last_type[decoder->version])
        return vp_add_unknown(decoder, "action(type=%u)", number);
    enum action_type type = (enum action_type)(decoder->version == OF10 ? types10[number] : number);
    if (!has_right_size(decoder, type, action.size)) {
        vp_refuse(decoder, "an action of type %u has a bad length", number);
        return NULL;
    }
    return standard(decoder, type, action);
}
