/* The actions that OpenFlow and its extensions encode in several ways, each written to its one form. */
#include <stdarg.h>
#include <stdio.h>

#include "wire/parts.h"

struct vp_action *vp_bad_action(struct vp_decoder *decoder, const char *name)
{
    vp_refuse(decoder, "the action %s has a bad length or argument", name);
    return NULL;
}

void vp_add_payload(struct vp_decoder *decoder, struct vp_action *action, struct vp_bytes payload)
{
    action->arg = (uint32_t)payload.size;
    action->body = (uint16_t)((payload.size + sizeof *action - 1) / sizeof *action);
    if (payload.size) {
        size_t size = action->body * sizeof *action;
        memcpy(memset(append(decoder, size), 0, size), payload.at, payload.size);
    }
}

struct vp_action *vp_add_unknown(struct vp_decoder *decoder, const char *format, ...)
{
    char name[sizeof(struct vp_action) + 1]; /* one slot, as VP_MAX_EXPANSION counts on */
    va_list arguments;
    va_start(arguments, format);
    vsnprintf(name, sizeof name, format, arguments);
    va_end(arguments);
    struct vp_action *action = add_action(decoder, VP_A_UNKNOWN, 0);
    vp_add_payload(decoder, action, (struct vp_bytes){(const uint8_t *)name, strlen(name)});
    return action;
}

struct vp_action *vp_add_output(struct vp_decoder *decoder, uint32_t port, uint16_t max_len)
{
    if ((port > VP_PORT_MAX && port < VP_PORT_IN_PORT) || port == VP_PORT_ANY)
        return vp_bad_action(decoder, "output");
    struct vp_action *action = add_action(decoder, VP_A_OUTPUT, port);
    action->value[0] = port == VP_PORT_CONTROLLER ? max_len : 0;
    return action;
}

struct vp_action *vp_add_push_mpls(struct vp_decoder *decoder, uint16_t ethertype)
{
    if (ethertype != 0x8847 && ethertype != 0x8848)
        return vp_bad_action(decoder, "push_mpls");
    return add_action(decoder, VP_A_PUSH_MPLS, ethertype);
}

struct vp_action *vp_add_set(struct vp_decoder *decoder, enum vp_field_id field, uint64_t value)
{
    uint64_t mask = vp_field_bits(field);
    if (value & ~mask) {
        vp_refuse(decoder, "an action sets %s to a value out of range", vp_fields[field].name);
        return NULL;
    }
    struct vp_action *action = add_action(decoder, VP_A_SET_FIELD, 0);
    action->field = (uint8_t)field;
    action->value[0] = value;
    action->mask[0] = mask;
    return action;
}

struct vp_action *vp_add_set_oxm(struct vp_decoder *decoder, const struct vp_oxm *oxm)
{
    if (oxm->field == VP_NO_FIELD || oxm->too_wide)
        return vp_add_unknown(decoder, "set_field(class=%#x,field=%u)", oxm->class, oxm->number);
    struct vp_action *action = add_action(decoder, VP_A_SET_FIELD, 0);
    action->field = oxm->field;
    memcpy(action->value, oxm->value, sizeof action->value);
    memcpy(action->mask, oxm->mask, sizeof action->mask);
    return action;
}

static void shift_left(uint64_t number, unsigned bits, uint64_t result[2])
{
    result[0] = bits < 64 ? number << bits : 0;
    result[1] = bits >= 64 ? number << (bits - 64) : bits ? number >> (64 - bits) : 0;
}

struct vp_action *vp_add_load(struct vp_decoder *decoder, struct vp_bit_range target, uint64_t value)
{
    struct vp_action *action = add_action(decoder, VP_A_SET_FIELD, 0);
    action->field = target.field;
    shift_left(value, target.offset, action->value);
    shift_left(vp_ones(target.width), target.offset, action->mask);
    action->mask[0] &= vp_field_bits(target.field);
    action->value[0] &= action->mask[0];
    return action;
}

bool vp_take_subfield(struct vp_decoder *decoder, struct vp_bytes *header, unsigned offset, unsigned width,
                      struct vp_bit_range *subfield)
{
    struct vp_oxm oxm;
    if (!vp_take_oxm_header(decoder, header, &oxm))
        return false;
    *subfield = (struct vp_bit_range){oxm.field, (uint16_t)offset, (uint16_t)width};
    if (!width)
        return vp_refuse(decoder, "an action names no bits of a field");
    if (oxm.field == VP_NO_FIELD)
        return true;
    const struct vp_field *field = &vp_fields[oxm.field];
    if (offset + width > field->wire_bytes * 8u && oxm.field != VP_F_TUN_METADATA0)
        return vp_refuse(decoder, "an action names bits past the end of %s", field->name);
    if (offset >= field->width || offset + width > field->wire_bytes * 8u)
        subfield->field = VP_NO_FIELD;
    else if (offset + width > field->width)
        subfield->width = (uint16_t)(field->width - offset);
    return true;
}

bool vp_take_packed_subfield(struct vp_decoder *decoder, struct vp_bytes header, uint16_t ofs_nbits,
                             struct vp_bit_range *subfield)
{
    return vp_take_subfield(decoder, &header, ofs_nbits >> 6, packed_width(ofs_nbits), subfield);
}

struct vp_action *vp_add_move(struct vp_decoder *decoder, const uint8_t *sizes, struct vp_bytes fields)
{
    struct vp_bit_range source, target;
    if (!vp_take_subfield(decoder, &fields, be16(sizes + 2), be16(sizes), &source) ||
        !vp_take_subfield(decoder, &fields, be16(sizes + 4), be16(sizes), &target))
        return NULL;
    if (source.field == VP_NO_FIELD || target.field == VP_NO_FIELD)
        return vp_add_unknown(decoder, "move(unknown_field)");
    struct vp_action *move = with_target(with_source(add_action(decoder, VP_A_MOVE, 0), source), target);
    if (source.width < target.width) { /* the source's other bits are zero */
        move->width = source.width;
        target.offset += source.width;
        target.width -= source.width;
        vp_add_load(decoder, target, 0);
    }
    return move;
}
