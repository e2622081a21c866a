/* From changed rules to regions. See region.h. */
#include "engine/region.h"

#include <string.h>

enum { MANY_EDITS = 1024 };

static const uint64_t eth_type_bits = UINT64_C(0xffff) << 48;

bool vp_edit_is_wide(const struct vp_network *network, const struct vp_edit *edit)
{
    if (network->journal.count > MANY_EDITS && network->journal.count > network->rule_count / 4)
        return true; /* one pass over everything is cheaper than one for each edit */
    if (edit->kind == VP_EDIT_GROUP)
        return network->switches.at[edit->switch_id].learners.count ||
               (edit->group.buckets && vp_summary_of(network, edit->group.buckets)->traits & VP_LEARNS);
    return edit->kind != VP_EDIT_RULE || vp_summary_of(network, edit->rule.actions)->traits & VP_LEARNS;
}

/* The bits of a word that a rule may see otherwise than they were at an earlier port. */
static uint64_t unstable(const struct vp_network *network, uint64_t word)
{
    if (word >= VP_TUNNEL_WORD)
        return UINT64_MAX;
    return network->written[word] | (word == 0 && network->stacks_tags ? eth_type_bits : 0);
}

size_t vp_stable_terms(const struct vp_network *network, struct vp_term *terms, size_t count)
{
    size_t kept = 0;
    for (size_t i = 0; i < count; i++) {
        uint64_t mask = terms[i].mask & ~unstable(network, terms[i].word);
        if (mask)
            terms[kept++] = (struct vp_term){terms[i].word, terms[i].value & mask, mask};
    }
    return kept;
}

/* An action's write can survive until the match if, wherever the two disagree, a later write can mend it: that
 * is, on bits already opened. Returns whether it opened any more. */
static bool open_for(const struct vp_action *action, struct vp_cube *match)
{
    struct vp_cube fixed, varying;
    vp_action_writes(action, &fixed, &varying);
    uint64_t opened = 0;
    for (unsigned word = 0; word < VP_TUNNEL_WORD; word++)
        if ((fixed.value[word] ^ match->value[word]) & fixed.mask[word] & ~varying.mask[word] & match->mask[word])
            return false;
    for (unsigned word = 0; word < VP_TUNNEL_WORD; word++) {
        opened |= match->mask[word] & (fixed.mask[word] | varying.mask[word]);
        match->mask[word] &= ~(fixed.mask[word] | varying.mask[word]);
    }
    return opened;
}

static bool open_for_any_action(const struct vp_network *network, struct vp_cube *match)
{
    uint64_t written = 0;
    for (unsigned word = 0; word < VP_TUNNEL_WORD; word++)
        written |= match->mask[word] & network->written[word];
    bool opened = false;
    for (uint32_t id = 1; written && id <= network->actions.strings.count; id++) {
        if (!vp_string(&network->actions, id) || !(vp_summary_of(network, id)->traits & VP_WRITES))
            continue;
        struct vp_actions actions = vp_actions_of(network, id);
        for (; actions.first < actions.end; actions.first = vp_action_step(actions.first))
            opened |= open_for(actions.first, match);
    }
    return opened;
}

vp_set vp_region_of_match(const struct vp_network *network, struct vp_sets *sets, const struct vp_term *terms,
                          size_t count)
{
    struct vp_cube match;
    vp_cube_from_terms(&match, terms, count);
    memset(&match.mask[VP_TUNNEL_WORD], 0, (VP_WORDS - VP_TUNNEL_WORD) * sizeof *match.mask);
    if (vp_may_hide_tags(network, (struct vp_slot){match.value[0], match.mask[0]}))
        match.mask[0] &= ~eth_type_bits;
    while (open_for_any_action(network, &match))
        continue;
    return vp_set_of_cube(sets, &match);
}

static vp_set region_of_leaf(const struct vp_network *network, struct vp_sets *sets, const struct vp_leaf *leaf)
{
    struct vp_term terms[VP_WORDS];
    return vp_region_of_match(network, sets, terms, vp_trie_terms(&network->trie, leaf->key, terms));
}

/* The packets that a rule of higher priority takes from `key`, if only stable bits tell them apart. */
static vp_set taken_by(const struct vp_network *network, struct vp_sets *sets, const struct vp_slot *higher,
                       const struct vp_slot *key)
{
    const struct vp_trie *trie = &network->trie;
    struct vp_slot further[VP_WORDS];
    struct vp_term terms[VP_WORDS];
    for (uint32_t slot = 0; slot < trie->width; slot++) {
        uint64_t mask = higher[slot].mask & ~key[slot].mask;
        if (mask & unstable(network, trie->word_of[slot]))
            return VP_EMPTY;
        further[slot] = (struct vp_slot){higher[slot].value & mask, mask};
    }
    return vp_set_of_terms(sets, terms, vp_trie_terms(trie, further, terms), VP_FULL);
}

static vp_set region_of_rule(struct vp_screen *screen, struct vp_sets *sets, const struct vp_edit *edit)
{
    const struct vp_network *network = screen->network;
    const struct vp_trie *trie = &network->trie;
    if (!vp_screen_affects(screen, edit, network->journal.count == 1))
        return VP_EMPTY;
    const struct vp_leaf *changed = vp_leaf(trie, edit->place);
    vp_set taken = VP_EMPTY;
    screen->leaves.count = 0;
    sets->failed |= !vp_trie_gather(trie, changed->key, UINT32_MAX, &screen->leaves);
    for (uint32_t i = 0; i < screen->leaves.count; i++) {
        const struct vp_leaf *leaf = vp_leaf(trie, screen->leaves.at[i]);
        const struct vp_rule *rule = vp_leaf_best(leaf, edit->rule.table);
        if (rule && rule->priority > edit->rule.priority &&
            !(vp_summary_of(network, rule->actions)->traits & VP_CONJOINS))
            taken = vp_set_or(sets, taken, taken_by(network, sets, leaf->key, changed->key));
    }
    return vp_set_minus(sets, region_of_leaf(network, sets, changed), taken);
}

/* Groups chain and watch each other, so a change to one may concern any rule that uses a group. */
static vp_set region_of_groups(const struct vp_network *network, struct vp_sets *sets, uint32_t switch_id)
{
    vp_set region = VP_EMPTY;
    for (uint32_t id = 1; network->switches.at[switch_id].group_users && id <= network->trie.leaves_used; id++) {
        const struct vp_leaf *leaf = vp_leaf(&network->trie, id);
        if (!leaf->rules)
            continue;
        for (uint32_t at = vp_leaf_seek(leaf, vp_table_id(switch_id, 0));
             at < leaf->count && leaf->rules[at].table >> 8 == switch_id; at++)
            if (vp_summary_of(network, leaf->rules[at].actions)->traits & VP_USES_GROUP)
                region = vp_set_or(sets, region, region_of_leaf(network, sets, leaf));
    }
    return region;
}

vp_set vp_region_of_journal(struct vp_screen *screen, struct vp_sets *sets)
{
    const struct vp_network *network = screen->network;
    vp_set region = VP_EMPTY;
    uint32_t groups_done = UINT32_MAX;
    for (uint32_t i = 0; i < network->journal.count && region != VP_FULL; i++) {
        const struct vp_edit *edit = &network->journal.at[i];
        if (edit->harmless)
            continue;
        if (vp_edit_is_wide(network, edit))
            return VP_FULL;
        if (edit->kind == VP_EDIT_RULE)
            region = vp_set_or(sets, region, region_of_rule(screen, sets, edit));
        else if (groups_done != edit->switch_id)
            region = vp_set_or(sets, region, region_of_groups(network, sets, groups_done = edit->switch_id));
    }
    return region;
}
