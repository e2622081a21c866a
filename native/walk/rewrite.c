/* Actions that change the header: fields, the stack, tags, labels and TTLs. */
#include "walk/pipeline.h"

enum { LABELS = 3, LABEL_BOS = VP_AT_MPLS_BOS - VP_AT_MPLS_LABEL };

struct stack_entry {
    uint32_t previous;
    vp_symbol bits[128]; /* with zeros in front */
};

static bool overlaps(unsigned at, unsigned width, unsigned field_at, unsigned field_width)
{
    return at < field_at + field_width && field_at < at + width;
}

static bool has_field(struct vp_run *run, unsigned field)
{
    if (!vp_when_has(run, vp_fields[field].prerequisite))
        return false;
    /* A later fragment has no ports. That shows only to a rule that looks at fragments, or in a trace. */
    const struct vp_walk *walk = run->walk;
    bool ports = vp_fields[field].width == 16 && overlaps(vp_fields[field].offset, 16, VP_AT_TP_SRC, 32);
    bool shows = walk->concrete || vp_bits(walk->network->trie.matched, VP_AT_NW_FRAG, VP_WIDTH_NW_FRAG);
    return !(ports && shows && vp_when_equal(run, VP_AT_NW_FRAG, 1, 1));
}

/* What a tag's other bits mean depends on whether it is there, so that is settled before they change. */
static void before_write(struct vp_run *run, unsigned field)
{
    if (overlaps(vp_fields[field].offset, vp_fields[field].width, VP_AT_VLAN_TCI, 16))
        vp_decide_bit(run, VP_AT_VLAN_TCI + VP_TAG_PRESENT);
}

/* The switch keeps in_port in 16 bits, whose top values are the reserved ports. */
static void after_write(struct vp_run *run, unsigned field)
{
    uint64_t low;
    if (field == VP_F_IN_PORT_NXM)
        vp_write_constant(
            run->walk, &run->header, VP_AT_IN_PORT, 16,
            vp_read_constant(run->walk, &run->header, VP_AT_IN_PORT_NXM, 16, &low) && low >= 0xff00 ? 0xffff : 0);
}

static void set_field(struct vp_run *run, const struct vp_action *action)
{
    const struct vp_field *field = &vp_fields[action->field];
    if (!has_field(run, action->field))
        return;
    before_write(run, action->field);
    /* nw_tos is a whole byte, but its ECN bits aren't its own. */
    uint64_t mask[2] = {action->mask[0] & (action->field == VP_F_NW_TOS ? 0xfc : UINT64_MAX), action->mask[1]};
    vp_write_masked(run->walk, &run->header, field->offset, field->width, action->value, mask);
    after_write(run, action->field);
}

void vp_read_field(const struct vp_run *run, unsigned field, struct vp_subfield part, vp_symbol *bits)
{
    for (unsigned i = 0; i < part.outside; i++)
        *bits++ = VP_ZERO;
    vp_read(run->walk, &run->header, part.at, part.width, bits);
    for (unsigned i = 0; field == VP_F_NW_TOS && i < part.width; i++)
        bits[i] = part.at + i >= VP_AT_NW_ECN ? VP_ZERO : bits[i];
}

static void write_target(struct vp_run *run, const struct vp_action *action, const vp_symbol *bits)
{
    struct vp_subfield part = vp_target_of(action);
    if (action->field == VP_F_NW_TOS && part.at + part.width > VP_AT_NW_ECN)
        part.width = part.at < VP_AT_NW_ECN ? VP_AT_NW_ECN - part.at : 0;
    vp_write(run->walk, &run->header, part.at, part.width, bits + part.outside);
    after_write(run, action->field);
}

static void move(struct vp_run *run, const struct vp_action *action)
{
    vp_symbol bits[128];
    if (!has_field(run, action->source) || !has_field(run, action->field))
        return;
    before_write(run, action->field);
    vp_read_field(run, action->source, vp_source_of(action), bits);
    write_target(run, action, bits);
}

static void use_stack(struct vp_run *run, const struct vp_action *action)
{
    struct vp_walk *walk = run->walk;
    unsigned padding = 128u - action->width;
    if (action->code == VP_A_STACK_PUSH) {
        struct stack_entry entry = {.previous = run->state.stack};
        for (unsigned i = 0; i < padding; i++)
            entry.bits[i] = VP_ZERO;
        vp_read_field(run, action->field, vp_target_of(action), entry.bits + padding);
        run->state.stack = vp_walk_intern(walk, &walk->stacks, &entry, sizeof entry);
    } else if (run->state.stack) { /* popping an empty stack does nothing */
        before_write(run, action->field);
        const struct stack_entry *entry = vp_string_bytes(&walk->stacks, run->state.stack);
        run->state.stack = entry->previous;
        write_target(run, action, entry->bits + padding);
    }
}

/* What a learnt rule loads: a constant, or bits of the packet that it was learnt from. */
static void load_learnt(struct vp_run *run, const struct vp_action *action)
{
    vp_symbol bits[128];
    for (unsigned i = 0, shift = action->width - 1u; i < action->width; i++, shift--)
        bits[i] = action->source != VP_NO_FIELD ? VP_UNKNOWN : VP_ZERO + (action->value[shift / 64] >> shift % 64 & 1);
    before_write(run, action->field);
    write_target(run, action, bits);
}

static void change_tags(struct vp_run *run, const struct vp_action *action)
{
    struct vp_walk *walk = run->walk;
    struct vp_header *header = &run->header;
    if (action->code == VP_A_POP_VLAN) {
        vp_move_tag(walk, header, 0, 1);
        return;
    }
    bool tagged = vp_decide_bit(run, VP_AT_VLAN_TCI + VP_TAG_PRESENT);
    if (action->code == VP_A_PUSH_VLAN) {
        vp_move_tag(walk, header, 1, 0);
        if (!tagged)
            vp_clear_tag(walk, header, 1);
        vp_write_constant(walk, header, VP_AT_VLAN_TCI, 16, 0x1000);
        header->flags |= action->arg == 0x88a8;
    } else if (tagged || action->flags & VP_PUSH_IF_NEEDED) {
        vp_write_constant(walk, header, VP_AT_VLAN_TCI + VP_TAG_PRESENT, 1, 1);
        if (action->code == VP_A_SET_VLAN_VID)
            vp_write_constant(walk, header, VP_AT_VLAN_TCI + 4, 12, action->arg);
        else
            vp_write_constant(walk, header, VP_AT_VLAN_PCP, 3, action->arg);
    }
}

static unsigned label_at(unsigned label)
{
    return label ? VP_AT_MPLS_LSE1 + 32 * (label - 1) : VP_AT_MPLS_LABEL;
}

static void push_first_label(struct vp_run *run)
{
    struct vp_walk *walk = run->walk;
    struct vp_header *header = &run->header;
    bool ip = vp_when_has(run, VP_NEEDS_IP), ipv6 = ip && vp_when_has(run, VP_NEEDS_IPV6);
    bool inherits_ttl =
        ip && (walk->concrete || vp_ttl_matters(walk->network)) &&
        (vp_read_bit(walk, header, VP_AT_NW_TTL) == VP_UNKNOWN || !vp_when_equal(run, VP_AT_NW_TTL, 8, 0));
    vp_write_constant(walk, header, VP_AT_MPLS_LABEL, 32, (ipv6 ? 2 << 12 : 0) | 1 << 8 | 64);
    vp_write_constant(walk, header, VP_AT_MPLS_LSE1, 64, 0);
    if (ip)
        vp_move(walk, header, VP_AT_MPLS_TC, VP_AT_IP_DSCP + 3, 3);
    if (inherits_ttl)
        vp_move(walk, header, VP_AT_MPLS_TTL, VP_AT_NW_TTL, 8);
}

/* A label too many is an error that ends the bucket, if there is one, or else the whole pipeline. */
static void overflow_labels(struct vp_run *run)
{
    bool in_bucket = vp_in_bucket(run);
    if (!run->walk->concrete) {
        if (!in_bucket && !(run->header.flags & VP_DOOMED))
            vp_discard_copies(run);
        run->header.flags |= VP_DOOMED;
    } else if (in_bucket) {
        vp_end_copy(run, VP_END_LOST, VP_CAUSE_LABELS);
        run->state.flags |= VP_EXITED;
    } else {
        vp_abort(run, VP_END_LOST, VP_CAUSE_LABELS);
    }
}

static void push_label(struct vp_run *run, const struct vp_action *action)
{
    struct vp_walk *walk = run->walk;
    if (!vp_when_has(run, VP_NEEDS_MPLS)) {
        push_first_label(run);
    } else {
        bool full = !vp_decide_bit(run, label_at(0) + LABEL_BOS) && !vp_decide_bit(run, label_at(1) + LABEL_BOS);
        /* Without a bottom of stack, a switch counts the labels that aren't all zeros. */
        if (full && (vp_read_bit(walk, &run->header, label_at(LABELS - 1) + 31) == VP_UNKNOWN ||
                     !vp_when_equal(run, label_at(LABELS - 1), 32, 0)))
            overflow_labels(run);
        for (unsigned label = LABELS - 1; label; label--)
            vp_move(walk, &run->header, label_at(label), label_at(label - 1), 32);
        vp_write_constant(walk, &run->header, VP_AT_MPLS_BOS, 1, 0);
    }
    vp_write_constant(walk, &run->header, VP_AT_ETH_TYPE, 16, action->arg);
}

static void pop_label(struct vp_run *run, const struct vp_action *action)
{
    if (!vp_when_has(run, VP_NEEDS_MPLS))
        return;
    for (unsigned label = 0; label < LABELS - 1; label++)
        vp_move(run->walk, &run->header, label_at(label), label_at(label + 1), 32);
    vp_write_constant(run->walk, &run->header, label_at(LABELS - 1), 32, 0);
    if (action->arg != 0x8847 && action->arg != 0x8848) /* a switch recirculates to see what was under it */
        run->state.kept = run->state.copies;
    vp_write_constant(run->walk, &run->header, VP_AT_ETH_TYPE, 16, action->arg);
}

/* Expiry ends the current list of actions, and no more. */
static void count_down(struct vp_run *run, enum vp_prerequisite prerequisite, unsigned at)
{
    struct vp_walk *walk = run->walk;
    uint64_t ttl;
    bool tracked = walk->concrete || vp_ttl_matters(walk->network);
    if (!tracked && prerequisite == VP_NEEDS_IP)
        return;
    if (!vp_when_has(run, prerequisite)) {
        if (prerequisite == VP_NEEDS_MPLS)
            run->state.actions.first = run->state.actions.end;
    } else if (!walk->concrete || !vp_read_constant(walk, &run->header, at, 8, &ttl)) {
        if (tracked)
            vp_write_unknown(walk, &run->header, at, 8);
    } else if (ttl > 1) {
        vp_write_constant(walk, &run->header, at, 8, ttl - 1);
    } else {
        vp_end_copy(run, VP_END_CONTROLLER, VP_CAUSE_TTL);
        run->state.actions.first = run->state.actions.end;
    }
}

static void write_bare(struct vp_run *run, const struct vp_action *action)
{
    if (action->code == VP_A_MOVE) {
        vp_move(run->walk, &run->header, action->offset, action->source_offset, action->width);
        return;
    }
    if (__builtin_popcountll(action->mask[0]) + __builtin_popcountll(action->mask[1]) != action->width)
        vp_write_unknown(run->walk, &run->header, action->offset, action->width);
    vp_write_masked(run->walk, &run->header, action->offset, action->width, action->value, action->mask);
}

void vp_run_rewrite(struct vp_run *run)
{
    const struct vp_action *action = run->action;
    if (vp_is_bare_write(action)) {
        write_bare(run, action);
        return;
    }
    switch (action->code) {
    case VP_A_SET_FIELD:
        set_field(run, action);
        break;
    case VP_A_WRITE_METADATA:
        vp_write_masked(run->walk, &run->header, VP_AT_METADATA, 64, action->value, action->mask);
        break;
    case VP_A_MOVE:
        move(run, action);
        break;
    case VP_A_STACK_PUSH:
    case VP_A_STACK_POP:
        use_stack(run, action);
        break;
    case VP_A_LEARN_LOAD:
        load_learnt(run, action);
        break;
    case VP_A_PUSH_VLAN:
    case VP_A_POP_VLAN:
    case VP_A_SET_VLAN_VID:
    case VP_A_SET_VLAN_PCP:
        change_tags(run, action);
        break;
    case VP_A_PUSH_MPLS:
        push_label(run, action);
        break;
    case VP_A_POP_MPLS:
        pop_label(run, action);
        break;
    case VP_A_DEC_TTL:
        count_down(run, VP_NEEDS_IP, VP_AT_NW_TTL);
        break;
    case VP_A_DEC_MPLS_TTL:
        count_down(run, VP_NEEDS_MPLS, VP_AT_MPLS_TTL);
        break;
    default:
        vp_give_up(run, VP_CAUSE_ACTION);
    }
}
