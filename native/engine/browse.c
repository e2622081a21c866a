/* Searches and copies of the tables. */
#include "engine/browse.h"

#include <stdlib.h>
#include <string.h>

static void put_bytes(struct vp_order_key *key, uint64_t value, unsigned count)
{
    while (count--)
        key->bytes[key->size++] = (uint8_t)(value >> 8 * count);
}

static void order_key(struct vp_rule rule, const struct vp_term *terms, size_t count, struct vp_order_key *key)
{
    key->size = 0;
    put_bytes(key, rule.table, 1);
    put_bytes(key, UINT16_MAX - rule.priority, 2);
    for (size_t i = 0; i < count; i++) {
        put_bytes(key, terms[i].word, 1);
        put_bytes(key, terms[i].value, 8);
        put_bytes(key, terms[i].mask, 8);
    }
}

static int compare_keys(const struct vp_order_key *a, const struct vp_order_key *b)
{
    int order = memcmp(a->bytes, b->bytes, a->size < b->size ? a->size : b->size);
    return order ? order : a->size - b->size;
}

static int compare_hits(const void *a, const void *b)
{
    return compare_keys(&((const struct vp_hit *)a)->key, &((const struct vp_hit *)b)->key);
}

static bool fits(const struct vp_pattern *pattern, const struct vp_term *terms, size_t count)
{
    for (size_t i = 0; i < count; i++)
        if ((terms[i].value ^ pattern->cube.value[terms[i].word]) & terms[i].mask & pattern->cube.mask[terms[i].word])
            return false;
    for (const struct vp_term *named = pattern->named; named < pattern->named + pattern->named_count; named++) {
        size_t at = 0;
        while (at < count && terms[at].word != named->word)
            at++;
        if (at == count || !(terms[at].mask & named->mask))
            return false;
    }
    return true;
}

static bool has_action(struct vp_actions actions, const struct vp_action *wanted)
{
    for (const struct vp_action *action = actions.first; action < actions.end; action = vp_action_step(action))
        if (action->body == wanted->body && !memcmp(action, wanted, (1 + (size_t)wanted->body) * sizeof *wanted))
            return true;
    return false;
}

static bool passes(const struct vp_network *network, const struct vp_search *search, struct vp_rule rule)
{
    const struct vp_change *filter = search->filter;
    if ((filter->command == VP_DELETE_STRICT && rule.priority != filter->priority) ||
        (search->drops && !vp_rule_drops(network, &rule)) ||
        (filter->cookie_mask && (vp_details_of(network, rule.details).cookie ^ filter->cookie) & filter->cookie_mask))
        return false;
    if (filter->port != VP_PORT_ANY && !vp_actions_output_to(vp_actions_of(network, rule.actions), filter->port))
        return false;
    if (filter->group != VP_GROUP_ANY && !vp_actions_use_group(vp_actions_of(network, rule.actions), filter->group))
        return false;
    const struct vp_action *wanted = vp_change_actions(filter), *end = wanted + filter->action_count;
    for (; wanted < end; wanted = vp_action_next(wanted))
        if (!has_action(vp_actions_of(network, rule.actions), wanted))
            return false;
    return true;
}

static void keep_first(struct vp_page *page, uint32_t limit)
{
    qsort(page->hits.at, page->hits.count, sizeof *page->hits.at, compare_hits);
    if (page->hits.count > limit)
        page->hits.count = limit;
}

/* The hits fill twice the limit and are then cut back, after which the last that was kept turns most others away. */
bool vp_search_rules(const struct vp_network *network, const struct vp_search *search, struct vp_page *page)
{
    const struct vp_trie *trie = &network->trie;
    const struct vp_change *filter = search->filter;
    uint32_t first = vp_table_id(filter->switch_id, filter->table == VP_ALL_TABLES ? 0 : filter->table);
    uint32_t last = vp_table_id(filter->switch_id, filter->table);
    bool full = false;
    if (!VP_RESERVE(page->hits, 2 * (size_t)search->limit))
        return false;
    for (uint32_t id = search->first_leaf; id <= trie->leaves_used && id - search->first_leaf < search->leaf_count;
         id++) {
        const struct vp_leaf *leaf = vp_leaf(trie, id);
        uint32_t at = leaf->rules ? vp_leaf_seek(leaf, first) : UINT32_MAX;
        if (at >= leaf->count || leaf->rules[at].table > last)
            continue;
        struct vp_term terms[VP_WORDS];
        size_t count = vp_trie_terms(trie, leaf->key, terms), pattern = 0;
        while (pattern < search->pattern_count && !fits(&search->patterns[pattern], terms, count))
            pattern++;
        for (; pattern < search->pattern_count && at < leaf->count && leaf->rules[at].table <= last; at++) {
            if (!passes(network, search, leaf->rules[at]))
                continue;
            struct vp_hit *hit = &page->hits.at[page->hits.count];
            hit->leaf = id;
            hit->index = at;
            order_key(leaf->rules[at], terms, count, &hit->key);
            page->total++;
            if (compare_keys(&hit->key, &search->after) <= 0)
                page->before++;
            else if (!full || compare_hits(hit, &page->hits.at[search->limit - 1]) < 0)
                page->hits.count++;
            if (page->hits.count == 2 * search->limit) {
                keep_first(page, search->limit);
                full = true;
            }
        }
    }
    keep_first(page, search->limit);
    return true;
}

static size_t put(char *out, size_t at, const void *bytes, size_t size)
{
    if (out)
        memcpy(out + at, bytes, size);
    return at + size;
}

size_t vp_copy_leaves(const struct vp_trie *trie, char *out)
{
    size_t at = 0;
    for (uint32_t id = 1; id <= trie->leaves_used; id++) {
        const struct vp_leaf *leaf = vp_leaf(trie, id);
        if (!leaf->rules)
            continue;
        struct vp_term terms[VP_WORDS];
        uint32_t counts[] = {(uint32_t)vp_trie_terms(trie, leaf->key, terms), leaf->count};
        at = put(out, at, counts, sizeof counts);
        at = put(out, at, terms, counts[0] * sizeof *terms);
        at = put(out, at, leaf->rules, leaf->count * sizeof *leaf->rules);
    }
    return at;
}

size_t vp_copy_strings(const struct vp_intern *table, char *out)
{
    size_t at = 0;
    for (uint32_t id = 1; id <= table->strings.count; id++) {
        if (!vp_string(table, id))
            continue;
        uint32_t head[] = {id, vp_string(table, id)->size};
        at = put(out, at, head, sizeof head);
        at = put(out, at, vp_string_bytes(table, id), head[1]);
    }
    return at;
}

static bool append(vp_records *records, struct vp_change change)
{
    size_t words = sizeof change / sizeof(uint64_t);
    if (!VP_RESERVE(*records, words))
        return false;
    memcpy(records->at + records->count, &change, sizeof change);
    records->count += (uint32_t)words;
    return true;
}

bool vp_export_setup(const struct vp_network *network, uint32_t switch_id, vp_records *records)
{
    const struct vp_switch *device = &network->switches.at[switch_id];
    bool room = true;
    for (uint32_t i = 0; i < device->ports.count; i++) {
        const struct vp_port *port = &device->ports.at[i];
        for (uint32_t j = 0; room && j < port->targets.count; j++) {
            struct vp_peer peer = port->targets.at[j];
            room = append(records,
                          (struct vp_change){switch_id, VP_LINK_ADD, (uint8_t)peer.kind, .port = port->number,
                                             .group = peer.switch_id, .cookie = vp_peer_port(network, peer)->number});
        }
    }
    if (room && device->knowledge != VP_KNOWN)
        room = append(records, (struct vp_change){switch_id, VP_SET_KNOWLEDGE, .flags = (uint16_t)device->knowledge});
    uint8_t usual = device->miss[VP_ALL_TABLES - 1];
    if (room && usual != VP_MISS_DROP)
        room = append(records, (struct vp_change){switch_id, VP_SET_MISS, VP_ALL_TABLES, .flags = usual});
    for (uint8_t table = 0; room && table < VP_ALL_TABLES; table++)
        if (device->miss[table] != usual)
            room = append(records, (struct vp_change){switch_id, VP_SET_MISS, table, .flags = device->miss[table]});
    return room;
}
