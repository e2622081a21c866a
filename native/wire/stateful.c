/* Open vSwitch's actions that keep state: ct, nat and learn. */
#include "wire/parts.h"

struct vp_action *vp_decode_ct(struct vp_decoder *decoder, struct vp_bytes action)
{
    const uint8_t *at = action.at;
    unsigned flags = be16(at + 10) & (VP_CT_COMMIT | VP_CT_FORCE);
    bool zone_in_field = be32(at + 12);
    struct vp_bit_range zone = {0};
    if (zone_in_field && !vp_take_packed_subfield(decoder, (struct vp_bytes){at + 12, 4}, be16(at + 16), &zone))
        return NULL;
    if (flags == VP_CT_FORCE || (zone_in_field && zone.width != 16))
        return vp_bad_action(decoder, "ct");
    if (zone.field == VP_NO_FIELD)
        return vp_add_unknown(decoder, "ct(zone=unknown_field)");

    struct vp_action *ct = with_source(add_action(decoder, VP_A_CT, zone_in_field ? 0 : be16(at + 16)), zone);
    ct->flags = (uint8_t)flags;
    ct->value[0] = at[18];
    ct->value[1] = be16(at + 22);
    return ct;
}

/* Removes the ends of a range that `present` has: bit 0 for the lowest, and bit 1 for the highest. */
static bool take_range(struct vp_bytes *bytes, unsigned present, size_t size, uint64_t low[2], uint64_t high[2])
{
    if (!(present & 1))
        return !(present & 2);
    const uint8_t *first = take(bytes, size), *last = present & 2 ? take(bytes, size) : first;
    if (!first || !last || memcmp(first, last, size) > 0)
        return false;
    vp_read_number(first, size, low);
    vp_read_number(last, size, high);
    return low[0] || low[1];
}

struct vp_action *vp_decode_nat(struct vp_decoder *decoder, struct vp_bytes action)
{
    enum { SOURCE = 1, DESTINATION = 2, HASH = 8, RANDOM = 16, ALL_FLAGS = 31 };
    unsigned flags = be16(action.at + 12), present = be16(action.at + 14);
    unsigned ipv4 = present & 3, ipv6 = present >> 2 & 3, ports = present >> 4 & 3;
    if (flags > ALL_FLAGS || (flags & SOURCE && flags & DESTINATION) || (flags & HASH && flags & RANDOM) ||
        (ipv4 && ipv6) || (ports && !ipv4 && !ipv6))
        return vp_bad_action(decoder, "nat");

    struct vp_action *nat = add_action(decoder, VP_A_NAT, 0);
    nat->flags = (uint8_t)flags;
    nat->width = ipv4 ? 32 : ipv6 ? 128 : 0;
    struct vp_bytes ranges = after(action, 16);
    uint64_t low[2] = {0}, high[2] = {0};
    if (!take_range(&ranges, ipv4 | ipv6, nat->width / 8, nat->value, nat->mask) ||
        !take_range(&ranges, ports, 2, low, high))
        return vp_bad_action(decoder, "nat");
    nat->offset = (uint16_t)low[0];
    nat->source_offset = (uint16_t)high[0];
    return nat;
}

static bool take_learn_field(struct vp_decoder *decoder, struct vp_bytes *specs, unsigned width,
                             struct vp_bit_range *subfield)
{
    const uint8_t *at = take(specs, 6);
    if (!at)
        return vp_bad_action(decoder, "learn");
    return vp_take_subfield(decoder, &(struct vp_bytes){at, 4}, be16(at + 4), width, subfield);
}

/* Clears `known` if the spec names bits that the model lacks. */
static bool take_learn_spec(struct vp_decoder *decoder, struct vp_bytes *specs, unsigned header, bool *known)
{
    enum { MATCH, LOAD, OUTPUT };
    unsigned width = header & 0x3ff, kind = header >> 11 & 3;
    bool immediate = header & 0x2000;
    if (kind > OUTPUT || (kind == OUTPUT && immediate))
        return vp_bad_action(decoder, "learn");

    struct vp_bit_range source = {VP_NO_FIELD, 0, (uint16_t)width}, target = {0, 0, (uint16_t)width};
    uint64_t value[2] = {0};
    if (immediate) {
        size_t size = (width + 15) / 16 * 2;
        const uint8_t *number = take(specs, size);
        if (!number)
            return vp_bad_action(decoder, "learn");
        vp_read_number(number, size, value);
    } else if (!take_learn_field(decoder, specs, width, &source)) {
        return false;
    }
    if (kind != OUTPUT && !take_learn_field(decoder, specs, width, &target))
        return false;
    value[0] &= vp_ones(target.width);
    value[1] &= target.width > 64 ? vp_ones(target.width - 64u) : 0;
    bool all_kept = source.field != VP_NO_FIELD && source.width == width && target.width == width;
    if (target.field == VP_NO_FIELD || !(immediate || all_kept))
        *known = false;

    enum vp_action_code code = kind == MATCH ? VP_A_LEARN_MATCH : kind == LOAD ? VP_A_LEARN_LOAD : VP_A_LEARN_OUTPUT;
    struct vp_action *spec = with_target(with_source(add_action(decoder, code, 0), source), target);
    memcpy(spec->value, value, sizeof value);
    return true;
}

struct vp_action *vp_decode_learn(struct vp_decoder *decoder, struct vp_bytes action, bool second_form)
{
    enum { WRITE_RESULT = 4 };
    const uint8_t *at = action.at;
    unsigned flags = be16(at + 24);
    if (at[26] == VP_ALL_TABLES || flags > (second_form ? 7u : 3u))
        return vp_bad_action(decoder, "learn");
    if (flags & WRITE_RESULT) /* it changes the packet in hand, which LEARN has no member for */
        return vp_add_unknown(decoder, "learn(result_dst)");

    struct vp_action *learn = add_action(decoder, VP_A_LEARN, at[26]);
    learn->flags = (uint8_t)flags;
    learn->source_offset = be16(at + 10);
    learn->width = be16(at + 12);
    learn->offset = be16(at + 14);
    learn->value[0] = be64(at + 16);
    learn->value[1] = second_form ? be32(at + 32) : 0;
    learn->mask[0] = be16(at + 28);
    learn->mask[1] = be16(at + 30);

    struct vp_bytes specs = after(action, second_form ? 40 : 32);
    bool known = true;
    for (const uint8_t *header; (header = take(&specs, 2)) && be16(header);)
        if (!take_learn_spec(decoder, &specs, be16(header), &known))
            return NULL;
    if (!known) {
        drop_slots(decoder, learn);
        return vp_add_unknown(decoder, "learn(unknown_field)");
    }
    end_body(decoder, learn);
    return learn;
}
