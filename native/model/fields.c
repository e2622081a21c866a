/* The field table, and access to the bits of a header. */
#include "model/fields.h"

#include <string.h>

#define OXM(field) VP_WIRE_ID(0x8000, field)
#define PKT_REG(field) VP_WIRE_ID(0x8001, field)
#define NXM0(field) VP_WIRE_ID(0, field)
#define NXM1(field) VP_WIRE_ID(1, field)

const struct vp_field vp_fields[VP_FIELD_COUNT] = {
#define FIELD(id, name, alias, oxm, oxm_name, nxm, nxm_name, offset, width, bytes, format, maskable, needs) \
    {name, alias, oxm_name, nxm_name, #format, oxm, nxm, offset, width, bytes, maskable, VP_NEEDS_##needs},
#include "model/fields.def"
#undef FIELD
};

static void set_in_word(struct vp_cube *cube, unsigned word, uint64_t value, uint64_t mask)
{
    cube->value[word] = (cube->value[word] & ~mask) | (value & mask);
    cube->mask[word] |= mask;
}

void vp_cube_set(struct vp_cube *cube, unsigned offset, unsigned width, uint64_t value, uint64_t mask)
{
    unsigned word = offset / 64, end = offset % 64 + width;
    mask &= vp_ones(width);
    if (end <= 64) {
        set_in_word(cube, word, value << (64 - end), mask << (64 - end));
    } else {
        set_in_word(cube, word, value >> (end - 64), mask >> (end - 64));
        set_in_word(cube, word + 1, value << (128 - end), mask << (128 - end));
    }
}

uint64_t vp_bits(const uint64_t *words, unsigned offset, unsigned width)
{
    unsigned word = offset / 64, end = offset % 64 + width;
    if (end <= 64)
        return words[word] >> (64 - end) & vp_ones(width);
    return (words[word] << (end - 64) | words[word + 1] >> (128 - end)) & vp_ones(width);
}

void vp_cube_from_terms(struct vp_cube *cube, const struct vp_term *terms, size_t count)
{
    memset(cube, 0, sizeof *cube);
    for (size_t i = 0; i < count; i++)
        set_in_word(cube, (unsigned)terms[i].word, terms[i].value, terms[i].mask);
}

size_t vp_cube_to_terms(const struct vp_cube *cube, struct vp_term terms[VP_WORDS])
{
    size_t count = 0;
    for (unsigned word = 0; word < VP_WORDS; word++)
        if (cube->mask[word])
            terms[count++] = (struct vp_term){word, cube->value[word] & cube->mask[word], cube->mask[word]};
    return count;
}

/* Zero leaves a field open. */
static const struct {
    uint16_t eth_type;
    uint8_t nw_proto, icmp_type;
} prerequisites[VP_PREREQUISITE_COUNT][2] = {
    [VP_NEEDS_ARP] = {{0x0806, 0, 0}, {0x8035, 0, 0}},
    [VP_NEEDS_IPV4] = {{0x0800, 0, 0}},
    [VP_NEEDS_IPV6] = {{0x86dd, 0, 0}},
    [VP_NEEDS_IP] = {{0x0800, 0, 0}, {0x86dd, 0, 0}},
    [VP_NEEDS_MPLS] = {{0x8847, 0, 0}, {0x8848, 0, 0}},
    [VP_NEEDS_PBB] = {{0x88e7, 0, 0}},
    [VP_NEEDS_TCP] = {{0x0800, 6, 0}, {0x86dd, 6, 0}},
    [VP_NEEDS_UDP] = {{0x0800, 17, 0}, {0x86dd, 17, 0}},
    [VP_NEEDS_SCTP] = {{0x0800, 132, 0}, {0x86dd, 132, 0}},
    [VP_NEEDS_ICMPV4] = {{0x0800, 1, 0}},
    [VP_NEEDS_ICMPV6] = {{0x86dd, 58, 0}},
    [VP_NEEDS_ND] = {{0x86dd, 58, 135}, {0x86dd, 58, 136}},
    [VP_NEEDS_ND_SOLICIT] = {{0x86dd, 58, 135}},
    [VP_NEEDS_ND_ADVERT] = {{0x86dd, 58, 136}},
};

size_t vp_prerequisite_cubes(enum vp_prerequisite prerequisite, struct vp_cube cubes[2])
{
    memset(cubes, 0, 2 * sizeof *cubes);
    if (prerequisite == VP_NEEDS_VLAN)
        vp_cube_set(&cubes[0], VP_AT_VLAN_TCI, 16, 0x1000, 0x1000);
    size_t count = 0;
    for (; count < 2 && prerequisites[prerequisite][count].eth_type; count++) {
        uint8_t nw_proto = prerequisites[prerequisite][count].nw_proto;
        uint8_t icmp_type = prerequisites[prerequisite][count].icmp_type;
        vp_cube_set(&cubes[count], VP_AT_ETH_TYPE, 16, prerequisites[prerequisite][count].eth_type, 0xffff);
        vp_cube_set(&cubes[count], VP_AT_NW_PROTO, 8, nw_proto, nw_proto ? 0xff : 0);
        vp_cube_set(&cubes[count], VP_AT_ICMPV6_TYPE, 8, icmp_type, icmp_type ? 0xff : 0);
    }
    return count ? count : 1;
}
