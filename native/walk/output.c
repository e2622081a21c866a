/* Actions that send a copy, and the other ways in which a copy ends. */
#include "walk/pipeline.h"

/* Stand-ins for a port number: one that the switch doesn't have, and one that the model can't know. */
#define NO_SUCH_PORT VP_PORT_UNSET
#define UNKNOWN_PORT VP_PORT_ANY

static void add_copy(struct vp_run *run, struct vp_copy copy, const struct vp_header *header)
{
    if (run->state.flags & VP_ENDED)
        return;
    copy.previous = run->state.copies;
    copy.header = vp_header_id(run->walk, header);
    copy.history = run->state.history;
    copy.doubt = copy.doubt ? copy.doubt : run->state.doubt;
    if (header->flags & VP_DOOMED && copy.end != VP_END_LINK) {
        copy.end = VP_END_LOST;
        copy.cause = VP_CAUSE_LABELS;
    }
    run->state.copies = vp_walk_intern(run->walk, &run->walk->copies, &copy, sizeof copy);
}

static void add_last_copy(struct vp_run *run, struct vp_copy copy)
{
    struct vp_header header = run->header;
    vp_serialise(run->walk, &header);
    vp_reset_pipeline(run->walk, &header, 0);
    add_copy(run, copy, &header);
}

void vp_end_copy(struct vp_run *run, enum vp_end end, enum vp_cause cause)
{
    uint32_t switch_id = vp_place(run->walk, run->state.node)->switch_id;
    uint32_t port = end == VP_END_CONTROLLER ? VP_PORT_CONTROLLER : VP_PORT_ANY;
    add_last_copy(run, (struct vp_copy){.port = port, .target_switch = switch_id, .end = end, .cause = cause});
}

void vp_give_up(struct vp_run *run, enum vp_cause cause)
{
    vp_end_copy(run, VP_END_UNKNOWN, cause);
    run->state.flags = VP_ENDED;
}

void vp_discard_copies(struct vp_run *run)
{
    const struct vp_place *place = vp_place(run->walk, run->state.node);
    const struct vp_port *port = place->crossed ? vp_find_port(run->device, place->port) : NULL;
    for (uint32_t i = 0; port && i < port->sources.count; i++)
        if (port->sources.at[i].kind == VP_LINK_PATCH)
            return;
    run->state.copies = run->state.kept;
}

void vp_abort(struct vp_run *run, enum vp_end end, enum vp_cause cause)
{
    if (run->state.flags & VP_ENDED)
        return;
    vp_discard_copies(run);
    vp_end_copy(run, end, cause);
    run->state.flags = VP_ENDED;
}

static void cross(struct vp_run *run, struct vp_copy copy, struct vp_peer peer)
{
    const struct vp_network *network = run->walk->network;
    const struct vp_port *far = vp_peer_port(network, peer);
    struct vp_header header = run->header;
    copy.target_switch = peer.switch_id;
    copy.target_port = far->number;
    copy.end = VP_END_UNKNOWN;
    if (!vp_port_receives(far)) {
        copy.end = VP_END_LOST;
        copy.cause = VP_CAUSE_DEAD_PEER;
    } else if (network->switches.at[peer.switch_id].knowledge == VP_UNSEEN) {
        copy.cause = VP_CAUSE_UNSEEN;
    } else if (!vp_cross(run->walk, &header, peer.kind, far->number)) {
        copy.cause = VP_CAUSE_TAGS;
    } else {
        copy.end = VP_END_LINK;
        add_copy(run, copy, &header);
        return;
    }
    add_last_copy(run, copy);
}

/* `maybe` is why the switch may not send this copy, if it may not. */
static void send(struct vp_run *run, uint32_t number, enum vp_cause maybe)
{
    const struct vp_port *port = vp_find_port(run->device, number);
    struct vp_copy copy = {.port = number, .end = VP_END_EXIT, .doubt = maybe, .optional = maybe != VP_CAUSE_NONE};
    if (!vp_port_sends(port)) {
        copy.end = VP_END_LOST;
        copy.cause = vp_port_live(port)                      ? VP_CAUSE_NO_FORWARD
                     : port && port->flags & VP_PORT_PRESENT ? VP_CAUSE_DEAD_PORT
                                                             : VP_CAUSE_NO_PORT;
    }
    if (copy.end == VP_END_LOST || !port->targets.count)
        add_last_copy(run, copy);
    for (uint32_t i = 0; copy.end != VP_END_LOST && i < port->targets.count; i++)
        cross(run, copy, port->targets.at[i]);
}

/* A switch that has learnt where to send a packet may use any live port, or none. */
static void send_anywhere(struct vp_run *run, uint32_t in_port, enum vp_cause cause)
{
    for (uint32_t i = 0; i < run->device->ports.count; i++)
        if (vp_port_sends(&run->device->ports.at[i]) && run->device->ports.at[i].number != in_port)
            send(run, run->device->ports.at[i].number, cause);
    add_last_copy(run, (struct vp_copy){
                           .port = VP_PORT_ANY, .end = VP_END_DROP, .cause = cause, .doubt = cause, .optional = true});
}

static void send_normally(struct vp_run *run, uint32_t in_port)
{
    /* The ports' VLAN settings, which OpenFlow doesn't show, may add, change or remove a tag. */
    struct vp_header header = run->header;
    vp_write_unknown(run->walk, &run->header, VP_AT_VLAN_TCI, 16);
    send_anywhere(run, in_port, VP_CAUSE_NORMAL);
    run->header = header;
}

static uint32_t widen_port(uint64_t value)
{
    return value >= 0xff00 && value <= 0xffff ? (uint32_t)value | 0xffff0000 : (uint32_t)value;
}

/* The port in some bits of the header. `narrow`: they hold an OpenFlow 1.0 number. */
static uint32_t read_port(struct vp_run *run, unsigned at, unsigned width, bool narrow)
{
    uint64_t value;
    if (vp_read_constant(run->walk, &run->header, at, width, &value))
        return narrow ? widen_port(value) : (uint32_t)value;
    for (unsigned i = 0; i < width; i++)
        if (vp_read_bit(run->walk, &run->header, at + i) == VP_UNKNOWN)
            return UNKNOWN_PORT;
    uint32_t reserved = VP_PORT_LOCAL - VP_PORT_IN_PORT + 1;
    for (uint32_t i = 0; i < run->device->ports.count + reserved; i++) {
        uint32_t number = i < reserved ? VP_PORT_IN_PORT + i : run->device->ports.at[i - reserved].number;
        if (vp_when_equal(run, at, width, narrow && number >= VP_PORT_MAX ? number & 0xffff : number))
            return number;
    }
    return NO_SUCH_PORT;
}

static uint32_t port_in_field(struct vp_run *run)
{
    const struct vp_action *action = run->action;
    unsigned at = vp_source_of(action).at, width = vp_source_of(action).width;
    if (!width)
        return 0;
    if (action->source == VP_F_IN_PORT && width == 32)
        return read_port(run, at, width, false);
    for (unsigned part; width > 16; at += part, width -= part) { /* a number above 16 bits is no port */
        part = width - 16 < 64 ? width - 16 : 64;
        for (unsigned i = 0; i < part; i++)
            if (vp_read_bit(run->walk, &run->header, at + i) == VP_UNKNOWN)
                return UNKNOWN_PORT;
        if (!vp_when_equal(run, at, part, 0))
            return NO_SUCH_PORT;
    }
    return read_port(run, at, width, true);
}

/* Serialising needs to know which tags are there, unless they are as they came. */
static void decide_tags(struct vp_run *run)
{
    for (unsigned tag = 0; tag < 2; tag++) {
        unsigned at = vp_tag_at(tag) + VP_TAG_PRESENT;
        vp_symbol present = vp_read_bit(run->walk, &run->header, at);
        if (present != at && (present != VP_UNKNOWN || tag || run->header.flags & VP_HIDDEN))
            vp_decide_bit(run, at);
    }
}

void vp_run_output(struct vp_run *run)
{
    const struct vp_action *action = run->action;
    if (action->code == VP_A_OUTPUT && action->flags & VP_BARE) {
        send(run, action->arg, VP_CAUSE_NONE);
        return;
    }
    uint32_t number = action->code == VP_A_CONTROLLER     ? VP_PORT_CONTROLLER
                      : action->code == VP_A_LEARN_OUTPUT ? UNKNOWN_PORT
                      : action->code == VP_A_OUTPUT_FIELD ? port_in_field(run)
                                                          : action->arg;
    if (number == VP_PORT_ANY && (action->code == VP_A_OUTPUT || action->code == VP_A_ENQUEUE))
        return; /* OFPP_NONE */
    uint32_t in_port = read_port(run, VP_AT_IN_PORT, 32, false);
    decide_tags(run);
    if (number == VP_PORT_CONTROLLER) {
        vp_end_copy(run, VP_END_CONTROLLER, VP_CAUSE_NONE);
    } else if (number == VP_PORT_NORMAL) {
        send_normally(run, in_port);
    } else if (number == VP_PORT_TABLE) {
        vp_give_up(run, VP_CAUSE_ACTION);
    } else if (number == UNKNOWN_PORT) {
        send_anywhere(run, in_port, action->code == VP_A_LEARN_OUTPUT ? VP_CAUSE_LEARN : VP_CAUSE_UNKNOWN_BITS);
    } else if (number == VP_PORT_IN_PORT) {
        if (in_port == UNKNOWN_PORT)
            send_anywhere(run, in_port, VP_CAUSE_UNKNOWN_BITS);
        else
            send(run, in_port, VP_CAUSE_NONE);
    } else {
        /* With an unknown in_port, any output may be the one that is skipped. */
        enum vp_cause maybe = in_port == UNKNOWN_PORT ? VP_CAUSE_UNKNOWN_BITS : VP_CAUSE_NONE;
        bool floods = number == VP_PORT_FLOOD || number == VP_PORT_ALL;
        for (uint32_t i = 0; floods && i < run->device->ports.count; i++)
            if (vp_port_floods(&run->device->ports.at[i], number) && run->device->ports.at[i].number != in_port)
                send(run, run->device->ports.at[i].number, maybe);
        if (floods || (number == in_port && number != NO_SUCH_PORT))
            run->state.flags |= VP_SKIPPED;
        else
            send(run, number, maybe);
    }
}
