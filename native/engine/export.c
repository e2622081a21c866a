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
    memcpy(at + sizeof head + head.term_count * sizeof *terms, actions.first,
           head.action_count * sizeof *actions.first);
    records->count += (uint32_t)words;
    return true;
}

static bool append_rule(const struct vp_network *network, const struct vp_leaf *leaf, struct vp_rule rule,
                        enum vp_command command, vp_records *records)
{
    struct vp_details details = vp_details_of(network, rule.details);
    struct vp_term terms[VP_WORDS];
    struct vp_change head = {
        .switch_id = rule.table >> 8,
        .command = command,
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

bool vp_export_rule(const struct vp_network *network, uint32_t leaf, uint32_t index, vp_records *records)
{
    return append_rule(network, vp_leaf(&network->trie, leaf), vp_leaf(&network->trie, leaf)->rules[index], VP_ADD,
                       records);
}

static bool append_tables(const struct vp_network *network, uint32_t leaf_id, uint32_t first, uint32_t last,
                          vp_records *records)
{
    const struct vp_leaf *leaf = vp_leaf(&network->trie, leaf_id);
    for (uint32_t at = leaf->rules ? vp_leaf_seek(leaf, first) : UINT32_MAX;
         at < leaf->count && leaf->rules[at].table <= last; at++)
        if (!append_rule(network, leaf, leaf->rules[at], VP_ADD, records))
            return false;
    return true;
}

bool vp_export_rules(const struct vp_network *network, uint32_t switch_id, vp_records *records)
{
    for (uint32_t id = 1; network->switches.at[switch_id].rule_count && id <= network->trie.leaves_used; id++)
        if (!append_tables(network, id, vp_table_id(switch_id, 0), vp_table_id(switch_id, VP_ALL_TABLES), records))
            return false;
    return true;
}

bool vp_export_edits(const struct vp_network *network, vp_records *records)
{
    for (uint32_t i = 0; i < network->journal.count; i++) {
        const struct vp_edit *edit = &network->journal.at[i];
        if (edit->kind == VP_EDIT_RULE && !append_rule(network, vp_leaf(&network->trie, edit->place), edit->rule,
                                                       edit->outside ? VP_DELETE_STRICT : VP_ADD, records))
            return false;
    }
    return true;
}

bool vp_export_overlapping(struct vp_network *network, const struct vp_change *change, vp_records *records)
{
    struct vp_slot key[VP_WORDS];
    uint32_t table = vp_table_id(change->switch_id, change->table);
    vp_trie_key(&network->trie, vp_change_terms(change), change->term_count, key);
    network->scratch.count = 0;
    bool room = vp_trie_gather(&network->trie, key, UINT32_MAX, &network->scratch);
    for (uint32_t i = 0; room && i < network->scratch.count; i++)
        room = append_tables(network, network->scratch.at[i], table, table, records);
    return room;
}

bool vp_export_groups(const struct vp_network *network, uint32_t switch_id, vp_records *records)
{
    const struct vp_switch *device = &network->switches.at[switch_id];
    for (uint32_t i = 0; i < device->groups.count; i++) {
        struct vp_group group = device->groups.at[i];
        struct vp_change head = {switch_id, VP_GROUP_ADD, (uint8_t)group.type, .port = VP_BUCKET_ALL,
                                 .group = group.id};
        if (!append(records, head, NULL, vp_actions_of(network, group.buckets)))
            return false;
    }
    return true;
}
