/* The header: every field at a fixed place in one string of bits.
 *
 * Bit 0 is the most significant bit of word 0. The words fall into three runs: the packet itself, what
 * arrives beside it from a tunnel, and what lives only inside one switch's pipeline. */
#ifndef VP_FIELDS_H
#define VP_FIELDS_H

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

enum { VP_TUNNEL_WORD = 16, VP_PIPELINE_WORD = 20, VP_WORDS = 41, VP_BITS = VP_WORDS * 64 };

enum vp_field_id {
#define FIELD(id, ...) VP_F_##id,
#include "model/fields.def"
#undef FIELD
    VP_FIELD_COUNT,
    VP_NO_FIELD = 0xff
};

/* VP_AT_x is a field's first bit, and VP_WIDTH_x its width. */
enum {
#define FIELD(id, name, alias, oxm, oxm_name, nxm, nxm_name, offset, width, ...) \
    VP_AT_##id = offset, VP_WIDTH_##id = width,
#include "model/fields.def"
#undef FIELD
};

enum vp_prerequisite {
    VP_NEEDS_NONE,
    VP_NEEDS_VLAN,
    VP_NEEDS_ARP,
    VP_NEEDS_IPV4,
    VP_NEEDS_IPV6,
    VP_NEEDS_IP,
    VP_NEEDS_MPLS,
    VP_NEEDS_PBB,
    VP_NEEDS_TCP,
    VP_NEEDS_UDP,
    VP_NEEDS_SCTP,
    VP_NEEDS_ICMPV4,
    VP_NEEDS_ICMPV6,
    VP_NEEDS_ND,
    VP_NEEDS_ND_SOLICIT,
    VP_NEEDS_ND_ADVERT,
    VP_PREREQUISITE_COUNT
};

struct vp_field {
    const char *name, *alias, *oxm_name, *nxm_name, *format;
    uint32_t oxm, nxm; /* VP_WIRE_ID of the field in each encoding, or 0 */
    uint16_t offset, width;
    uint8_t wire_bytes;
    bool maskable;
    enum vp_prerequisite prerequisite;
};

#define VP_WIRE_ID(class, field) (1u << 31 | (uint32_t)(class) << 7 | (uint32_t)(field))

extern const struct vp_field vp_fields[VP_FIELD_COUNT];

/* One word of a match. A match is its terms in rising word order, each with mask != 0 and no value bit
 * outside the mask. */
struct vp_term {
    uint64_t word, value, mask;
};

/* One word of a match, where it is known which. */
struct vp_slot {
    uint64_t value, mask;
};

/* A match with every word spelt out. */
struct vp_cube {
    uint64_t value[VP_WORDS], mask[VP_WORDS];
};

/* Constrains the `width` (1 to 64) bits from `offset`, where `mask` is set, to `value`. */
void vp_cube_set(struct vp_cube *cube, unsigned offset, unsigned width, uint64_t value, uint64_t mask);

/* The `width` (1 to 64) bits of `words` from `offset`. */
uint64_t vp_bits(const uint64_t *words, unsigned offset, unsigned width);

void vp_cube_from_terms(struct vp_cube *cube, const struct vp_term *terms, size_t count);
size_t vp_cube_to_terms(const struct vp_cube *cube, struct vp_term terms[VP_WORDS]);

/* A prerequisite holds for the packets in any of these one or two cubes. Returns how many. */
size_t vp_prerequisite_cubes(enum vp_prerequisite prerequisite, struct vp_cube cubes[2]);

static inline uint64_t vp_ones(unsigned width)
{
    return width >= 64 ? UINT64_MAX : (UINT64_C(1) << width) - 1;
}

#endif
