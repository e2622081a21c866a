/* A change as one flat record: the only form in which anything enters or leaves the model.
 *
 * The wire decoder and Python both write records, in native byte order, 8-byte aligned. A record is a
 * struct vp_change, then `term_count` terms (the match), then `action_count` action slots. Equal rules have
 * equal bytes, so every unused member is zero. */
#ifndef VP_CHANGE_H
#define VP_CHANGE_H

#include "model/fields.h"

/* Ports have OpenFlow 1.3's numbers, whatever version they came in. */
#define VP_PORT_MAX 0xffffff00u
#define VP_PORT_UNSET 0xfffffff7u
#define VP_PORT_IN_PORT 0xfffffff8u
#define VP_PORT_TABLE 0xfffffff9u
#define VP_PORT_NORMAL 0xfffffffau
#define VP_PORT_FLOOD 0xfffffffbu
#define VP_PORT_ALL 0xfffffffcu
#define VP_PORT_CONTROLLER 0xfffffffdu
#define VP_PORT_LOCAL 0xfffffffeu
#define VP_PORT_ANY 0xffffffffu
#define VP_GROUP_ALL 0xfffffffcu
#define VP_GROUP_ANY 0xffffffffu
#define VP_BUCKET_FIRST 0xfffffffdu
#define VP_BUCKET_LAST 0xfffffffeu
#define VP_BUCKET_ALL 0xffffffffu

enum { VP_ALL_TABLES = 0xff, VP_MAX_NESTING = 16 };

enum vp_action_code {
#define ACTION(name) VP_A_##name,
#include "model/actions.def"
#undef ACTION
    VP_ACTION_COUNT
};

enum { VP_PUSH_IF_NEEDED = 1 };
/* Of an action that was compiled from P4, and so has none of OpenFlow's conditions. An OUTPUT may go to the ingress
 * port. A SET_FIELD or a MOVE applies to every packet, and to `width` (1 to 128) bits from header bit `offset`. The
 * former makes the bits outside its mask unknown; the latter reads from header bit `source_offset`. */
enum { VP_BARE = 0x80 };
enum { VP_CT_COMMIT = 1, VP_CT_FORCE = 2 };

/* One slot. The `body` slots after it belong to it: nested actions, or a payload of `arg` bytes padded with
 * zeros. Offsets count from a field's least significant bit, as ovs-ofctl's do. In `value` and `mask`, [0] holds
 * the low 64 bits. */
struct vp_action {
    uint8_t code, flags, field, source;
    uint16_t offset, source_offset, width, body;
    uint32_t arg;
    uint64_t value[2], mask[2];
};

enum vp_command {
    /* FlowMod. port and group: the out_port and out_group filters, or ..._ANY. flags: enum vp_flow_flag. */
    VP_ADD,
    VP_MODIFY,
    VP_MODIFY_STRICT,
    VP_DELETE,
    VP_DELETE_STRICT,
    /* GroupMod. group: its id. table: enum vp_group_type. port: the command's bucket id. Actions: BUCKETs. */
    VP_GROUP_ADD,
    VP_GROUP_MODIFY,
    VP_GROUP_DELETE,
    VP_GROUP_INSERT_BUCKET,
    VP_GROUP_REMOVE_BUCKET,
    VP_GROUP_ADD_OR_MODIFY,
    /* port: its number. The bits of cookie_mask take their values from cookie; both are enum vp_port_flag. */
    VP_SET_PORT,
    /* port -> port cookie of switch group. table: enum vp_link_kind. */
    VP_LINK_ADD,
    VP_LINK_DELETE,
    /* table, or VP_ALL_TABLES. flags: enum vp_miss. */
    VP_SET_MISS,
    /* flags: enum vp_knowledge. */
    VP_SET_KNOWLEDGE,
    VP_COMMAND_COUNT
};

/* The low five are OpenFlow 1.3's. */
enum vp_flow_flag {
    VP_SEND_FLOW_REM = 1,
    VP_CHECK_OVERLAP = 2,
    VP_RESET_COUNTS = 4,
    VP_NO_PACKET_COUNTS = 8,
    VP_NO_BYTE_COUNTS = 16,
    VP_ADD_IF_MISSING = 0x100, /* a modify before OpenFlow 1.2 */
    VP_SET_COOKIE = 0x200,     /* a modify that gives its rules `cookie`, as OpenFlow 1.0's does */
};

enum vp_group_type { VP_GROUP_TYPE_ALL, VP_GROUP_SELECT, VP_GROUP_INDIRECT, VP_GROUP_FAST_FAILOVER };

enum vp_port_flag {
    VP_PORT_PRESENT = 1,
    VP_PORT_ADMIN_DOWN = 2,
    VP_PORT_LINK_DOWN = 4,
    VP_PORT_NO_RECV = 8,
    VP_PORT_NO_FLOOD = 16,
    VP_PORT_NO_FWD = 32,
    VP_PORT_NO_PACKET_IN = 64,
};

/* An AUTO link carries the tunnel fields that the sender's rules set; a TUNNEL carries them all. */
enum vp_link_kind { VP_LINK_AUTO, VP_LINK_WIRE, VP_LINK_PATCH, VP_LINK_TUNNEL };
enum vp_miss { VP_MISS_DROP, VP_MISS_CONTROLLER, VP_MISS_CONTINUE };

/* How far the model of a switch can be trusted. */
enum vp_knowledge { VP_KNOWN, VP_UNCERTAIN, VP_UNSEEN };

struct vp_change {
    uint32_t switch_id;
    uint8_t command, table;
    uint16_t priority, flags, term_count;
    uint32_t action_count, port, group;
    uint16_t idle_timeout, hard_timeout, importance;
    uint16_t more; /* in a batch: 1 if the next record is of the same transaction */
    uint64_t cookie, cookie_mask;
};

_Static_assert(sizeof(struct vp_action) == 48 && sizeof(struct vp_change) == 48, "Python packs these");

static inline const struct vp_term *vp_change_terms(const struct vp_change *change)
{
    return (const struct vp_term *)(change + 1);
}

static inline const struct vp_action *vp_change_actions(const struct vp_change *change)
{
    return (const struct vp_action *)(vp_change_terms(change) + change->term_count);
}

static inline size_t vp_change_size(const struct vp_change *change)
{
    return sizeof *change + change->term_count * sizeof(struct vp_term) +
           change->action_count * sizeof(struct vp_action);
}

static inline const struct vp_change *vp_change_next(const struct vp_change *change)
{
    return (const struct vp_change *)((const char *)change + vp_change_size(change));
}

static inline bool vp_action_has_payload(const struct vp_action *action)
{
    return action->code == VP_A_CONTROLLER || action->code == VP_A_NOTE || action->code == VP_A_UNKNOWN;
}

static inline bool vp_is_bare_write(const struct vp_action *action)
{
    return action->flags & VP_BARE && (action->code == VP_A_SET_FIELD || action->code == VP_A_MOVE);
}

/* The action after this one and its body. */
static inline const struct vp_action *vp_action_next(const struct vp_action *action)
{
    return action + 1 + action->body;
}

#endif
