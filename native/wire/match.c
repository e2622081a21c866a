/* Matches in their three encodings: OpenFlow 1.0's structure, OpenFlow 1.1's, and lists of NXM or OXM entries. */
#include "wire/parts.h"

enum { ETH_IPV4 = 0x0800, ETH_ARP = 0x0806, ETH_RARP = 0x8035, ETH_IPV6 = 0x86dd };
enum { ETH_MPLS = 0x8847, ETH_MPLS_MULTICAST = 0x8848 };
enum { IP_ICMP = 1, IP_TCP = 6, IP_UDP = 17, IP_ICMPV6 = 58, IP_SCTP = 132 };
enum { VLAN_PRESENT = 0x1000 };

_Static_assert(VP_WORDS <= 64, "vp_draft.used has a bit for each word");

/* Clears only the words that the last match used: most use two or three. */
static inline struct vp_draft *start(struct vp_decoder *decoder)
{
    struct vp_draft *draft = &decoder->draft;
    for (uint64_t left = draft->used; left; left &= left - 1)
        draft->cube.value[__builtin_ctzll(left)] = draft->cube.mask[__builtin_ctzll(left)] = 0;
    draft->used = 0;
    return draft;
}

/* Returns the bits that were already constrained. */
static inline uint64_t put_word(struct vp_draft *draft, unsigned word, uint64_t value, uint64_t mask)
{
    uint64_t repeated = draft->cube.mask[word] & mask;
    draft->used |= UINT64_C(1) << word;
    draft->cube.value[word] |= value & mask;
    draft->cube.mask[word] |= mask;
    return repeated;
}

static inline uint64_t put(struct vp_draft *draft, unsigned offset, unsigned width, uint64_t value, uint64_t mask)
{
    unsigned word = offset / 64, end = offset % 64 + width;
    mask &= vp_ones(width);
    if (end <= 64)
        return put_word(draft, word, value << (64 - end), mask << (64 - end));
    return put_word(draft, word, value >> (end - 64), mask >> (end - 64)) |
           put_word(draft, word + 1, value << (128 - end), mask << (128 - end));
}

#define PUT_MASKED(draft, field, value, mask) put(draft, VP_AT_##field, VP_WIDTH_##field, value, mask)
#define PUT(draft, field, value) PUT_MASKED(draft, field, value, UINT64_MAX)

static inline void finish(struct vp_decoder *decoder, const struct vp_draft *draft, struct vp_change *change)
{
    for (uint64_t left = draft->used; left; left &= left - 1) {
        unsigned word = (unsigned)__builtin_ctzll(left);
        if (draft->cube.mask[word]) {
            struct vp_term *term = append(decoder, sizeof *term);
            *term = (struct vp_term){word, draft->cube.value[word], draft->cube.mask[word]};
            change->term_count++;
        }
    }
}

/* The fixed structures. A field whose prerequisite is missing is ignored there, and is no error. */

/* `ports` is tp_src and tp_dst, which also stand for the ICMP type and code. */
static bool put_transport(struct vp_decoder *decoder, struct vp_draft *draft, unsigned eth_type, unsigned protocol,
                          const uint8_t *ports, bool source, bool destination)
{
    if (protocol == IP_TCP || protocol == IP_UDP || protocol == IP_SCTP) {
        PUT_MASKED(draft, TP_SRC, be16(ports), source ? 0xffff : 0);
        PUT_MASKED(draft, TP_DST, be16(ports + 2), destination ? 0xffff : 0);
    } else if (protocol == (eth_type == ETH_IPV4 ? IP_ICMP : IP_ICMPV6)) {
        if ((source && ports[0]) || (destination && ports[2]))
            return vp_refuse(decoder, "an ICMP type or code is above 255");
        PUT_MASKED(draft, ICMP_TYPE, ports[1], source ? 0xff : 0);
        PUT_MASKED(draft, ICMP_CODE, ports[3], destination ? 0xff : 0);
    }
    return true;
}

static uint32_t prefix_mask(uint32_t wild_bits)
{
    return (wild_bits & 32) ? 0 : UINT32_MAX << (wild_bits & 31);
}

bool vp_decode_match10(struct vp_decoder *decoder, const uint8_t *match, struct vp_change *change)
{
    enum { IN_PORT = 1, VLAN = 2, SRC = 4, DST = 8, TYPE = 16, PROTO = 32, TP_SRC = 64, TP_DST = 128 };
    enum { NW_SRC_SHIFT = 8, NW_DST_SHIFT = 14, PCP = 1 << 20, TOS = 1 << 21, ALL = (1 << 22) - 1 };
    uint32_t wild = be32(match), has = ~wild;
    struct vp_draft *draft = start(decoder);

    if (!(wild & ALL))
        change->priority = UINT16_MAX;
    if (has & IN_PORT)
        PUT(draft, IN_PORT, widen_port(be16(match + 4)));
    if (has & SRC)
        PUT(draft, ETH_SRC, be48(match + 6));
    if (has & DST)
        PUT(draft, ETH_DST, be48(match + 12));
    if (has & VLAN && be16(match + 18) == 0xffff) {
        PUT(draft, VLAN_TCI, 0);
    } else {
        if (has & VLAN)
            PUT(draft, VLAN_VID, be16(match + 18) | VLAN_PRESENT);
        if (has & PCP)
            PUT_MASKED(draft, VLAN_TCI, (unsigned)match[20] << 13 | VLAN_PRESENT, 0xf000);
    }

    unsigned eth_type = has & TYPE ? be16(match + 22) : 0;
    bool ip = eth_type == ETH_IPV4 || eth_type == ETH_IPV6, arp = eth_type == ETH_ARP || eth_type == ETH_RARP;
    if (has & TYPE)
        PUT(draft, ETH_TYPE, eth_type);
    if (ip && has & TOS)
        PUT(draft, IP_DSCP, match[24] >> 2);
    if ((ip || arp) && has & PROTO)
        PUT(draft, NW_PROTO, match[25]);
    if (eth_type == ETH_IPV4 || arp) {
        PUT_MASKED(draft, NW_SRC, be32(match + 28), prefix_mask(wild >> NW_SRC_SHIFT));
        PUT_MASKED(draft, NW_DST, be32(match + 32), prefix_mask(wild >> NW_DST_SHIFT));
    }
    if (ip && has & PROTO &&
        !put_transport(decoder, draft, eth_type, match[25], match + 36, has & TP_SRC, has & TP_DST))
        return false;
    finish(decoder, draft, change);
    return true;
}

static bool put_vlan11(struct vp_decoder *decoder, struct vp_draft *draft, unsigned vid, bool has_pcp, unsigned pcp)
{
    enum { ANY = 0xfffe, NONE = 0xffff };
    if (vid == NONE) {
        PUT(draft, VLAN_TCI, 0);
        return true;
    }
    if ((vid > 0xfff && vid != ANY) || (has_pcp && pcp > 7))
        return vp_refuse(decoder, "the VLAN id or priority is out of range");
    PUT_MASKED(draft, VLAN_VID, vid | VLAN_PRESENT, vid == ANY ? VLAN_PRESENT : 0x1fff);
    PUT_MASKED(draft, VLAN_PCP, pcp, has_pcp ? 7 : 0);
    return true;
}

/* In OpenFlow 1.1 a mask's ones are the bits to ignore. */
static bool decode_match11(struct vp_decoder *decoder, const uint8_t *match, struct vp_change *change)
{
    enum { IN_PORT = 1, VLAN = 2, PCP = 4, TYPE = 8, TOS = 16, PROTO = 32, TP_SRC = 64, TP_DST = 128 };
    enum { LABEL = 256, TC = 512 };
    uint32_t has = ~be32(match + 8);
    struct vp_draft *draft = start(decoder);

    if (has & IN_PORT)
        PUT(draft, IN_PORT, be32(match + 4));
    PUT_MASKED(draft, ETH_SRC, be48(match + 12), ~be48(match + 18));
    PUT_MASKED(draft, ETH_DST, be48(match + 24), ~be48(match + 30));
    PUT_MASKED(draft, METADATA, be64(match + 72), ~be64(match + 80));
    if (has & VLAN && !put_vlan11(decoder, draft, be16(match + 36), has & PCP, match[38]))
        return false;

    unsigned eth_type = has & TYPE ? be16(match + 40) : 0;
    if (has & TYPE)
        PUT(draft, ETH_TYPE, eth_type);
    if (eth_type == ETH_IPV4 || eth_type == ETH_ARP || eth_type == ETH_RARP) {
        PUT_MASKED(draft, NW_PROTO, match[43], has & PROTO ? 0xff : 0);
        PUT_MASKED(draft, NW_SRC, be32(match + 44), ~be32(match + 48));
        PUT_MASKED(draft, NW_DST, be32(match + 52), ~be32(match + 56));
    }
    if (eth_type == ETH_IPV4 && has & TOS) {
        if (match[42] & 3)
            return vp_refuse(decoder, "nw_tos has ECN bits");
        PUT(draft, IP_DSCP, match[42] >> 2);
    }
    if (eth_type == ETH_IPV4 && has & PROTO &&
        !put_transport(decoder, draft, eth_type, match[43], match + 60, has & TP_SRC, has & TP_DST))
        return false;
    if (eth_type == ETH_MPLS || eth_type == ETH_MPLS_MULTICAST) {
        PUT_MASKED(draft, MPLS_LABEL, be32(match + 64), has & LABEL ? UINT32_MAX : 0);
        PUT_MASKED(draft, MPLS_TC, match[68], has & TC ? 7 : 0);
    }
    finish(decoder, draft, change);
    return true;
}

/* NXM and OXM. */

static inline bool implies(const struct vp_draft *draft, const struct vp_need *need)
{
    uint64_t wrong = 0;
    for (unsigned word = 0; word < VP_PREREQUISITE_WORDS; word++)
        wrong |= need->mask[word] & (~draft->cube.mask[word] | (draft->cube.value[word] ^ need->value[word]));
    return !wrong;
}

static inline bool check_prerequisite(struct vp_decoder *decoder, const struct vp_draft *draft, unsigned id)
{
    const struct vp_field *field = &vp_fields[id];
    const struct vp_need *needs = decoder->needs[field->prerequisite];
    return field->prerequisite == VP_NEEDS_NONE || implies(draft, &needs[0]) || implies(draft, &needs[1]) ||
           vp_refuse(decoder, "the match has %s without its prerequisite", field->name);
}

static bool put_entry(struct vp_decoder *decoder, struct vp_draft *draft, struct vp_oxm *oxm)
{
    if (oxm->field == VP_NO_FIELD)
        return vp_refuse(decoder, "the match has field %u of class %#x, which the model lacks", oxm->number,
                         oxm->class);
    /* With no bits, a tunnel option's entry asks whether the option is there. */
    if (oxm->field == VP_F_TUN_METADATA0 && (oxm->too_wide || !oxm->length || !oxm->mask[0]))
        return vp_refuse(decoder, "the model has only the value of tun_metadata0, up to 64 bits");
    if (oxm->field == VP_F_IN_PORT_NXM && oxm->mask[0] == 0xffff) {
        oxm->field = VP_F_IN_PORT;
        oxm->value[0] = widen_port((uint16_t)oxm->value[0]);
        oxm->mask[0] = UINT32_MAX;
    }

    const struct vp_field *field = &vp_fields[oxm->field];
    /* A prerequisite must come first, but Open vSwitch itself sends a connection's tuple before dl_type. */
    if (field->offset < VP_PIPELINE_WORD * 64 && !check_prerequisite(decoder, draft, oxm->field))
        return false;
    uint64_t repeated = field->width <= 64 ? put(draft, field->offset, field->width, oxm->value[0], oxm->mask[0])
                                           : put(draft, field->offset, 64, oxm->value[1], oxm->mask[1]) |
                                                 put(draft, field->offset + 64u, 64, oxm->value[0], oxm->mask[0]);
    return !repeated || vp_refuse(decoder, "the match has %s twice", field->name);
}

static bool is_cookie(const struct vp_oxm *oxm)
{
    return oxm->class == 1 && oxm->number == 30 && oxm->field == VP_NO_FIELD;
}

/* Open vSwitch gives packet_type=(0,0) to every match on an Ethernet frame's headers, so there it says nothing. */
static void drop_implied_packet_type(struct vp_draft *draft)
{
    enum { WORD = VP_AT_PACKET_TYPE / 64, SHIFT = 64 - VP_AT_PACKET_TYPE % 64 - VP_WIDTH_PACKET_TYPE };
    uint64_t bits = vp_ones(VP_WIDTH_PACKET_TYPE) << SHIFT, headers = 0;
    for (unsigned word = 0; word < VP_TUNNEL_WORD; word++)
        headers |= draft->cube.mask[word];
    if (headers && !(draft->cube.value[WORD] & bits))
        draft->cube.mask[WORD] &= ~bits;
}

static bool decode_entries(struct vp_decoder *decoder, struct vp_bytes entries, bool cookie, struct vp_change *change)
{
    struct vp_draft *draft = start(decoder);
    unsigned ct_ipv4 = VP_NO_FIELD, ct_ipv6 = VP_NO_FIELD;
    bool packet_type = false;
    while (entries.size) {
        struct vp_oxm oxm;
        if (!vp_take_oxm(decoder, &entries, &oxm))
            return false;
        if (cookie && is_cookie(&oxm) && !change->cookie_mask) {
            change->cookie = oxm.value[0] & oxm.mask[0];
            change->cookie_mask = oxm.mask[0];
            continue;
        }
        if (!put_entry(decoder, draft, &oxm))
            return false;
        if (oxm.field == VP_F_CT_NW_SRC || oxm.field == VP_F_CT_NW_DST)
            ct_ipv4 = oxm.field;
        else if (oxm.field == VP_F_CT_IPV6_SRC || oxm.field == VP_F_CT_IPV6_DST)
            ct_ipv6 = oxm.field;
        else if (oxm.field == VP_F_PACKET_TYPE)
            packet_type = true;
    }
    if ((ct_ipv4 != VP_NO_FIELD && !check_prerequisite(decoder, draft, ct_ipv4)) ||
        (ct_ipv6 != VP_NO_FIELD && !check_prerequisite(decoder, draft, ct_ipv6)))
        return false;
    if (packet_type)
        drop_implied_packet_type(draft);
    finish(decoder, draft, change);
    return true;
}

bool vp_take_match(struct vp_decoder *decoder, struct vp_bytes *bytes, struct vp_change *change)
{
    enum { STANDARD, OXM, STANDARD_SIZE = 88 };
    size_t length = bytes->size < 4 ? 0 : be16(bytes->at + 2);
    const uint8_t *match = length < 4 ? NULL : take(bytes, padded(length));
    if (!match || (be16(match) == STANDARD && length != STANDARD_SIZE))
        return vp_refuse(decoder, "the match has a bad length");
    if (be16(match) == OXM)
        return decode_entries(decoder, (struct vp_bytes){match + 4, length - 4}, false, change);
    if (be16(match) == STANDARD)
        return decode_match11(decoder, match, change);
    return vp_refuse(decoder, "the match has the unknown type %u", be16(match));
}

bool vp_take_nx_match(struct vp_decoder *decoder, struct vp_bytes *bytes, size_t length, bool cookie,
                      struct vp_change *change)
{
    const uint8_t *match = take(bytes, padded(length));
    if (!match)
        return vp_refuse(decoder, "the match has a bad length");
    return decode_entries(decoder, (struct vp_bytes){match, length}, cookie, change);
}
