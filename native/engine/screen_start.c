/* What the screen walks: the packets that an edit affects, or those of a region. See screen.h. */
#include "engine/screen_packet.h"

/* The rule that now has the edited one's place, or NULL. */
static const struct vp_rule *rule_in_place(const struct vp_network *network, const struct vp_edit *edit)
{
    const struct vp_leaf *leaf = vp_leaf(&network->trie, edit->place);
    for (uint32_t at = vp_leaf_seek(leaf, edit->rule.table);
         at < leaf->count && leaf->rules[at].table == edit->rule.table; at++)
        if (leaf->rules[at].priority == edit->rule.priority)
            return &leaf->rules[at];
    return NULL;
}

bool vp_screen_ends_well(const struct vp_network *network, const struct vp_edit *edit)
{
    const struct vp_switch *device = &network->switches.at[edit->switch_id];
    if (edit->outside || network->journal.count > 1 || device->intricate || device->forks ||
        device->knowledge != VP_KNOWN)
        return false;
    uint32_t only_output = vp_summary_of(network, edit->rule.actions)->only_output;
    const struct vp_port *port = only_output ? vp_find_port(device, only_output - 1) : NULL;
    return port ? vp_port_sends(port) && !port->targets.count && !port->sources.count
                : vp_rule_drops(network, &edit->rule);
}

/* Whether every packet that has the packet words of `outer` and matches `inner` also matches `outer`. */
static bool covers_beyond_packet(const struct vp_trie *trie, const struct vp_slot *outer, const struct vp_slot *inner)
{
    for (uint32_t slot = 0; slot < trie->width; slot++)
        if (trie->word_of[slot] >= VP_TUNNEL_WORD && !vp_key_covers(&outer[slot], &inner[slot], 1))
            return false;
    return true;
}

bool vp_screen_affects(struct vp_screen *screen, const struct vp_edit *edit, bool alone)
{
    const struct vp_network *network = screen->network;
    const struct vp_trie *trie = &network->trie;
    const struct vp_slot *key = vp_leaf(trie, edit->place)->key;
    const struct vp_switch *device = &network->switches.at[edit->switch_id];
    struct vp_slot open[VP_WORDS];
    vp_packet_words(trie, key, open);
    screen->leaves.count = 0;
    screen->kept = UINT32_MAX;
    if (device->intricate || vp_summary_of(network, edit->rule.actions)->traits & VP_INTRICATE)
        alone = false; /* a conjunction or a learnt rule may lie between this rule and the next */
    bool filters = vp_is_filter(device);
    screen->wide = vp_needs_wide(device);
    if (device->wide_rules && !screen->wide && edit->rule.priority >= UINT16_MAX - device->above_wide)
        alone = false; /* so may a wide rule that drops, which isn't gathered */
    if (!vp_trie_gather_near(&screen->network->trie, edit->place, open, screen->wide, &screen->leaves))
        return true;
    if (filters) {
        screen->kept = screen->leaves.count;
        return true;
    }
    int floor = -1, different = -1;
    uint32_t kept = 0;
    for (uint32_t i = 0; i < screen->leaves.count; i++) {
        uint32_t id = screen->leaves.at[kept++] = screen->leaves.at[i];
        const struct vp_leaf *leaf = vp_leaf(trie, id);
        const struct vp_rule *rule = vp_leaf_best(leaf, edit->rule.table);
        if (rule && id == edit->place && rule->priority == edit->rule.priority)
            rule = rule + 1 < leaf->rules + leaf->count && rule[1].table == rule->table ? rule + 1 : NULL;
        if (!rule && screen->wide && leaf->count == 1 && vp_key_is_wide(leaf->key, trie->width) &&
            vp_rule_drops(network, leaf->rules))
            kept--;
        if (!rule || !vp_keys_overlap(leaf->key, key, trie->width))
            continue;
        bool covers = vp_key_covers(leaf->key, key, trie->width);
        if (rule->priority <= edit->rule.priority) {
            if (rule->actions != edit->rule.actions && rule->priority > different)
                different = rule->priority;
            if (covers && rule->priority > floor)
                floor = rule->priority;
        } else if (!(vp_summary_of(network, rule->actions)->traits & VP_CONJOINS)) {
            if (covers)
                return false;
            kept -= covers_beyond_packet(trie, leaf->key, key);
        }
    }
    screen->kept = kept;
    return !(alone && different < floor);
}

unsigned vp_screen_edit(struct vp_screen *screen, const struct vp_edit *edit, unsigned wanted)
{
    if (screen->kept == UINT32_MAX)
        return wanted;
    const struct vp_trie *trie = &screen->network->trie;
    struct vp_screen_packet packet;
    packet.switch_id = edit->switch_id;
    packet.in_port = VP_PORT_ANY;
    packet.first_leaf = 0;
    packet.leaves = screen->kept;
    packet.stale = packet.crossed = false;
    packet.wide = screen->wide;
    packet.pruned = screen->kept < screen->leaves.count; /* a walk leaves that count as it finds it */
    for (uint32_t slot = 0; slot < trie->width; slot++)
        packet.key[slot] = vp_leaf(trie, edit->place)->key[slot];
    vp_screen_begin(screen, wanted, false);
    vp_screen_start(screen, &packet, edit->rule.table & 0xff, rule_in_place(screen->network, edit),
                    edit->rule.priority);
    return screen->found & wanted;
}

/* `leaf`, if not 0, is the only one that the packets match. */
static unsigned screen_from_everywhere(struct vp_screen *screen, const struct vp_slot *key, uint32_t leaf,
                                       unsigned wanted)
{
    const struct vp_network *network = screen->network;
    struct vp_screen_packet first = {.wide = leaf != 0, .leaves = 1}, packet;
    vp_packet_words(&network->trie, key, first.key);
    for (uint32_t slot = 0; slot < network->trie.width; slot++) { /* rewrites keep up only the bits that rules use */
        first.key[slot].mask &= network->trie.matched[network->trie.word_of[slot]];
        first.key[slot].value &= first.key[slot].mask;
    }
    vp_screen_arrive(network, &first, VP_PORT_ANY);
    /* Arriving widens a VLAN id that may have no tag. Each hop would then gather leaves anew, and one of those could
     * hide this leaf, but not the others that it stands for. */
    if (leaf && first.stale)
        return wanted;
    for (uint32_t i = 0; i < network->switches.count; i++)
        first.wide |= vp_needs_wide(&network->switches.at[i]);
    screen->leaves.count = 0;
    if (leaf ? !VP_APPEND(screen->leaves, leaf) : !vp_screen_gather(screen, &first))
        return wanted;
    first.stale = false;
    vp_screen_begin(screen, wanted, true);
    screen->budget *= 1 + network->switches.count / 8;
    for (; first.switch_id < network->switches.count && wanted & ~screen->found; first.switch_id++) {
        vp_screen_copy(&packet, &first, network->trie.width);
        if (network->switches.at[first.switch_id].knowledge != VP_UNSEEN)
            vp_screen_start(screen, &packet, 0, NULL, UINT16_MAX);
    }
    return screen->found & wanted;
}

unsigned vp_screen_region(struct vp_screen *screen, const struct vp_slot *key, unsigned wanted)
{
    return screen_from_everywhere(screen, key, 0, wanted);
}

unsigned vp_screen_leaf(struct vp_screen *screen, uint32_t leaf, unsigned wanted)
{
    return screen_from_everywhere(screen, vp_leaf(&screen->network->trie, leaf)->key, leaf, wanted);
}
