/* The fingerprint and the audit of model.h. */
#include "model.h"

#include "allocation.h"
#include "engine/export.h"
#include "fuzz.h"

static uint64_t hash_words(const uint64_t *words, size_t count)
{
    uint64_t hash = count;
    for (size_t i = 0; i < count; i++)
        hash = vp_mix(hash, words[i]);
    return vp_mix(hash, 1);
}

#define HASH(...) hash_words((uint64_t[]){__VA_ARGS__}, COUNT(((uint64_t[]){__VA_ARGS__})))

static uint64_t hash_peers(const struct vp_network *network, uint64_t place, vp_peers peers)
{
    uint64_t sum = 0;
    for (uint32_t i = 0; i < peers.count; i++)
        sum += HASH(place, peers.at[i].switch_id, vp_peer_port(network, peers.at[i])->number, peers.at[i].kind);
    return sum;
}

uint64_t fingerprint(const struct vp_network *network)
{
    vp_records records = {0};
    uint64_t sum = 0;
    begin_checks();
    for (uint32_t id = 0; id < network->switches.count; id++) {
        const struct vp_switch *device = &network->switches.at[id];
        CHECK(vp_export_rules(network, id, &records) && vp_export_groups(network, id, &records));
        sum += HASH(id, device->knowledge);
        for (unsigned table = 0; table < sizeof device->miss; table++)
            sum += device->miss[table] ? HASH(id, table, device->miss[table]) : 0;
        for (uint32_t i = 0; i < device->ports.count; i++) {
            const struct vp_port *port = &device->ports.at[i];
            uint64_t place = (uint64_t)id << 32 | port->number;
            sum += port->flags ? HASH(place, port->flags, 0, 0, 0) : 0;
            sum += hash_peers(network, place, port->targets) + 3 * hash_peers(network, place, port->sources);
        }
    }
    for (size_t at = 0, words; at < records.count; at += words) {
        words = vp_change_size((const struct vp_change *)(records.at + at)) / sizeof(uint64_t);
        sum += hash_words(records.at + at, words);
    }
    free(records.at);
    end_checks();
    return sum;
}

static void count_traits(const struct vp_network *network, uint32_t actions, struct vp_switch *counts)
{
    unsigned traits = vp_summary_of(network, actions)->traits;
    counts->intricate += (traits & VP_INTRICATE) != 0;
    counts->group_users += (traits & VP_USES_GROUP) != 0;
    counts->forks += traits & VP_SENDS && traits & VP_GOES_ON;
    counts->learners.count += (traits & VP_LEARNS) != 0;
}

/* Adds the switch's references to action lists and to details. */
static void audit_switch(const struct vp_network *network, uint32_t switch_id, uint64_t references[2])
{
    const struct vp_switch *device = &network->switches.at[switch_id];
    struct vp_switch counts = {0};
    for (uint32_t id = 1; id <= network->trie.leaves_used; id++) {
        const struct vp_leaf *leaf = vp_leaf(&network->trie, id);
        for (uint32_t at = 0; leaf->rules && at < leaf->count; at++) {
            const struct vp_rule *rule = &leaf->rules[at];
            if (rule->table >> 8 != switch_id)
                continue;
            CHECK(!at || rule[-1].table < rule->table ||
                  (rule[-1].table == rule->table && rule[-1].priority > rule->priority));
            bool wide = vp_key_is_wide(leaf->key, network->trie.width), drops = vp_rule_drops(network, rule);
            counts.rule_count++;
            counts.wide_rules += wide;
            counts.wide_senders += wide && !drops;
            counts.drops += drops;
            counts.alike += !drops && rule->actions == device->common;
            count_traits(network, rule->actions, &counts);
            references[1] += rule->details != 0;
        }
    }
    for (uint32_t i = 0; i < device->groups.count; i++)
        count_traits(network, device->groups.at[i].buckets, &counts);
    references[0] += counts.rule_count + device->groups.count;
    CHECK(counts.rule_count == device->rule_count && counts.drops == device->drops);
    CHECK(counts.wide_rules == device->wide_rules && counts.wide_senders == device->wide_senders);
    CHECK(counts.intricate == device->intricate && counts.group_users == device->group_users);
    CHECK(counts.forks == device->forks && counts.learners.count == device->learners.count);
    CHECK(counts.alike == device->alike);
}

static uint64_t references_in(const struct vp_intern *table)
{
    uint64_t sum = 0;
    for (uint32_t id = 1; id <= table->strings.count; id++)
        sum += vp_string(table, id) ? vp_string(table, id)->references : 0;
    return sum;
}

static void audit_search(const struct vp_trie *trie, const struct vp_slot *key)
{
    vp_ids found = {0};
    uint64_t sum = 0;
    CHECK(vp_trie_gather(trie, key, UINT32_MAX, &found));
    for (uint32_t i = 0; i < found.count; i++)
        sum += HASH(found.at[i]);
    for (uint32_t id = 1; id <= trie->leaves_used; id++) {
        const struct vp_leaf *leaf = vp_leaf(trie, id);
        uint64_t conflicts = !leaf->rules;
        for (uint32_t slot = 0; slot < trie->width; slot++)
            conflicts |= (leaf->key[slot].value ^ key[slot].value) & leaf->key[slot].mask & key[slot].mask;
        sum -= conflicts ? 0 : HASH(id);
    }
    CHECK(!sum);
    free(found.at);
}

void audit(const struct vp_network *network)
{
    const struct vp_trie *trie = &network->trie;
    uint64_t references[2] = {0, 0}, rules = 0, leaves = 0;
    begin_checks();
    for (uint32_t id = 0; id < network->switches.count; id++)
        audit_switch(network, id, references);
    CHECK(references[0] == references_in(&network->actions) && references[1] == references_in(&network->details));
    for (uint32_t id = 1; id <= trie->leaves_used; id++) {
        const struct vp_leaf *leaf = vp_leaf(trie, id);
        if (!leaf->rules)
            continue;
        CHECK(leaf->count && vp_trie_find(trie, leaf->key) == id);
        rules += leaf->count;
        if (leaves++ % (1 + trie->leaf_count / 4) == 0)
            audit_search(trie, leaf->key);
    }
    CHECK(rules == network->rule_count && leaves == trie->leaf_count && !network->journal.count);
    end_checks();
}
