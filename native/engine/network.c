/* The model's life cycle and its journal. */
#include "engine/network.h"

#include <stdlib.h>
#include <string.h>

#define SWAP(type, a, b)  \
    do {                  \
        type swapped = a; \
        a = b;            \
        b = swapped;      \
    } while (0)

void vp_network_init(struct vp_network *network, unsigned vlan_limit)
{
    *network = (struct vp_network){
        .actions.note_size = sizeof(struct vp_summary), .vlan_limit = vlan_limit, .stacks_tags = vlan_limit > 1};
}

void vp_network_free(struct vp_network *network)
{
    for (uint32_t i = 0; i < network->switches.count; i++) {
        struct vp_switch *device = &network->switches.at[i];
        for (uint32_t port = 0; port < device->ports.count; port++) {
            free(device->ports.at[port].targets.at);
            free(device->ports.at[port].sources.at);
        }
        free(device->ports.at);
        free(device->port_after.at);
        free(device->groups.at);
        free(device->learners.at);
    }
    free(network->switches.at);
    free(network->journal.at);
    free(network->scratch.at);
    free(network->likenesses.at);
    vp_intern_free(&network->kinds);
    vp_intern_free(&network->actions);
    vp_intern_free(&network->details);
    vp_trie_free(&network->trie);
}

bool vp_network_add_switch(struct vp_network *network)
{
    network->version++;
    return network->switches.count < VP_MAX_SWITCHES && VP_APPEND(network->switches, (struct vp_switch){0});
}

uint32_t vp_group_index(const struct vp_switch *device, uint32_t id)
{
    uint32_t low = 0, high = device->groups.count;
    while (low < high) {
        uint32_t middle = (low + high) / 2;
        if (device->groups.at[middle].id < id)
            low = middle + 1;
        else
            high = middle;
    }
    return low;
}

const struct vp_group *vp_find_group(const struct vp_switch *device, uint32_t id)
{
    uint32_t index = vp_group_index(device, id);
    return index < device->groups.count && device->groups.at[index].id == id ? &device->groups.at[index] : NULL;
}

/* `lookups` bounds the search, since groups may watch each other in a circle. */
static bool watches_live(const struct vp_network *network, const struct vp_switch *device,
                         const struct vp_action *bucket, unsigned *lookups)
{
    uint32_t port = (uint32_t)bucket->value[0], watched = (uint32_t)bucket->value[1];
    if (port == VP_PORT_ANY ? watched == VP_GROUP_ANY
                            : port == VP_PORT_CONTROLLER || vp_port_live(vp_find_port(device, port)))
        return true;
    const struct vp_group *group = vp_find_group(device, watched);
    if (!group || !*lookups)
        return false;
    --*lookups;
    struct vp_actions buckets = vp_actions_of(network, group->buckets);
    for (; buckets.first < buckets.end; buckets.first = vp_action_next(buckets.first))
        if ((group->type != VP_GROUP_SELECT || buckets.first->offset) &&
            watches_live(network, device, buckets.first, lookups))
            return true;
    return false;
}

bool vp_bucket_live(const struct vp_network *network, const struct vp_switch *device, const struct vp_group *group,
                    const struct vp_action *bucket)
{
    unsigned lookups = 1024;
    return (group->type != VP_GROUP_SELECT || bucket->offset) && watches_live(network, device, bucket, &lookups);
}

/* Keeps a switch's counts in step as an action list comes or goes. */
static void account(const struct vp_network *network, struct vp_switch *device, uint32_t actions, bool comes)
{
    unsigned traits = vp_summary_of(network, actions)->traits;
    uint32_t step = comes ? 1 : UINT32_MAX;
    device->intricate += traits & VP_INTRICATE ? step : 0;
    device->group_users += traits & VP_USES_GROUP ? step : 0;
    device->forks += traits & VP_SENDS && traits & VP_GOES_ON ? step : 0;
    if (traits & VP_LEARNS && comes) {
        device->learners.at[device->learners.count++] = actions;
    } else if (traits & VP_LEARNS) {
        uint32_t *learner = device->learners.at;
        while (*learner != actions)
            learner++;
        *learner = device->learners.at[--device->learners.count];
    }
}

static void account_rule(const struct vp_network *network, struct vp_switch *device, const struct vp_slot *key,
                         struct vp_rule rule, bool comes)
{
    uint32_t step = comes ? 1 : UINT32_MAX, used = 0;
    for (uint32_t slot = 0; slot < network->trie.width; slot++)
        used += key[slot].mask != 0;
    if (used > 1) {
        device->wide_rules += step;
        device->wide_senders += vp_rule_drops(network, &rule) ? 0 : step;
        if (UINT16_MAX - rule.priority > device->above_wide)
            device->above_wide = UINT16_MAX - rule.priority;
    }
    device->catch_alls += !used && !(rule.table & 0xff) ? step : 0;
    if (device->drops == device->rule_count && comes)
        device->common = rule.actions;
    if (vp_rule_drops(network, &rule))
        device->drops += step;
    else if (rule.actions == device->common)
        device->alike += step;
    device->rule_count += step;
    if (vp_summary_of(network, rule.actions)->traits & ~VP_SENDS)
        account(network, device, rule.actions, comes);
}

static void swap_rule(struct vp_network *network, struct vp_switch *device, struct vp_edit *edit)
{
    struct vp_leaf *leaf = vp_leaf(&network->trie, edit->place);
    struct vp_rule *at = leaf->rules + vp_leaf_seek(leaf, edit->rule.table), *end = leaf->rules + leaf->count;
    while (at < end && at->table == edit->rule.table && at->priority > edit->rule.priority)
        at++;
    if (edit->outside) {
        if (at < end)
            memmove(at + 1, at, (size_t)(end - at) * sizeof *at);
        *at = edit->rule;
    } else if (at + 1 < end) {
        memmove(at, at + 1, (size_t)(end - at - 1) * sizeof *at);
    }
    if (edit->place < network->likenesses.count)
        network->likenesses.at[edit->place].current = false;
    int step = edit->outside ? 1 : -1;
    leaf->count += (uint32_t)step;
    network->rule_count += (uint64_t)(int64_t)step;
    account_rule(network, device, leaf->key, edit->rule, edit->outside);
}

static void swap_group(const struct vp_network *network, struct vp_switch *device, struct vp_edit *edit)
{
    struct vp_group coming = edit->group, *at = device->groups.at + vp_group_index(device, coming.id);
    size_t after = device->groups.count - (size_t)(at - device->groups.at);
    edit->group.buckets = 0;
    if (after && at->id == coming.id) {
        edit->group = *at;
        account(network, device, at->buckets, false);
        memmove(at, at + 1, --after * sizeof *at);
        device->groups.count--;
    }
    if (coming.buckets) {
        memmove(at + 1, at, after * sizeof *at);
        *at = coming;
        device->groups.count++;
        account(network, device, coming.buckets, true);
    }
}

static void swap_peer(vp_peers *peers, struct vp_peer peer, bool comes)
{
    if (comes) {
        peers->at[peers->count++] = peer;
        return;
    }
    struct vp_peer *at = peers->at;
    while (at->switch_id != peer.switch_id || at->port != peer.port)
        at++;
    *at = peers->at[--peers->count];
}

static void swap(struct vp_network *network, struct vp_edit *edit)
{
    struct vp_switch *device = &network->switches.at[edit->switch_id];
    switch (edit->kind) {
    case VP_EDIT_RULE:
        swap_rule(network, device, edit);
        break;
    case VP_EDIT_GROUP:
        swap_group(network, device, edit);
        break;
    case VP_EDIT_PORT:
        SWAP(uint32_t, device->ports.at[edit->place].flags, edit->value);
        break;
    case VP_EDIT_LINK:
        swap_peer(&device->ports.at[edit->place].targets, edit->peer, edit->outside);
        swap_peer(&vp_peer_port(network, edit->peer)->sources,
                  (struct vp_peer){edit->switch_id, edit->place, edit->peer.kind}, edit->outside);
        break;
    case VP_EDIT_MISS: {
        uint8_t coming = (uint8_t)edit->value;
        edit->value = device->miss[edit->place];
        device->miss[edit->place] = coming;
        break;
    }
    case VP_EDIT_KNOWLEDGE:
        SWAP(uint32_t, device->knowledge, edit->value);
        break;
    }
    edit->outside = !edit->outside;
}

bool vp_network_edit(struct vp_network *network, struct vp_edit edit)
{
    if (!VP_APPEND(network->journal, edit))
        return false;
    swap(network, &network->journal.at[network->journal.count - 1]);
    return true;
}

void vp_network_flip(struct vp_network *network)
{
    uint32_t count = network->journal.count;
    for (uint32_t i = 0; i < count; i++)
        swap(network, &network->journal.at[network->undone ? i : count - 1 - i]);
    network->undone = !network->undone;
}

void vp_network_end(struct vp_network *network, bool commit)
{
    if (network->undone == commit)
        vp_network_flip(network);
    for (uint32_t i = 0; i < network->journal.count; i++) {
        const struct vp_edit *edit = &network->journal.at[i];
        if (edit->kind == VP_EDIT_GROUP && edit->group.buckets)
            vp_intern_release(&network->actions, edit->group.buckets);
        if (edit->kind != VP_EDIT_RULE || !edit->outside)
            continue;
        vp_intern_release(&network->actions, edit->rule.actions);
        if (edit->rule.details)
            vp_intern_release(&network->details, edit->rule.details);
        vp_trie_prune(&network->trie, edit->place);
    }
    network->journal.count = 0;
    network->undone = false;
    network->version++;
}
