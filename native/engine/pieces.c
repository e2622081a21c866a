/* Cutting a region by its bits, and by its rules' matches. See pieces.h. */
#include "engine/pieces.h"

#include <stdlib.h>

#include "engine/screen_packet.h"

enum { LEAVES_PER_PIECE = 128, LEAVES_FOR_ALIKE = 16, MAX_PLAIN_CLASSES = 8 };

static bool is_plain(const struct vp_network *network)
{
    /* Rewrites of these apply to every packet of a class alike. */
    struct vp_cube harmless = {{0}, {0}};
    vp_cube_set(&harmless, VP_AT_ETH_DST, 48, 0, UINT64_MAX);
    vp_cube_set(&harmless, VP_AT_ETH_SRC, 48, 0, UINT64_MAX);
    vp_cube_set(&harmless, VP_AT_NW_TTL, 8, 0, UINT64_MAX);
    for (unsigned word = 0; word < VP_PIPELINE_WORD; word++)
        if (network->written[word] & (~harmless.mask[word] | network->trie.matched[word]) ||
            (word >= VP_TUNNEL_WORD && network->trie.matched[word]))
            return false;
    bool unusual = network->may_lack_group;
    for (uint32_t i = 0; i < network->switches.count; i++)
        unusual |= network->switches.at[i].intricate;
    return !unusual;
}

/* Whether some switch gives every packet an unknown fate, which only a walk finds. */
static bool has_doubts(const struct vp_screen *screen)
{
    for (uint32_t i = 0; i < screen->network->switches.count; i++) {
        uint32_t knowledge = screen->network->switches.at[i].knowledge;
        if (knowledge == VP_UNSEEN || (knowledge == VP_UNCERTAIN && !screen->trusting))
            return true;
    }
    return false;
}

/* The first open packet bit that at least half of the gathered leaves use, or VP_BITS if there is none. */
static unsigned bit_to_cut(const struct vp_screen *screen, const struct vp_slot *key)
{
    const struct vp_trie *trie = &screen->network->trie;
    for (uint32_t slot = 0; slot < trie->width; slot++) {
        uint64_t open = trie->word_of[slot] < VP_TUNNEL_WORD ? trie->matched[trie->word_of[slot]] & ~key[slot].mask : 0;
        while (open) {
            unsigned bit = (unsigned)__builtin_clzll(open), users = 0;
            for (uint32_t i = 0; i < screen->leaves.count; i++)
                users += vp_leaf(trie, screen->leaves.at[i])->key[slot].mask >> (63 - bit) & 1;
            if (users >= LEAVES_PER_PIECE / 2)
                return trie->word_of[slot] * 64u + bit;
            open &= ~(UINT64_C(1) << (63 - bit));
        }
    }
    return VP_BITS;
}

static void key_around(struct vp_screen *screen, struct vp_sets *sets, vp_set packets, struct vp_slot *key)
{
    struct vp_cube bound;
    vp_set_bound(sets, packets, &bound);
    vp_trie_key_of_cube(&screen->network->trie, &bound, key);
}

/* The screen doesn't look at ACLs or at wide rules that drop, so they are no reason to cut. */
static bool sample_leaves(struct vp_screen *screen, const struct vp_slot *key)
{
    const struct vp_network *network = screen->network;
    bool wide = false;
    for (uint32_t i = 0; i < network->switches.count; i++)
        wide |= vp_needs_wide(&network->switches.at[i]);
    screen->leaves.count = 0;
    return wide ? vp_trie_gather(&network->trie, key, LEAVES_PER_PIECE, &screen->leaves)
                : vp_trie_gather_from(&network->trie, false, key, LEAVES_PER_PIECE, &screen->leaves);
}

struct vp_piece vp_suspect_piece(struct vp_screen *screen, struct vp_sets *sets, const struct vp_slot *key,
                                 uint32_t leaf, unsigned wanted, struct vp_pieces *pieces)
{
    struct vp_piece piece = {VP_FULL, leaf != 0, pieces->ports.count, 0};
    if (!wanted)
        return piece;
    /* Where tags pile up, a packet's first time round may pass other ports than its later ones. */
    unsigned asked = wanted | (wanted == VP_MAY_CYCLE && screen->network->stacks_tags ? 0 : VP_UNLISTED);
    unsigned found = leaf ? vp_screen_leaf(screen, leaf, asked) : vp_screen_region(screen, key, asked);
    if (!found || !(asked & ~found & VP_UNLISTED))
        return (struct vp_piece){found ? VP_FULL : VP_EMPTY, piece.alike, 0, 0};
    for (uint32_t i = 0; wanted == VP_MAY_CYCLE && i < screen->visits.count; i++) {
        const struct vp_visit *visit = &screen->visits.at[i];
        sets->failed |=
            visit->cyclic && !VP_APPEND(pieces->ports, (struct vp_start){visit->switch_id, visit->port->number});
    }
    for (uint32_t i = 0; wanted == VP_MAY_LOSE && i < screen->losers.count; i++)
        sets->failed |= !VP_APPEND(pieces->ports, (struct vp_start){screen->losers.at[i], VP_PORT_ANY});
    piece.port_count = pieces->ports.count - piece.first_port;
    return piece;
}

static bool take_alike_pieces(struct vp_screen *screen, struct vp_sets *sets, vp_set *region, unsigned wanted,
                              struct vp_pieces *pieces)
{
    struct vp_slot key[VP_WORDS];
    key_around(screen, sets, *region, key);
    if (!sample_leaves(screen, key))
        return false;
    if (screen->leaves.count < LEAVES_FOR_ALIKE || !is_plain(screen->network))
        return true;
    if (has_doubts(screen)) {
        if (!wanted) /* the caller would take an alike piece for a class that needs no walk */
            return true;
        wanted = 0; /* packets are still alike, but none can be cleared */
    }
    vp_ids leaves = {0};
    bool room = vp_trie_gather(&screen->network->trie, key, UINT32_MAX, &leaves) &&
                vp_alike_pieces(screen, sets, &leaves, region, wanted, pieces);
    free(leaves.at);
    return room;
}

bool vp_region_pieces(struct vp_screen *screen, struct vp_sets *sets, vp_set region, unsigned wanted,
                      struct vp_pieces *pieces)
{
    vp_set_list waiting = {0};
    bool many = region != VP_EMPTY && screen->network->trie.leaf_count >= LEAVES_FOR_ALIKE;
    bool room = (!many || take_alike_pieces(screen, sets, &region, wanted, pieces)) && VP_APPEND(waiting, region);
    while (room && waiting.count && !sets->failed) {
        vp_set piece = waiting.at[--waiting.count];
        if (piece == VP_EMPTY)
            continue;
        struct vp_slot key[VP_WORDS];
        key_around(screen, sets, piece, key);
        room = sample_leaves(screen, key);
        unsigned bit = screen->leaves.count == LEAVES_PER_PIECE ? bit_to_cut(screen, key) : VP_BITS;
        if (bit < VP_BITS) {
            uint64_t mask = UINT64_C(1) << (63 - bit % 64);
            vp_set one = vp_set_of_terms(sets, &(struct vp_term){bit / 64, mask, mask}, 1, VP_FULL);
            room = room && VP_APPEND(waiting, vp_set_and(sets, piece, one)) &&
                   VP_APPEND(waiting, vp_set_minus(sets, piece, one));
        } else {
            struct vp_piece suspect = vp_suspect_piece(screen, sets, key, 0, wanted, pieces);
            suspect.packets = vp_set_and(sets, suspect.packets, piece);
            room = room && (suspect.packets == VP_EMPTY || VP_APPEND(pieces->all, suspect));
        }
    }
    free(waiting.at);
    return room;
}

bool vp_plain_classes(struct vp_screen *screen, struct vp_sets *sets, vp_set piece, vp_set_list *classes)
{
    const struct vp_trie *trie = &screen->network->trie;
    struct vp_slot key[VP_WORDS], match[VP_WORDS];
    struct vp_term terms[VP_WORDS];
    if (!is_plain(screen->network) || has_doubts(screen))
        return false;
    key_around(screen, sets, piece, key);
    screen->leaves.count = 0;
    if (!vp_trie_gather(trie, key, UINT32_MAX, &screen->leaves) || !VP_APPEND(*classes, piece))
        return false;
    for (uint32_t i = 0; i < screen->leaves.count; i++) {
        vp_packet_words(trie, vp_leaf(trie, screen->leaves.at[i])->key, match);
        if (vp_key_covers(match, key, trie->width))
            continue;
        vp_set cube = vp_set_of_terms(sets, terms, vp_trie_terms(trie, match, terms), VP_FULL);
        for (uint32_t at = classes->count; at--;) {
            vp_set whole = classes->at[at], inside = vp_set_and(sets, whole, cube);
            if (inside == VP_EMPTY || inside == whole)
                continue;
            classes->at[at] = inside;
            if (classes->count == MAX_PLAIN_CLASSES || !VP_APPEND(*classes, vp_set_minus(sets, whole, cube)))
                return false;
        }
    }
    return true;
}
