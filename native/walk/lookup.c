/* Splits a walk's region by the rule that each packet matches in a table.
 *
 * Three caches keep this to once for each distinct case: the leaves for a header's packet words, a table's rules
 * among those leaves, and the split for the header bits that those rules use. */
#include "walk/lookup.h"

#include <stdlib.h>
#include <string.h>

struct table_note {
    struct vp_span rules;
    bool learns;
    uint64_t used[VP_WORDS]; /* by slot */
};

_Static_assert(sizeof(struct table_note) <= VP_TABLE_NOTE && sizeof(struct vp_span) <= VP_LOOKUP_NOTE, "notes fit");

static uint32_t gather(struct vp_walk *walk, const struct vp_header *header)
{
    const struct vp_trie *trie = &walk->network->trie;
    struct vp_slot key[VP_WORDS] = {{0, 0}};
    for (uint32_t slot = 0; slot < trie->width; slot++) {
        unsigned index = trie->word_of[slot];
        if (index >= VP_TUNNEL_WORD)
            continue;
        const struct vp_word *word = vp_word(walk, header->words[index]);
        uint64_t unchanged = walk->bound.mask[index] & ~(word->known | word->unknown | word->moved);
        key[slot].mask = (word->known | unchanged) & trie->matched[index];
        key[slot].value = (word->value | (walk->bound.value[index] & unchanged)) & key[slot].mask;
    }
    uint32_t id = vp_walk_intern(walk, &walk->gathers, key, trie->width * sizeof *key);
    struct vp_span *leaves = vp_string_note(&walk->gathers, id);
    if (!leaves->ready) {
        uint32_t first = walk->leaves.count;
        if (!vp_trie_gather(trie, key, UINT32_MAX, &walk->leaves))
            vp_walk_fail(walk);
        *leaves = (struct vp_span){first, walk->leaves.count - first, true};
    }
    return id;
}

static int by_falling_priority(const void *left, const void *right)
{
    const struct vp_table_rule *a = left, *b = right;
    return a->priority != b->priority ? (int)b->priority - (int)a->priority : (a->leaf > b->leaf) - (a->leaf < b->leaf);
}

/* A learn action may have put a rule in the table. It stands in the list with no leaf, and its place in `index`. */
static void add_learnt_rules(struct vp_walk *walk, uint32_t table, struct table_note *note)
{
    const struct vp_network *network = walk->network;
    const struct vp_switch *device = &network->switches.at[table >> 8];
    for (uint32_t i = 0; i < device->learners.count; i++) {
        struct vp_actions actions = vp_actions_of(network, device->learners.at[i]);
        for (const struct vp_action *action = actions.first; action < actions.end; action = vp_action_step(action)) {
            if (action->code != VP_A_LEARN || action->arg != (table & 0xff))
                continue;
            VP_WALK_APPEND(walk, walk->learnt, action);
            VP_WALK_APPEND(walk, walk->rules, (struct vp_table_rule){0, walk->learnt.count - 1, action->offset});
            note->learns = true;
        }
    }
}

static uint32_t list_rules(struct vp_walk *walk, uint32_t gathered, uint32_t table)
{
    const struct vp_trie *trie = &walk->network->trie;
    uint32_t id = vp_walk_intern(walk, &walk->tables, (uint32_t[]){gathered, table}, 2 * sizeof(uint32_t));
    struct table_note *note = vp_string_note(&walk->tables, id);
    if (note->rules.ready)
        return id;
    const struct vp_span *leaves = vp_string_note(&walk->gathers, gathered);
    uint32_t first = walk->rules.count;
    for (uint32_t i = 0; i < leaves->count; i++) {
        uint32_t leaf_id = walk->leaves.at[leaves->first + i];
        const struct vp_leaf *leaf = vp_leaf(trie, leaf_id);
        for (uint32_t at = vp_leaf_seek(leaf, table); at < leaf->count && leaf->rules[at].table == table; at++) {
            VP_WALK_APPEND(walk, walk->rules, (struct vp_table_rule){leaf_id, at, leaf->rules[at].priority});
            for (uint32_t slot = 0; slot < trie->width; slot++)
                note->used[slot] |= leaf->key[slot].mask;
        }
    }
    add_learnt_rules(walk, table, note);
    note->rules = (struct vp_span){first, walk->rules.count - first, true};
    if (note->rules.count)
        qsort(walk->rules.at + first, note->rules.count, sizeof *walk->rules.at, by_falling_priority);
    return id;
}

/* One split under way. */
struct splitter {
    struct vp_walk *walk;
    const struct vp_table_rule *first, *end;
    uint32_t first_choice;
    bool conjoined; /* this is the second lookup, with a conjunction's id */
    vp_set learnt;  /* packets that a learnt rule of higher priority may have taken */
};

static struct vp_actions actions_of(const struct vp_walk *walk, const struct vp_table_rule *rule)
{
    if (!rule->leaf)
        return vp_action_body(walk->learnt.at[rule->index]);
    return vp_actions_of(walk->network, vp_leaf(&walk->network->trie, rule->leaf)->rules[rule->index].actions);
}

static bool is_clause(const struct vp_walk *walk, const struct vp_table_rule *rule)
{
    const struct vp_network *network = walk->network;
    return rule->leaf &&
           vp_summary_of(network, vp_leaf(&network->trie, rule->leaf)->rules[rule->index].actions)->traits &
               VP_CONJOINS;
}

static vp_set matching(struct vp_walk *walk, const struct vp_header *header, const struct vp_table_rule *rule)
{
    const struct vp_trie *trie = &walk->network->trie;
    struct vp_term terms[VP_WORDS];
    if (rule->leaf)
        return vp_matching(walk, header, terms, vp_trie_terms(trie, vp_leaf(trie, rule->leaf)->key, terms));
    struct vp_cube match = {{0}, {0}};
    struct vp_actions specs = actions_of(walk, rule);
    for (const struct vp_action *spec = specs.first; spec < specs.end; spec = vp_action_next(spec)) {
        if (spec->code != VP_A_LEARN_MATCH || spec->source != VP_NO_FIELD)
            continue;
        struct vp_subfield target = vp_target_of(spec);
        vp_cube_set_wide(&match, target.at, target.width, spec->value, (uint64_t[]){UINT64_MAX, UINT64_MAX});
    }
    return vp_matching(walk, header, terms, vp_cube_to_terms(&match, terms));
}

/* Until the split ends, `certain` and `possible` still depend on the unknown bits. `rule` is NULL for a miss. */
static void choose(struct splitter *splitter, const struct vp_table_rule *rule, vp_set packets)
{
    struct vp_walk *walk = splitter->walk;
    if (packets == VP_EMPTY)
        return;
    struct vp_choice wanted = {0};
    if (rule)
        wanted.actions = actions_of(walk, rule);
    if (rule && rule->leaf && walk->explaining) {
        wanted.leaf = rule->leaf;
        wanted.index = rule->index;
    }
    uint32_t at = walk->explaining ? walk->choices.count : splitter->first_choice;
    while (at < walk->choices.count && walk->choices.at[at].actions.first != wanted.actions.first)
        at++;
    if (at == walk->choices.count)
        VP_WALK_APPEND(walk, walk->choices, wanted);
    struct vp_choice *choice = &walk->choices.at[at];
    vp_set certain = vp_set_minus(walk->sets, packets, splitter->learnt);
    choice->possible = vp_set_or(walk->sets, choice->possible, packets);
    choice->certain = vp_set_or(walk->sets, choice->certain, certain);
    if (certain != packets)
        choice->doubt = VP_CAUSE_LEARN;
}

static const struct vp_table_rule *level_end(const struct splitter *splitter, const struct vp_table_rule *level)
{
    const struct vp_table_rule *rule = level;
    while (rule < splitter->end && rule->priority == level->priority)
        rule++;
    return rule;
}

/* In its second lookup Open vSwitch sees only the best rule of each match, so a clause hides the others. */
static bool is_behind_clause(const struct vp_walk *walk, const struct vp_table_rule *rule)
{
    if (!rule->leaf)
        return false;
    const struct vp_leaf *leaf = vp_leaf(&walk->network->trie, rule->leaf);
    return is_clause(walk, &(struct vp_table_rule){rule->leaf, vp_leaf_seek(leaf, leaf->rules[rule->index].table), 0});
}

/* Gives out packets to the ordinary rules of one priority. Returns those left. */
static vp_set split_level(struct splitter *splitter, const struct vp_header *header, const struct vp_table_rule *rule,
                          const struct vp_table_rule *end, vp_set packets)
{
    struct vp_sets *sets = splitter->walk->sets;
    vp_set left = packets;
    for (; rule < end; rule++) {
        if (is_clause(splitter->walk, rule) || (splitter->conjoined && is_behind_clause(splitter->walk, rule)))
            continue;
        vp_set match = matching(splitter->walk, header, rule), hit = vp_set_and(sets, packets, match);
        if (rule->leaf)
            left = vp_set_minus(sets, left, match);
        else
            splitter->learnt = vp_set_or(sets, splitter->learnt, hit);
        choose(splitter, rule, hit);
    }
    return left;
}

/* The packets that satisfy every clause of a conjunction among the rules of one priority. */
static vp_set satisfying(struct vp_walk *walk, const struct vp_header *header, const struct vp_table_rule *rule,
                         const struct vp_table_rule *end, const struct vp_action *conjunction)
{
    vp_set clauses[64] = {VP_EMPTY}, all = VP_FULL;
    for (; rule < end; rule++) {
        struct vp_actions actions = actions_of(walk, rule);
        for (const struct vp_action *action = actions.first; action < actions.end; action = vp_action_next(action)) {
            if (action->code != VP_A_CONJUNCTION || action->arg != conjunction->arg ||
                action->value[1] != conjunction->value[1])
                continue;
            vp_set *clause = &clauses[action->value[0] - 1];
            *clause = vp_set_or(walk->sets, *clause, matching(walk, header, rule));
        }
    }
    for (uint64_t i = 0; i < conjunction->value[1]; i++)
        all = vp_set_and(walk->sets, all, clauses[i]);
    return all;
}

/* A packet that satisfies a conjunction is looked up again with its id, among the ordinary rules of any priority.
 * Returns the packets that no such lookup took. */
static vp_set split_conjunctions(struct splitter *splitter, const struct vp_header *header,
                                 const struct vp_table_rule *level, const struct vp_table_rule *end, vp_set packets)
{
    struct vp_walk *walk = splitter->walk;
    vp_set left = packets;
    walk->conjunctions.count = 0;
    for (const struct vp_table_rule *rule = level; rule < end; rule++) {
        struct vp_actions actions = actions_of(walk, rule);
        for (; is_clause(walk, rule) && actions.first < actions.end; actions.first = vp_action_next(actions.first)) {
            const struct vp_action *action = actions.first;
            uint32_t seen = 0;
            while (seen < walk->conjunctions.count && walk->conjunctions.at[seen] != action->arg)
                seen++;
            if (action->code != VP_A_CONJUNCTION || seen < walk->conjunctions.count)
                continue;
            VP_WALK_APPEND(walk, walk->conjunctions, action->arg);
            struct vp_header with_id = *header;
            vp_write_constant(walk, &with_id, VP_AT_CONJ_ID, 32, action->arg);
            vp_set satisfied = vp_set_and(walk->sets, packets, satisfying(walk, header, level, end, action));
            vp_set missed = satisfied;
            splitter->conjoined = true;
            for (const struct vp_table_rule *inner = splitter->first; inner < splitter->end && missed != VP_EMPTY;
                 inner = level_end(splitter, inner))
                missed = split_level(splitter, &with_id, inner, level_end(splitter, inner), missed);
            splitter->conjoined = false;
            left = vp_set_minus(walk->sets, left, vp_set_minus(walk->sets, satisfied, missed));
        }
    }
    return left;
}

/* Invariants ignore expiry, so a TTL that has counted down is taken to be an ordinary one, such as 63. A rule for
 * any other value may match too, but not for certain. */
static vp_set ordinary_ttls(struct vp_walk *walk)
{
    struct vp_cube cube = {{0}, {0}};
    struct vp_term terms[VP_WORDS];
    vp_cube_set(&cube, VP_AT_NW_TTL, 8, 63, 0xff);
    vp_cube_set(&cube, VP_AT_MPLS_TTL, 8, 63, 0xff);
    size_t count = vp_cube_to_terms(&cube, terms);
    for (size_t i = 0; i < count; i++)
        terms[i].word += VP_WORDS;
    return vp_set_of_terms(walk->sets, terms, count, VP_FULL);
}

static struct vp_span split(struct vp_walk *walk, struct vp_span rules, const struct vp_header *header, bool unknown)
{
    const struct vp_table_rule *first = rules.count ? walk->rules.at + rules.first : NULL;
    struct splitter splitter = {walk, first, first ? first + rules.count : NULL, walk->choices.count, false, VP_EMPTY};
    vp_set left = walk->region;
    for (const struct vp_table_rule *level = first, *end; level != splitter.end && left != VP_EMPTY; level = end) {
        end = level_end(&splitter, level);
        left = split_level(&splitter, header, level, end, left);
        left = split_conjunctions(&splitter, header, level, end, left);
    }
    choose(&splitter, NULL, left);
    for (uint32_t at = splitter.first_choice; unknown && at < walk->choices.count; at++) {
        struct vp_choice *choice = &walk->choices.at[at];
        if (!walk->concrete && vp_ttl_matters(walk->network))
            choice->certain = vp_set_given(walk->sets, choice->certain, ordinary_ttls(walk));
        choice->certain = vp_set_surely(walk->sets, choice->certain);
        choice->possible = vp_set_possibly(walk->sets, choice->possible);
        if (!choice->doubt)
            choice->doubt = VP_CAUSE_UNKNOWN_BITS;
    }
    return (struct vp_span){splitter.first_choice, walk->choices.count - splitter.first_choice, true};
}

struct vp_span vp_look_up(struct vp_walk *walk, uint32_t table, const struct vp_header *header)
{
    const struct vp_trie *trie = &walk->network->trie;
    uint32_t listed = list_rules(walk, gather(walk, header), table);
    const struct table_note *note = vp_string_note(&walk->tables, listed);
    uint64_t key[2 + 4 * VP_WORDS];
    key[0] = listed | (uint64_t)walk->region << 32;
    key[1] = walk->explaining;
    size_t size = 2;
    bool unknown = note->learns;
    for (uint32_t slot = 0; slot < trie->width; slot++) {
        uint64_t used = note->used[slot];
        if (!used)
            continue;
        const struct vp_word *word = vp_word(walk, header->words[trie->word_of[slot]]);
        key[size++] = word->known & used;
        key[size++] = word->value & used;
        key[size++] = word->unknown & used;
        key[size++] = word->moved & used ? header->words[trie->word_of[slot]] : 0;
        unknown |= (word->unknown & used) != 0;
    }
    if (note->learns) /* a learnt rule may use any bit */
        key[1] |= (uint64_t)vp_header_id(walk, header) << 1;
    struct vp_span *choices =
        vp_string_note(&walk->lookups, vp_walk_intern(walk, &walk->lookups, key, size * sizeof *key));
    if (!choices->ready)
        *choices = split(walk, note->rules, header, unknown);
    return *choices;
}
