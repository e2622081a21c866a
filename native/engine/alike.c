/* Pieces for routed networks, where every switch has one rule for each prefix.
 *
 * A leaf is regular if it has one rule in table 0 of every switch that has any, all of one priority. Where such a
 * leaf has the highest priority, its actions decide the packet's whole graph. Leaves with the same actions on every
 * switch thus make one piece, and a million routes make about as many pieces as there are ways out. Only the
 * pieces that the screen suspects are ever built as sets. */
#include <pthread.h>
#include <stdlib.h>
#include <string.h>

#include "engine/pieces.h"
#include "engine/screen_packet.h"

#define MIXED UINT32_MAX
enum { RULES_FOR_TWO_THREADS = 1 << 18 };

/* By leaf id, for one call. */
struct standing {
    uint32_t kind;
    uint16_t priority;
    bool gathered;
};

struct kind_note {
    uint32_t leaf; /* one of this kind */
    bool screened;
    struct vp_piece piece;
    vp_set packets;
    VP_VECTOR(struct vp_slot) whole; /* the first words of its leaves that use no other and that nothing outranks */
};

/* One thread's share of the leaves. */
struct share {
    const struct vp_network *network;
    const uint32_t *leaves;
    uint32_t count, routers;
    struct vp_likeness *likenesses;
    struct standing *standings;
    struct vp_intern *kinds;
    bool failed;
};

static bool only_packet_words(const struct vp_trie *trie, const struct vp_leaf *leaf)
{
    for (uint32_t slot = 0; slot < trie->width; slot++)
        if (trie->word_of[slot] >= VP_TUNNEL_WORD && leaf->key[slot].mask)
            return false;
    return true;
}

static void *sort_share(void *argument)
{
    struct share *share = argument;
    const struct vp_trie *trie = &share->network->trie;
    uint32_t *actions = malloc(share->routers * sizeof *actions);
    share->failed = !actions;
    for (uint32_t i = 0; i < share->count && !share->failed; i++) {
        const struct vp_leaf *leaf = vp_leaf(trie, share->leaves[i]);
        uint32_t highest = 0, uneven = leaf->count != share->routers || !only_packet_words(trie, leaf);
        for (uint32_t at = 0; at < leaf->count; at++) {
            const struct vp_rule *rule = &leaf->rules[at];
            highest = rule->priority > highest ? rule->priority : highest;
            uneven |= (rule->table & 0xff) | (rule->priority ^ leaf->rules[0].priority) |
                      (at && rule->table == rule[-1].table);
            actions[uneven ? 0 : at] = rule->actions;
        }
        uint32_t kind = uneven ? 0 : vp_intern(share->kinds, actions, share->routers * sizeof *actions);
        share->failed = !uneven && !kind;
        share->likenesses[share->leaves[i]] = (struct vp_likeness){kind, (uint16_t)highest, true};
    }
    free(actions);
    return NULL;
}

/* Reading every rule is most of the work, so two threads share it. The second's kinds then join the first's. */
static bool sort_leaves(struct share *all)
{
    struct vp_intern kinds = {.note_size = sizeof(uint64_t)};
    struct share second = *all;
    second.kinds = &kinds;
    pthread_t thread;
    second.count = (uint64_t)all->count * all->routers >= RULES_FOR_TWO_THREADS ? all->count / 2 : 0;
    second.leaves += all->count - second.count;
    if (second.count && pthread_create(&thread, NULL, sort_share, &second))
        second.count = 0;
    all->count -= second.count;
    sort_share(all);
    all->count += second.count;
    if (!second.count)
        return !all->failed;
    pthread_join(thread, NULL);
    for (uint32_t i = 0; i < second.count && !second.failed; i++) {
        uint32_t *kind = &all->likenesses[second.leaves[i]].kind;
        uint32_t *joined = *kind ? vp_string_note(&kinds, *kind) : kind;
        if (*kind && !*joined)
            second.failed =
                !(*joined = vp_intern(all->kinds, vp_string_bytes(&kinds, *kind), all->routers * sizeof *kind));
        *kind = *joined;
    }
    vp_intern_free(&kinds);
    return !all->failed && !second.failed;
}

static void forget_likenesses(struct vp_network *network, uint32_t routers)
{
    vp_intern_free(&network->kinds);
    network->kinds.note_size = sizeof(struct kind_note);
    network->likenesses.count = 0;
    network->routers = routers;
}

/* Only the leaves that have been edited since the last call are read again. */
static bool find_standings(struct vp_network *network, struct share *all)
{
    if (network->routers != all->routers || network->kinds.strings.count > 64 + network->trie.leaf_count / 2)
        forget_likenesses(network, all->routers);
    bool room = true;
    while (room && network->likenesses.count <= network->trie.leaves_used)
        room = VP_APPEND(network->likenesses, (struct vp_likeness){0});
    network->scratch.count = 0;
    for (uint32_t i = 0; room && i < all->count; i++)
        room = network->likenesses.at[all->leaves[i]].current || VP_APPEND(network->scratch, all->leaves[i]);
    struct share edited = {
        network, network->scratch.at, network->scratch.count, all->routers, network->likenesses.at, NULL, all->kinds,
        false};
    if (!room || (edited.count && !sort_leaves(&edited))) {
        forget_likenesses(network, all->routers);
        return false;
    }
    for (const uint32_t *id = all->leaves; id < all->leaves + all->count; id++) {
        struct vp_likeness likeness = network->likenesses.at[*id];
        all->standings[*id] =
            (struct standing){likeness.kind, likeness.priority, vp_leaf(&network->trie, *id)->count > 0};
    }
    for (uint32_t kind = 1; kind <= all->kinds->strings.count; kind++)
        *(struct kind_note *)vp_string_note(all->kinds, kind) = (struct kind_note){0};
    return true;
}

/* The two halves of the header space that a leaf may match in: bit 1 for IPv6, and bit 0 for the rest. */
static unsigned families_of(const struct vp_trie *trie, const struct vp_leaf *leaf)
{
    const struct vp_slot ipv6 = {UINT64_C(0x86dd) << 48, UINT64_C(0xffff) << 48};
    struct vp_slot first = trie->slot_after[0] ? leaf->key[trie->slot_after[0] - 1] : (struct vp_slot){0, 0};
    return (unsigned)vp_keys_overlap(&ipv6, &first, 1) << 1 | !vp_key_covers(&ipv6, &first, 1);
}

/* `first` is a leaf with the mask that all so far have had, 0 before the first, or MIXED. */
static void note_mask(const struct vp_trie *trie, uint32_t *first, uint32_t id)
{
    *first = *first ? *first : id;
    for (uint32_t slot = 0; *first != MIXED && slot < trie->width; slot++)
        if (vp_leaf(trie, *first)->key[slot].mask != vp_leaf(trie, id)->key[slot].mask)
            *first = MIXED;
}

/* Regular leaves of one priority and family can't overlap if they have one mask. Others might, so they aren't
 * regular, nor are those that go on to other tables.
 * Returns how many are left, or UINT32_MAX if memory ran out. */
static uint32_t strike_out(struct share *all)
{
    const struct vp_trie *trie = &all->network->trie;
    uint32_t highest = 0, regular = 0;
    for (uint32_t i = 0; i < all->count; i++)
        if (all->standings[all->leaves[i]].priority > highest)
            highest = all->standings[all->leaves[i]].priority;
    uint32_t(*first_at)[2] = calloc(highest + 1, sizeof *first_at);
    if (!first_at)
        return UINT32_MAX;
    for (const uint32_t *id = all->leaves; id < all->leaves + all->count; id++)
        for (unsigned family = 0; all->standings[*id].kind && family < 2; family++)
            if (families_of(trie, vp_leaf(trie, *id)) >> family & 1)
                note_mask(trie, &first_at[all->standings[*id].priority][family], *id);
    for (uint32_t i = 0; i < all->count; i++) {
        struct standing *standing = &all->standings[all->leaves[i]];
        struct kind_note *note = standing->kind ? vp_string_note(all->kinds, standing->kind) : NULL;
        const struct vp_leaf *leaf = vp_leaf(trie, all->leaves[i]);
        if (note && !note->leaf) {
            note->leaf = all->leaves[i];
            for (uint32_t at = 0; at < leaf->count; at++)
                if (vp_summary_of(all->network, leaf->rules[at].actions)->traits & VP_GOES_ON)
                    note->leaf = UINT32_MAX;
        }
        const uint32_t *first = first_at[standing->priority];
        unsigned mixed = (unsigned)(first[1] == MIXED) << 1 | (first[0] == MIXED);
        if (note && (note->leaf == UINT32_MAX || (mixed && mixed & families_of(trie, leaf))))
            standing->kind = 0;
        regular += standing->kind != 0;
    }
    free(first_at);
    return regular;
}

static vp_set packets_of(const struct vp_trie *trie, struct vp_sets *sets, uint32_t leaf)
{
    struct vp_term terms[VP_WORDS];
    size_t count = vp_trie_terms(trie, vp_leaf(trie, leaf)->key, terms);
    while (count && terms[count - 1].word >= VP_TUNNEL_WORD)
        count--;
    return vp_set_of_terms(sets, terms, count, VP_FULL);
}

/* The packets of the leaves that outrank one and are of another kind: [0] the irregular ones, and [1] the rest. */
static void find_taken(struct vp_screen *screen, struct vp_sets *sets, const struct standing *standings, uint32_t id,
                       vp_set taken[2])
{
    struct vp_trie *trie = &screen->network->trie;
    struct standing own = standings[id];
    struct vp_slot key[VP_WORDS];
    vp_packet_words(trie, vp_leaf(trie, id)->key, key);
    screen->leaves.count = 0;
    sets->failed |= !vp_trie_gather_near(trie, id, key, trie->roots[true], &screen->leaves);
    taken[0] = taken[1] = VP_EMPTY;
    for (uint32_t i = 0; i < screen->leaves.count; i++) {
        struct standing other = standings[screen->leaves.at[i]];
        if (other.gathered && other.kind != own.kind && other.priority + !other.kind > own.priority)
            taken[other.kind != 0] =
                vp_set_or(sets, taken[other.kind != 0], packets_of(trie, sets, screen->leaves.at[i]));
    }
}

/* Such a leaf raises no suspicion of its own: it matters only where it overlaps one that does. */
static bool only_drops(const struct vp_network *network, uint32_t id)
{
    const struct vp_leaf *leaf = vp_leaf(&network->trie, id);
    for (uint32_t at = 0; at < leaf->count; at++)
        if (!vp_rule_drops(network, &leaf->rules[at]))
            return false;
    return true;
}

static void add_to_kind(const struct vp_trie *trie, struct vp_sets *sets, struct kind_note *note, uint32_t id,
                        vp_set taken)
{
    const struct vp_slot *key = vp_leaf(trie, id)->key;
    if (taken == VP_EMPTY && trie->width && key[0].mask && !vp_key_is_wide(key, trie->width))
        sets->failed |= !VP_APPEND(note->whole, key[0]);
    else
        note->packets = vp_set_or(sets, note->packets, vp_set_minus(sets, packets_of(trie, sets, id), taken));
}

/* Whether a regular leaf's rules form trees that end at exits or drop rules. That is usual, and takes a fraction of
 * the screen's time to see. `reached_from` is scratch, a number for each switch. */
static bool forms_trees(const struct vp_network *network, const struct vp_leaf *leaf, uint32_t *reached_from)
{
    memset(reached_from, 0, network->switches.count * sizeof *reached_from);
    for (uint32_t first = 0; first < leaf->count; first++) {
        const struct vp_port *in_port = NULL;
        for (const struct vp_rule *rule = &leaf->rules[first]; !vp_rule_drops(network, rule);) {
            uint32_t switch_id = rule->table >> 8, output = vp_summary_of(network, rule->actions)->only_output;
            const struct vp_port *port = output ? vp_find_port(&network->switches.at[switch_id], output - 1) : NULL;
            if (!vp_port_sends(port) || port == in_port || port->targets.count > 1 ||
                reached_from[switch_id] == first + 1)
                return false;
            if (reached_from[switch_id] || !port->targets.count)
                break;
            reached_from[switch_id] = first + 1;
            struct vp_peer next = port->targets.at[0];
            rule = leaf->count == network->switches.count ? &leaf->rules[next.switch_id]
                                                          : vp_leaf_best(leaf, vp_table_id(next.switch_id, 0));
            if (!rule || !vp_port_receives(in_port = vp_peer_port(network, next)))
                return false;
        }
    }
    return true;
}

static bool build_pieces(struct vp_screen *screen, struct vp_sets *sets, const struct share *all, vp_set *region,
                         unsigned wanted, struct vp_pieces *pieces)
{
    const struct vp_trie *trie = &screen->network->trie;
    vp_set irregular = VP_EMPTY, unmatched = *region;
    vp_ids *scratch = &screen->network->scratch;
    scratch->count = 0;
    if (!VP_RESERVE(*scratch, screen->network->switches.count))
        return false;
    for (const uint32_t *id = all->leaves; id < all->leaves + all->count; id++) {
        struct standing standing = all->standings[*id];
        struct kind_note *note = standing.kind ? vp_string_note(all->kinds, standing.kind) : NULL;
        if (note && !note->screened) {
            if (!wanted || !forms_trees(screen->network, vp_leaf(trie, note->leaf), scratch->at))
                note->piece = vp_suspect_piece(screen, sets, NULL, note->leaf, wanted, pieces);
            note->screened = true;
        }
        if (note ? note->piece.packets == VP_EMPTY : !standing.gathered || (wanted && only_drops(screen->network, *id)))
            continue;
        vp_set taken[2];
        find_taken(screen, sets, all->standings, *id, taken);
        if (note)
            add_to_kind(trie, sets, note, *id, vp_set_or(sets, taken[0], taken[1]));
        if (!note || taken[0] != VP_EMPTY) {
            vp_set own = vp_set_minus(sets, packets_of(trie, sets, *id), taken[1]);
            irregular = vp_set_or(sets, irregular, note ? vp_set_and(sets, own, taken[0]) : own);
        }
    }
    for (uint32_t kind = 1; kind <= all->kinds->strings.count; kind++) {
        struct kind_note *note = vp_string_note(all->kinds, kind);
        vp_set whole = vp_set_of_words(sets, trie->word_of[0], note->whole.at, note->whole.count);
        free(note->whole.at);
        note->piece.packets = vp_set_and(sets, *region, vp_set_or(sets, whole, note->packets));
        if (!wanted)
            unmatched = vp_set_minus(sets, unmatched, note->piece.packets);
        sets->failed |= note->piece.packets != VP_EMPTY && !VP_APPEND(pieces->all, note->piece);
    }
    /* What matches nothing misses in the first switch, and that raises no suspicion. */
    unmatched = wanted ? VP_EMPTY : vp_set_minus(sets, unmatched, irregular);
    *region = vp_set_and(sets, *region, irregular);
    return unmatched == VP_EMPTY || VP_APPEND(pieces->all, (struct vp_piece){.packets = unmatched, .alike = true});
}

bool vp_alike_pieces(struct vp_screen *screen, struct vp_sets *sets, const vp_ids *leaves, vp_set *region,
                     unsigned wanted, struct vp_pieces *pieces)
{
    struct vp_network *network = screen->network;
    struct share all = {network, leaves->at, leaves->count, .kinds = &network->kinds};
    uint64_t filters = 0; /* at least as many as the wide leaves that only drop */
    for (uint32_t i = 0; i < network->switches.count; i++) {
        if (network->switches.at[i].miss[0] == VP_MISS_CONTINUE)
            return true;
        filters += network->switches.at[i].wide_rules - network->switches.at[i].wide_senders;
        all.routers += network->switches.at[i].rule_count > 0;
    }
    if (!all.routers || network->trie.leaf_count > filters + 2 * network->rule_count / all.routers)
        return true; /* too few can be regular */
    if (!(all.standings = calloc((size_t)network->trie.leaves_used + 1, sizeof *all.standings)))
        return false;
    uint32_t regular = find_standings(network, &all) ? strike_out(&all) : UINT32_MAX;
    bool room = regular != UINT32_MAX && (2 * (uint64_t)regular + (wanted ? filters : 0) < all.count || !regular ||
                                          build_pieces(screen, sets, &all, region, wanted, pieces));
    free(all.standings);
    return room;
}
