/* Rewrites on a cube. Where the result depends on the packet, the bits are left open. */
#include "engine/screen_packet.h"

enum { TAG_WORD = VP_AT_VLAN_TCI / 64, TAG_SHIFT = 48 - VP_AT_VLAN_TCI % 64, PRESENT = 0x1000 };

static struct vp_slot word_of(const struct vp_trie *trie, const struct vp_screen_packet *packet, unsigned word)
{
    return trie->slot_after[word] ? packet->key[trie->slot_after[word] - 1] : (struct vp_slot){0, 0};
}

/* Sets the bits of `mask`: to `value` where `known`, and otherwise open. */
static void write_word(const struct vp_trie *trie, struct vp_screen_packet *packet, unsigned word, uint64_t mask,
                       uint64_t value, uint64_t known)
{
    mask &= trie->matched[word];
    if (!mask)
        return;
    struct vp_slot *slot = &packet->key[trie->slot_after[word] - 1], old = *slot;
    slot->mask = (slot->mask & ~mask) | (known & mask);
    slot->value = (slot->value & ~mask) | (value & known & mask);
    /* Pruning went by the bits that the packet had, so even narrowing an open bit ends it. */
    if (word < VP_TUNNEL_WORD && (packet->pruned || !vp_key_covers(&old, slot, 1)))
        packet->stale = true;
}

static void write_tag(const struct vp_trie *trie, struct vp_screen_packet *packet, uint64_t value, uint64_t known)
{
    write_word(trie, packet, TAG_WORD, UINT64_C(0xffff) << TAG_SHIFT, value << TAG_SHIFT, known << TAG_SHIFT);
}

static struct vp_slot tag_of(const struct vp_trie *trie, const struct vp_screen_packet *packet)
{
    struct vp_slot word = word_of(trie, packet, TAG_WORD);
    return (struct vp_slot){word.value >> TAG_SHIFT & 0xffff, word.mask >> TAG_SHIFT & 0xffff};
}

static bool may_hide_tags(const struct vp_network *network, const struct vp_screen_packet *packet)
{
    return vp_may_hide_tags(network, word_of(&network->trie, packet, 0));
}

static bool surely_has(const struct vp_trie *trie, const struct vp_screen_packet *packet, unsigned field)
{
    struct vp_cube cubes[2];
    for (size_t i = vp_prerequisite_cubes(vp_fields[field].prerequisite, cubes); i--;) {
        bool covers = true;
        for (unsigned word = 0; covers && word <= TAG_WORD; word++) {
            struct vp_slot have = word_of(trie, packet, word);
            covers = vp_key_covers(&(struct vp_slot){cubes[i].value[word], cubes[i].mask[word]}, &have, 1);
        }
        if (covers)
            return true;
    }
    return false;
}

static void set_field(const struct vp_network *network, struct vp_screen_packet *packet, const struct vp_action *action)
{
    const struct vp_trie *trie = &network->trie;
    const struct vp_field *field = &vp_fields[action->field];
    unsigned first = field->offset / 64u, last = (field->offset + field->width - 1u) / 64;
    struct vp_cube written;
    for (unsigned word = first; word <= last; word++)
        written.value[word] = written.mask[word] = 0;
    vp_cube_set_wide(&written, field->offset, field->width, action->value, action->mask);
    for (unsigned word = first; word <= last; word++) {
        if (!(written.mask[word] & trie->matched[word]))
            continue;
        /* A later fragment has no ports to set. */
        bool ports = field->offset >= VP_AT_TP_SRC && field->offset < VP_AT_VLAN_TCI;
        bool sure = surely_has(trie, packet, action->field) &&
                    !(ports && vp_bits(trie->matched, VP_AT_NW_FRAG, VP_WIDTH_NW_FRAG));
        struct vp_slot old = word_of(trie, packet, word);
        write_word(trie, packet, word, written.mask[word], written.value[word],
                   sure ? UINT64_MAX : old.mask & ~(old.value ^ written.value[word]));
    }
    if (field->offset >= VP_AT_VLAN_TCI && field->offset < VP_AT_ETH_DST)
        packet->may_restack |= may_hide_tags(network, packet);
}

static void set_tag_bits(const struct vp_network *network, struct vp_screen_packet *packet,
                         const struct vp_action *action)
{
    uint64_t mask = (action->code == VP_A_SET_VLAN_VID ? 0x0fff : 0xe000) | PRESENT;
    uint64_t value = (action->code == VP_A_SET_VLAN_VID ? action->arg : action->arg << 13) | PRESENT;
    bool sure = action->flags & VP_PUSH_IF_NEEDED || tag_of(&network->trie, packet).value & PRESENT;
    write_word(&network->trie, packet, TAG_WORD, mask << TAG_SHIFT, value << TAG_SHIFT, sure ? UINT64_MAX : 0);
    packet->may_restack |= may_hide_tags(network, packet);
}

static void write_bare(const struct vp_trie *trie, struct vp_screen_packet *packet, const struct vp_action *action)
{
    static const uint64_t ones[2] = {UINT64_MAX, UINT64_MAX};
    unsigned first = action->offset / 64u, last = (action->offset + action->width - 1u) / 64;
    uint64_t matched = 0;
    struct vp_cube all, known;
    for (unsigned word = first; word <= last; word++) {
        all.value[word] = all.mask[word] = known.value[word] = known.mask[word] = 0;
        matched |= trie->matched[word];
    }
    if (!matched)
        return;
    vp_cube_set_wide(&all, action->offset, action->width, ones, ones);
    if (action->code == VP_A_SET_FIELD)
        vp_cube_set_wide(&known, action->offset, action->width, action->value, action->mask);
    for (unsigned word = first; word <= last; word++)
        write_word(trie, packet, word, all.mask[word], known.value[word], known.mask[word]);
}

void vp_screen_rewrite(const struct vp_network *network, struct vp_screen_packet *packet,
                       const struct vp_action *action)
{
    const struct vp_trie *trie = &network->trie;
    if (vp_is_bare_write(action)) {
        write_bare(trie, packet, action);
        return;
    }
    struct vp_slot tag = tag_of(trie, packet);
    switch (action->code) {
    case VP_A_SET_FIELD:
        set_field(network, packet, action);
        break;
    case VP_A_SET_VLAN_VID:
    case VP_A_SET_VLAN_PCP:
        set_tag_bits(network, packet, action);
        break;
    case VP_A_WRITE_METADATA:
        write_word(trie, packet, VP_AT_METADATA / 64, action->mask[0], action->value[0], UINT64_MAX);
        break;
    case VP_A_PUSH_VLAN:
        packet->may_restack |=
            may_hide_tags(network, packet) || (network->stacks_tags && !(tag.mask & ~tag.value & PRESENT));
        write_tag(trie, packet, PRESENT, 0xffff);
        break;
    case VP_A_POP_VLAN:
        packet->may_restack |= may_hide_tags(network, packet);
        write_tag(trie, packet, 0, network->stacks_tags ? 0 : 0xffff);
        break;
    case VP_A_DEC_TTL:
        write_word(trie, packet, VP_AT_NW_TTL / 64, UINT64_C(0xff) << (56 - VP_AT_NW_TTL % 64), 0, 0);
        break;
    }
}

static void parse_again(const struct vp_network *network, struct vp_screen_packet *packet)
{
    const struct vp_trie *trie = &network->trie;
    struct vp_slot tag = tag_of(trie, packet);
    /* A tag that isn't present takes its other bits with it. */
    if (!(tag.value & PRESENT) && (packet->may_restack || tag.value))
        write_tag(trie, packet, 0, packet->may_restack ? 0 : tag.mask & ~tag.value);
    for (unsigned word = 0; packet->may_restack && word < VP_TUNNEL_WORD; word++)
        if (word != TAG_WORD)
            write_word(trie, packet, word, word == VP_AT_ETH_SRC / 64 ? 0xffff : UINT64_MAX, 0, 0);
    packet->may_restack = false;
}

void vp_screen_arrive(const struct vp_network *network, struct vp_screen_packet *packet, uint32_t in_port)
{
    const struct vp_trie *trie = &network->trie;
    if (packet->may_restack || trie->slot_after[TAG_WORD])
        parse_again(network, packet);
    for (uint32_t slot = 0; slot < trie->width; slot++) {
        unsigned word = trie->word_of[slot];
        if (word == VP_AT_IN_PORT / 64 || word == VP_AT_IN_PHY_PORT / 64)
            packet->key[slot] = (struct vp_slot){(uint64_t)in_port << 32, in_port == VP_PORT_ANY ? 0 : ~vp_ones(32)};
        else if (word >= VP_TUNNEL_WORD)
            packet->key[slot] = (struct vp_slot){0, word >= VP_PIPELINE_WORD ? UINT64_MAX : 0};
        packet->key[slot].value &= packet->key[slot].mask;
    }
    packet->in_port = in_port;
    packet->sent = false;
}
