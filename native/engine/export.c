/* Rules and groups back into records. */
#include "engine/export.h"

#include <string.h>

static bool append(vp_records *records, struct vp_change head, const struct vp_term *terms, struct vp_actions actions)
{
    head.action_count = (uint32_t)(actions.end - actions.first);
    size_t words = vp_change_size(&head) / sizeof(uint64_t);
    if (!VP_RESERVE(*records, words))
        return false;
    char *at = (char *)(records->at + records->count);
    memcpy(at, &head, sizeof head);
    if (terms)
        memcpy(at + sizeof head, terms, head.term_count * sizeof *terms);
    memcpy(at + sizeof head + head.term_count * sizeof *terms, actions.first, head.action_count * sizeof *actions.first);
    records->count += (uint32_t)words;
    return true;
}

bool vp_export_rule(const struct vp_network *network, uint32_t leaf_id, uint32_t index, vp_records *records)
{
    const struct vp_leaf *leaf = vp_leaf(&network->trie, leaf_id);
    struct vp_rule rule = leaf->rules[index];
    struct vp_details details = vp_details_of(network, rule.details);
    struct vp_term terms[VP_WORDS];
    struct vp_change head = {
        .switch_id = rule.table >> 8,
        .command = VP_ADD,
        .table = (uint8_t)rule.table,
        .priority = rule.priority,
        .flags = details.flags,
        .term_count = (uint16_t)vp_trie_terms(&network->trie, leaf->key, terms),
        .port = VP_PORT_ANY,
        .group = VP_GROUP_ANY,
        .idle_timeout = details.idle_timeout,
        .hard_timeout = details.hard_timeout,
        .importance = details.importance,
        .cookie = details.cookie,
    };
    return append(records, head, terms, vp_actions_of(network, rule.actions));
}

bool vp_export_rules(const struct vp_network *network, uint32_t switch_id, vp_records *records)
{
    for (uint32_t id = 1; network->switches.at[switch_id].rule_count && id <= network->trie.leaves_used; id++) {
        const struct vp_leaf *leaf = vp_leaf(&network->trie, id);
        if (!leaf->rules)
            continue;
        for (uint32_t at = vp_leaf_seek(leaf, vp_table_id(switch_id, 0));
             at < leaf->count && leaf->rules[at].table >> 8 == switch_id; at++)
            if (!vp_export_rule(network, id, at, records))
                return false;
    }
    return true;
}

bool vp_export_groups(const struct vp_network *network, uint32_t switch_id, vp_records *records)
{
    const struct vp_switch *device = &network->switches.at[switch_id];
    for (uint32_t i = 0; i < device->groups.count; i++) {
        struct vp_group group = device->groups.at[i];
        struct vp_change head = {switch_id, VP_GROUP_ADD, (uint8_t)group.type, .port = VP_BUCKET_ALL, .group = group.id};
        if (!append(records, head, NULL, vp_actions_of(network, group.buckets)))
            return false;
    }
    return true;
}
