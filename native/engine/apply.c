/* What each command does to the model, as OpenFlow specifies and Open vSwitch does. */
#include "engine/network.h"

#include <stdlib.h>
#include <string.h>

enum { STORED_FLAGS = VP_SEND_FLOW_REM | VP_CHECK_OVERLAP | VP_RESET_COUNTS | VP_NO_PACKET_COUNTS | VP_NO_BYTE_COUNTS };

static enum vp_status status_of(bool done)
{
    return done ? VP_OK : VP_NO_MEMORY;
}

static struct vp_switch *switch_of(const struct vp_network *network, const struct vp_change *change)
{
    return &network->switches.at[change->switch_id];
}

static void note_writes(struct vp_network *network, struct vp_actions actions)
{
    for (const struct vp_action *action = actions.first; action < actions.end; action = vp_action_step(action)) {
        struct vp_cube fixed, varying;
        vp_action_writes(action, &fixed, &varying);
        for (unsigned word = 0; word < VP_WORDS; word++)
            network->written[word] |= fixed.mask[word] | varying.mask[word];
        bool moves = action->code == VP_A_MOVE || action->code == VP_A_OUTPUT_FIELD;
        unsigned read = moves ? action->source : action->code == VP_A_STACK_PUSH ? action->field : VP_NO_FIELD;
        network->copies_ttl |= read == VP_F_NW_TTL || read == VP_F_MPLS_TTL;
    }
}

/* Takes a reference to the list, which the caller releases. */
static enum vp_status intern_actions(struct vp_network *network, const struct vp_action *first, size_t count,
                                     uint32_t *id)
{
    *id = vp_intern(&network->actions, first, count * sizeof *first);
    if (!*id)
        return VP_NO_MEMORY;
    struct vp_summary *summary = vp_string_note(&network->actions, *id);
    if (summary->ready)
        return VP_OK;
    if (!vp_actions_summarise(vp_actions_of(network, *id), summary)) {
        vp_intern_release(&network->actions, *id);
        return VP_MALFORMED;
    }
    if (summary->traits & VP_WRITES)
        note_writes(network, vp_actions_of(network, *id));
    return VP_OK;
}

static void note_groups(struct vp_network *network, const struct vp_switch *device, uint32_t id)
{
    struct vp_actions actions = vp_actions_of(network, id);
    for (const struct vp_action *action = actions.first; action < actions.end; action = vp_action_step(action))
        network->may_lack_group |= action->code == VP_A_GROUP && !vp_find_group(device, action->arg);
}

static bool matches_untagged(const struct vp_trie *trie, uint32_t leaf)
{
    const uint64_t present = UINT64_C(0x1000) << (48 - VP_AT_VLAN_TCI % 64);
    unsigned after = trie->slot_after[VP_AT_VLAN_TCI / 64];
    const struct vp_slot *key = vp_leaf(trie, leaf)->key;
    return after && key[after - 1].mask & ~key[after - 1].value & present;
}

static bool remove_rule(struct vp_network *network, uint32_t leaf, struct vp_rule rule, bool harmless)
{
    return vp_network_edit(network, (struct vp_edit){VP_EDIT_RULE, rule.table >> 8, leaf, false, harmless, {rule}});
}

/* Puts a rule in a leaf that has room for it, in place of any with its table and priority. */
static bool put_rule(struct vp_network *network, uint32_t leaf_id, struct vp_rule rule, struct vp_details details)
{
    const struct vp_summary *summary = vp_summary_of(network, rule.actions);
    struct vp_switch *device = &network->switches.at[rule.table >> 8];
    if (!VP_RESERVE(network->journal, 2) || (summary->traits & VP_LEARNS && !VP_RESERVE(device->learners, 1)))
        return false;
    rule.details = 0;
    if (details.cookie || details.flags || details.idle_timeout || details.hard_timeout || details.importance)
        if (!(rule.details = vp_intern(&network->details, &details, sizeof details)))
            return false;
    vp_string(&network->actions, rule.actions)->references++;
    if (summary->traits & VP_USES_GROUP)
        note_groups(network, device, rule.actions);
    if (summary->pushes && (summary->pushes > 1 || summary->traits & (VP_INTRICATE | VP_USES_GROUP) ||
                            !matches_untagged(&network->trie, leaf_id) ||
                            vp_actions_of(network, rule.actions).first->code != VP_A_PUSH_VLAN))
        network->stacks_tags = true;

    const struct vp_leaf *leaf = vp_leaf(&network->trie, leaf_id);
    bool harmless = false;
    for (uint32_t i = vp_leaf_seek(leaf, rule.table); i < leaf->count && leaf->rules[i].table == rule.table; i++)
        if (leaf->rules[i].priority == rule.priority) {
            harmless = leaf->rules[i].actions == rule.actions;
            remove_rule(network, leaf_id, leaf->rules[i], harmless);
            break;
        }
    return vp_network_edit(network, (struct vp_edit){VP_EDIT_RULE, rule.table >> 8, leaf_id, true, harmless, {rule}});
}

/* Whether OFPFF_CHECK_OVERLAP refuses the rule. Replacing an identical rule is no overlap. */
static enum vp_status check_overlap(struct vp_network *network, const struct vp_change *change, uint32_t table,
                                    bool *refused)
{
    struct vp_slot key[VP_WORDS];
    bool whole = vp_trie_key(&network->trie, vp_change_terms(change), change->term_count, key);
    uint32_t same = whole ? vp_trie_find(&network->trie, key) : 0;
    network->scratch.count = 0;
    if (!vp_trie_gather(&network->trie, key, UINT32_MAX, &network->scratch))
        return VP_NO_MEMORY;
    for (uint32_t i = 0; i < network->scratch.count; i++) {
        const struct vp_leaf *leaf = vp_leaf(&network->trie, network->scratch.at[i]);
        for (uint32_t at = vp_leaf_seek(leaf, table); at < leaf->count && leaf->rules[at].table == table; at++)
            if (leaf->rules[at].priority == change->priority && !(*refused = network->scratch.at[i] != same))
                return VP_OK;
    }
    return VP_OK;
}

static enum vp_status add_rule(struct vp_network *network, const struct vp_change *change, uint32_t actions)
{
    uint32_t table = vp_table_id(change->switch_id, change->table == VP_ALL_TABLES ? 0 : change->table);
    if (change->flags & VP_CHECK_OVERLAP) {
        bool refused = false;
        enum vp_status status = check_overlap(network, change, table, &refused);
        if (status || refused)
            return status;
    }
    uint32_t leaf = vp_trie_place(&network->trie, vp_change_terms(change), change->term_count);
    if (!leaf)
        return VP_NO_MEMORY;
    struct vp_details details = {change->cookie, change->flags & STORED_FLAGS, change->idle_timeout,
                                 change->hard_timeout, change->importance};
    if (put_rule(network, leaf, (struct vp_rule){table, actions, 0, change->priority}, details))
        return VP_OK;
    /* A leaf that this transaction emptied must stay, for the rollback. */
    for (uint32_t i = 0; i < network->journal.count; i++)
        if (network->journal.at[i].kind == VP_EDIT_RULE && network->journal.at[i].place == leaf)
            return VP_NO_MEMORY;
    vp_trie_prune(&network->trie, leaf);
    return VP_NO_MEMORY;
}

static bool is_strict(const struct vp_change *change)
{
    return change->command == VP_MODIFY_STRICT || change->command == VP_DELETE_STRICT;
}

/* Whether a modify (actions != 0) or a delete picks a rule whose match it covers. */
static bool picks(const struct vp_network *network, const struct vp_change *change, uint32_t actions,
                  struct vp_rule rule)
{
    if (is_strict(change) && rule.priority != change->priority)
        return false;
    if (change->cookie_mask && (vp_details_of(network, rule.details).cookie ^ change->cookie) & change->cookie_mask)
        return false;
    return actions ||
           ((change->port == VP_PORT_ANY || vp_actions_output_to(vp_actions_of(network, rule.actions), change->port)) &&
            (change->group == VP_GROUP_ANY ||
             vp_actions_use_group(vp_actions_of(network, rule.actions), change->group)));
}

static bool edit_leaf(struct vp_network *network, const struct vp_change *change, uint32_t actions, uint32_t id)
{
    const struct vp_leaf *leaf = vp_leaf(&network->trie, id);
    uint32_t last = vp_table_id(change->switch_id, change->table);
    uint32_t at = vp_leaf_seek(leaf, change->table == VP_ALL_TABLES ? vp_table_id(change->switch_id, 0) : last);
    while (at < leaf->count && leaf->rules[at].table <= last) {
        struct vp_rule rule = leaf->rules[at];
        if (!picks(network, change, actions, rule)) {
            at++;
        } else if (actions) {
            struct vp_details details = vp_details_of(network, rule.details);
            if (change->flags & VP_SET_COOKIE)
                details.cookie = change->cookie;
            rule.actions = actions;
            if (!put_rule(network, id, rule, details))
                return false;
            at++;
        } else if (!remove_rule(network, id, rule, false)) {
            return false;
        }
    }
    return true;
}

/* Gives the rules that the change picks `actions`, or deletes them if that is 0. */
static bool edit_rules(struct vp_network *network, const struct vp_change *change, uint32_t actions)
{
    struct vp_trie *trie = &network->trie;
    struct vp_slot key[VP_WORDS];
    if (!switch_of(network, change)->rule_count || !vp_trie_key(trie, vp_change_terms(change), change->term_count, key))
        return true;
    if (is_strict(change)) {
        uint32_t leaf = vp_trie_find(trie, key);
        return !leaf || edit_leaf(network, change, actions, leaf);
    }
    network->scratch.count = 0;
    if (!vp_trie_gather(trie, key, UINT32_MAX, &network->scratch))
        return false;
    for (uint32_t i = 0; i < network->scratch.count; i++) {
        uint32_t leaf = network->scratch.at[i];
        if (vp_key_covers(key, vp_leaf(trie, leaf)->key, trie->width) && !edit_leaf(network, change, actions, leaf))
            return false;
    }
    return true;
}

static enum vp_status add_or_modify(struct vp_network *network, const struct vp_change *change)
{
    uint32_t actions, edits = network->journal.count;
    enum vp_status status = intern_actions(network, vp_change_actions(change), change->action_count, &actions);
    if (status)
        return status;
    if (change->command != VP_ADD)
        status = status_of(edit_rules(network, change, actions));
    if (change->command == VP_ADD || (!status && change->flags & VP_ADD_IF_MISSING && network->journal.count == edits))
        status = add_rule(network, change, actions);
    vp_intern_release(&network->actions, actions);
    return status;
}

static enum vp_status put_group(struct vp_network *network, const struct vp_change *change, enum vp_group_type type,
                                const struct vp_action *buckets, size_t count)
{
    struct vp_switch *device = switch_of(network, change);
    if (!VP_RESERVE(device->groups, 1) || !VP_RESERVE(device->learners, 1) || !VP_RESERVE(network->journal, 1))
        return VP_NO_MEMORY;
    struct vp_edit edit = {VP_EDIT_GROUP, change->switch_id, .group = {change->group, 0, type}};
    enum vp_status status = intern_actions(network, buckets, count, &edit.group.buckets);
    if (status)
        return status;
    const struct vp_group *old = vp_find_group(device, change->group);
    edit.harmless = old && old->type == type && old->buckets == edit.group.buckets;
    network->stacks_tags |= vp_summary_of(network, edit.group.buckets)->pushes > 0;
    /* Deleting a group deletes the rules that name it, but not the buckets. */
    network->may_lack_group |= (vp_summary_of(network, edit.group.buckets)->traits & VP_USES_GROUP) != 0;
    return status_of(vp_network_edit(network, edit));
}

/* OpenFlow 1.5's commands on single buckets. */
static enum vp_status splice_group(struct vp_network *network, const struct vp_change *change,
                                   const struct vp_group *group)
{
    struct vp_actions old = vp_actions_of(network, group->buckets), cut = old;
    bool inserts = change->command == VP_GROUP_INSERT_BUCKET;
    if (change->port != VP_BUCKET_ALL && old.first < old.end) {
        while (change->port != VP_BUCKET_FIRST && cut.first < old.end &&
               (change->port == VP_BUCKET_LAST ? vp_action_next(cut.first) < old.end : cut.first->arg != change->port))
            cut.first = vp_action_next(cut.first);
        if (cut.first == old.end)
            return VP_OK;
        cut.end = vp_action_next(cut.first);
    } else if (change->port < VP_BUCKET_FIRST) {
        return VP_OK;
    }
    if (inserts)
        cut.first = cut.end = change->port == VP_BUCKET_FIRST ? old.first : cut.end;
    size_t before = (size_t)(cut.first - old.first), after = (size_t)(old.end - cut.end);
    size_t added = inserts ? change->action_count : 0;
    struct vp_action *buckets = malloc((before + added + after + 1) * sizeof *buckets);
    if (!buckets)
        return VP_NO_MEMORY;
    memcpy(buckets, old.first, before * sizeof *buckets);
    memcpy(buckets + before, vp_change_actions(change), added * sizeof *buckets);
    memcpy(buckets + before + added, cut.end, after * sizeof *buckets);
    enum vp_status status = put_group(network, change, group->type, buckets, before + added + after);
    free(buckets);
    return status;
}

static bool delete_group(struct vp_network *network, const struct vp_change *change, uint32_t id)
{
    struct vp_change users = {change->switch_id, VP_DELETE, VP_ALL_TABLES, .port = VP_PORT_ANY, .group = id};
    return (!switch_of(network, change)->group_users || edit_rules(network, &users, 0)) &&
           vp_network_edit(network, (struct vp_edit){VP_EDIT_GROUP, change->switch_id, .group = {.id = id}});
}

static bool only_buckets(const struct vp_change *change)
{
    const struct vp_action *actions = vp_change_actions(change);
    for (size_t i = 0; i < change->action_count; i += 1 + (size_t)actions[i].body)
        if (actions[i].code != VP_A_BUCKET || i + actions[i].body >= change->action_count)
            return false;
    return true;
}

static enum vp_status change_group(struct vp_network *network, const struct vp_change *change)
{
    const struct vp_switch *device = switch_of(network, change);
    const struct vp_group *group = vp_find_group(device, change->group);
    if (change->command == VP_GROUP_DELETE) {
        while (change->group == VP_GROUP_ALL && device->groups.count)
            if (!delete_group(network, change, device->groups.at[device->groups.count - 1].id))
                return VP_NO_MEMORY;
        return status_of(!group || delete_group(network, change, change->group));
    }
    if (!only_buckets(change) || change->table > VP_GROUP_FAST_FAILOVER)
        return VP_MALFORMED;
    if (change->group >= VP_GROUP_ALL ||
        (change->command != VP_GROUP_ADD_OR_MODIFY && (change->command == VP_GROUP_ADD) != !group))
        return VP_OK;
    if (change->command == VP_GROUP_INSERT_BUCKET || change->command == VP_GROUP_REMOVE_BUCKET)
        return splice_group(network, change, group);
    return put_group(network, change, change->table, vp_change_actions(change), change->action_count);
}

/* A new port is absent, which is the same as having no entry, so making one needs no journal. */
static bool port_index(struct vp_switch *device, uint32_t number, uint32_t *index)
{
    const struct vp_port *port = vp_find_port(device, number);
    *index = port ? (uint32_t)(port - device->ports.at) : device->ports.count;
    if (port)
        return true;
    while (number < VP_INDEXED_PORTS && device->port_after.count <= number)
        if (!VP_APPEND(device->port_after, 0))
            return false;
    if (!VP_APPEND(device->ports, (struct vp_port){.number = number}))
        return false;
    if (number < VP_INDEXED_PORTS)
        device->port_after.at[number] = *index + 1;
    return true;
}

static bool set_value(struct vp_network *network, const struct vp_change *change, enum vp_edit_kind kind,
                      uint32_t place, uint32_t old, uint32_t new)
{
    return old == new || vp_network_edit(network, (struct vp_edit){kind, change->switch_id, place, .value = new});
}

static bool set_port(struct vp_network *network, const struct vp_change *change)
{
    uint32_t index;
    if (!port_index(switch_of(network, change), change->port, &index))
        return false;
    uint32_t old = switch_of(network, change)->ports.at[index].flags, mask = (uint32_t)change->cookie_mask;
    return set_value(network, change, VP_EDIT_PORT, index, old, (old & ~mask) | ((uint32_t)change->cookie & mask));
}

static enum vp_status set_link(struct vp_network *network, const struct vp_change *change)
{
    if (change->group >= network->switches.count || change->table > VP_LINK_TUNNEL)
        return VP_MALFORMED;
    struct vp_edit edit = {VP_EDIT_LINK, change->switch_id, .outside = true, .peer = {change->group, 0, change->table}};
    if (!port_index(switch_of(network, change), change->port, &edit.place) ||
        !port_index(&network->switches.at[change->group], (uint32_t)change->cookie, &edit.peer.port))
        return VP_NO_MEMORY;
    vp_peers *targets = &switch_of(network, change)->ports.at[edit.place].targets;
    for (uint32_t i = 0; i < targets->count; i++) {
        struct vp_edit removal = {VP_EDIT_LINK, change->switch_id, edit.place, .peer = targets->at[i]};
        if (removal.peer.switch_id != edit.peer.switch_id || removal.peer.port != edit.peer.port)
            continue;
        if (change->command == VP_LINK_ADD && removal.peer.kind == edit.peer.kind)
            return VP_OK;
        if (!vp_network_edit(network, removal))
            return VP_NO_MEMORY;
        break;
    }
    return status_of(change->command == VP_LINK_DELETE ||
                     (VP_RESERVE(*targets, 1) && VP_RESERVE(vp_peer_port(network, edit.peer)->sources, 1) &&
                      vp_network_edit(network, edit)));
}

static bool set_miss(struct vp_network *network, const struct vp_change *change)
{
    for (uint32_t table = 0; table < VP_ALL_TABLES; table++)
        if ((change->table == VP_ALL_TABLES || change->table == table) &&
            !set_value(network, change, VP_EDIT_MISS, table, switch_of(network, change)->miss[table], change->flags))
            return false;
    return true;
}

bool vp_change_fits(const struct vp_network *network, const struct vp_change *change)
{
    const struct vp_term *terms = vp_change_terms(change);
    for (size_t i = 0; i < change->term_count; i++)
        if (terms[i].word >= VP_WORDS || !terms[i].mask || terms[i].value & ~terms[i].mask ||
            (i && terms[i].word <= terms[i - 1].word))
            return false;
    return change->switch_id < network->switches.count;
}

enum vp_status vp_network_apply(struct vp_network *network, const struct vp_change *change)
{
    if (!vp_change_fits(network, change))
        return VP_MALFORMED;
    network->version++;
    switch (change->command) {
    case VP_ADD:
    case VP_MODIFY:
    case VP_MODIFY_STRICT:
        return add_or_modify(network, change);
    case VP_DELETE:
    case VP_DELETE_STRICT:
        return status_of(edit_rules(network, change, 0));
    case VP_SET_PORT:
        return status_of(set_port(network, change));
    case VP_LINK_ADD:
    case VP_LINK_DELETE:
        return set_link(network, change);
    case VP_SET_MISS:
        return change->flags > VP_MISS_CONTINUE ? VP_MALFORMED : status_of(set_miss(network, change));
    case VP_SET_KNOWLEDGE:
        if (change->flags > VP_UNSEEN)
            return VP_MALFORMED;
        return status_of(
            set_value(network, change, VP_EDIT_KNOWLEDGE, 0, switch_of(network, change)->knowledge, change->flags));
    default:
        return change->command < VP_COMMAND_COUNT ? change_group(network, change) : VP_MALFORMED;
    }
}
