/* A header between the pipeline and the wire: tags, and what a link leaves behind. */
#include "walk/header.h"

enum { PIPELINE_TAGS = 2, MARK_WORD = VP_AT_PKT_MARK / 64 };

unsigned vp_tag_at(unsigned tag)
{
    return tag ? VP_AT_VLAN_TCI1 + 16 * (tag - 1) : VP_AT_VLAN_TCI;
}

void vp_clear_tag(struct vp_walk *walk, struct vp_header *header, unsigned tag)
{
    vp_write_constant(walk, header, vp_tag_at(tag), 16, 0);
    header->flags &= ~(1u << tag);
}

void vp_move_tag(struct vp_walk *walk, struct vp_header *header, unsigned to, unsigned from)
{
    if (to == from)
        return;
    vp_move(walk, header, vp_tag_at(to), vp_tag_at(from), 16);
    header->flags = (header->flags & ~(1u << to)) | (header->flags >> from & 1) << to;
    vp_clear_tag(walk, header, from);
}

static bool absent(const struct vp_walk *walk, const struct vp_header *header, unsigned tag)
{
    return vp_read_bit(walk, header, vp_tag_at(tag) + VP_TAG_PRESENT) == VP_ZERO;
}

void vp_serialise(struct vp_walk *walk, struct vp_header *header)
{
    unsigned count = absent(walk, header, 0) ? 0 : absent(walk, header, 1) ? 1 : 2;
    uint64_t bits;
    for (unsigned tag = count; tag < PIPELINE_TAGS; tag++)
        if (!vp_read_constant(walk, header, vp_tag_at(tag), 16, &bits) || bits || header->flags >> tag & 1)
            vp_clear_tag(walk, header, tag);
    if (!(header->flags & VP_HIDDEN))
        return;
    for (unsigned tag = PIPELINE_TAGS; tag < VP_TAGS; tag++)
        vp_move_tag(walk, header, count++, tag);
    vp_move(walk, header, VP_AT_ETH_TYPE, VP_AT_HIDDEN_TYPE, 16);
    vp_write_constant(walk, header, VP_AT_HIDDEN_TYPE, 16, 0);
    header->flags &= ~(unsigned)VP_HIDDEN;
}

bool vp_parse(struct vp_walk *walk, struct vp_header *header)
{
    unsigned limit = walk->network->vlan_limit;
    if (absent(walk, header, limit))
        return !(header->flags & VP_TAGS_LOST);
    if (limit < PIPELINE_TAGS) {
        header->flags |= absent(walk, header, 3) ? 0 : VP_TAGS_LOST;
        vp_move_tag(walk, header, 3, 2);
        vp_move_tag(walk, header, 2, 1);
    }
    vp_move(walk, header, VP_AT_HIDDEN_TYPE, VP_AT_ETH_TYPE, 16);
    vp_write_constant(walk, header, VP_AT_ETH_TYPE, 16, header->flags >> PIPELINE_TAGS & 1 ? 0x88a8 : 0x8100);
    header->flags |= VP_HIDDEN;
    return true;
}

static uint32_t constant_word(struct vp_walk *walk, uint64_t value)
{
    struct vp_word word = {.known = UINT64_MAX, .value = value};
    return vp_walk_intern(walk, &walk->words, &word, offsetof(struct vp_word, from));
}

void vp_reset_pipeline(struct vp_walk *walk, struct vp_header *header, uint32_t in_port)
{
    uint32_t zero = constant_word(walk, 0);
    for (unsigned word = VP_PIPELINE_WORD; word < VP_WORDS; word++)
        header->words[word] = zero;
    header->words[VP_AT_IN_PORT / 64] = constant_word(walk, (uint64_t)in_port << 32 | VP_PORT_UNSET);
    header->words[VP_AT_IN_PHY_PORT / 64] = constant_word(walk, (uint64_t)in_port << 32);
    header->flags &= VP_TUNNEL_SET - 1;
}

bool vp_cross(struct vp_walk *walk, struct vp_header *header, enum vp_link_kind kind, uint32_t in_port)
{
    uint32_t zero = constant_word(walk, 0);
    for (unsigned word = VP_TUNNEL_WORD; word < VP_PIPELINE_WORD; word++) {
        bool set_here = header->flags & VP_TUNNEL_SET << (word - VP_TUNNEL_WORD);
        bool tunnelled = kind == VP_LINK_TUNNEL || (kind == VP_LINK_AUTO && set_here);
        if (word == MARK_WORD ? kind != VP_LINK_PATCH : !tunnelled)
            header->words[word] = zero;
        else if (word == VP_AT_TUN_SRC / 64) /* the port's settings choose the addresses */
            vp_write_unknown(walk, header, VP_AT_TUN_SRC, 64);
    }
    vp_reset_pipeline(walk, header, in_port);
    if (kind == VP_LINK_PATCH)
        return true;
    vp_serialise(walk, header);
    return vp_parse(walk, header);
}
