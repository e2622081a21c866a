/* Decides which watches a transaction wakes. See engine.h. */
#include "engine/engine.h"

#include <stdlib.h>
#include <string.h>

enum { MAX_UNSETTLED_WORDS = 1 << 17 };

void vp_engine_init(struct vp_engine *engine, struct vp_sets *sets, unsigned vlan_limit)
{
    *engine = (struct vp_engine){.screen.network = &engine->network, .sets = sets};
    vp_network_init(&engine->network, vlan_limit);
}

void vp_engine_free(struct vp_engine *engine)
{
    for (uint32_t i = 0; i < engine->watches.count; i++)
        vp_set_release(engine->sets, engine->watches.at[i].standing);
    free(engine->watches.at);
    free(engine->unsettled.at);
    vp_screen_free(&engine->screen);
    vp_network_free(&engine->network);
}

static bool concerns(const struct vp_watch *watch, const struct vp_term *terms, size_t count)
{
    for (size_t i = 0; watch->has_match && i < count; i++)
        if ((watch->match.value[terms[i].word] ^ terms[i].value) & watch->match.mask[terms[i].word] & terms[i].mask)
            return false;
    return true;
}

/* Screens a rule's edit for the watches that it concerns. Before the change (`undone`), only a watch whose standing
 * violations it overlaps is concerned: if those packets raised no suspicion then, the change repairs nothing. */
static void screen_rule(struct vp_engine *engine, const struct vp_edit *edit)
{
    const struct vp_network *network = &engine->network;
    if (!vp_screen_affects(&engine->screen, edit, network->journal.count == 1))
        return;
    struct vp_term terms[VP_WORDS];
    size_t count = vp_trie_terms(&network->trie, vp_leaf(&network->trie, edit->place)->key, terms);
    count = vp_stable_terms(network, terms, count);
    unsigned screened = 0, found = 0, wanted = 0;
    for (uint32_t i = 0; i < engine->watches.count; i++)
        wanted |= engine->watches.at[i].suspicion;
    for (uint32_t i = 0; i < engine->watches.count; i++) {
        struct vp_watch *watch = &engine->watches.at[i];
        if (watch->woken || (network->undone && !watch->recheck) || !concerns(watch, terms, count))
            continue;
        if (watch->suspicion & ~screened)
            found = vp_screen_edit(&engine->screen, edit, screened = wanted);
        watch->woken = !watch->suspicion || found & watch->suspicion;
        if (!watch->woken && !watch->recheck && watch->standing != VP_EMPTY)
            watch->recheck = vp_set_meets(engine->sets, watch->standing, terms, count);
    }
}

static void screen_journal(struct vp_engine *engine)
{
    const struct vp_network *network = &engine->network;
    for (uint32_t i = 0; i < network->journal.count; i++) {
        const struct vp_edit *edit = &network->journal.at[i];
        if (edit->harmless || (edit->kind == VP_EDIT_GROUP && !network->switches.at[edit->switch_id].group_users &&
                               !vp_edit_is_wide(network, edit)))
            continue;
        if (edit->kind != VP_EDIT_RULE || vp_edit_is_wide(network, edit)) {
            for (uint32_t watch = 0; watch < engine->watches.count; watch++)
                engine->watches.at[watch].woken = true;
            return;
        }
        /* A replaced rule is two edits with one effect. */
        if (!i || edit[-1].kind != VP_EDIT_RULE || edit[-1].harmless || edit[-1].place != edit->place ||
            edit[-1].rule.table != edit->rule.table || edit[-1].rule.priority != edit->rule.priority)
            screen_rule(engine, edit);
    }
}

void vp_engine_wake(struct vp_engine *engine)
{
    for (uint32_t i = 0; i < engine->watches.count; i++)
        engine->watches.at[i].woken = engine->watches.at[i].recheck = false;
    if (engine->watches.count)
        screen_journal(engine);
    for (uint32_t i = 0; i < engine->watches.count; i++) {
        if (engine->watches.at[i].recheck && !engine->watches.at[i].woken) {
            vp_network_flip(&engine->network);
            screen_journal(engine);
            vp_network_flip(&engine->network);
            return;
        }
    }
}

bool vp_engine_try(struct vp_engine *engine, const struct vp_change *change)
{
    return vp_engine_try_all(engine, change, vp_change_next(change));
}

bool vp_engine_try_all(struct vp_engine *engine, const struct vp_change *first, const struct vp_change *end)
{
    if (engine->open)
        return false;
    bool quiet = true, unsettles = false;
    for (const struct vp_change *change = first; quiet && change < end; change = vp_change_next(change))
        quiet = vp_network_apply(&engine->network, change) == VP_OK;
    if (quiet)
        vp_engine_wake(engine);
    for (uint32_t i = 0; quiet && i < engine->watches.count; i++) {
        quiet = !engine->watches.at[i].woken || engine->watches.at[i].settles;
        unsettles |= engine->watches.at[i].woken;
    }
    for (const struct vp_change *change = first; quiet && unsettles && change < end; change = vp_change_next(change))
        vp_engine_unsettle(engine, change);
    vp_network_end(&engine->network, quiet);
    return quiet;
}

void vp_engine_unsettle(struct vp_engine *engine, const struct vp_change *change)
{
    for (uint32_t i = 0; i < engine->network.journal.count && !engine->all_unsettled; i++)
        engine->all_unsettled = engine->network.journal.at[i].kind != VP_EDIT_RULE ||
                                vp_edit_is_wide(&engine->network, &engine->network.journal.at[i]);
    size_t words = vp_change_size(change) / sizeof(uint64_t);
    if (engine->unsettled.count + words > MAX_UNSETTLED_WORDS) {
        engine->unsettled.count = engine->unsettled_count = 0;
        engine->all_unsettled = true;
    }
    if (!VP_RESERVE(engine->unsettled, words)) {
        engine->all_unsettled = true;
        return;
    }
    memcpy(engine->unsettled.at + engine->unsettled.count, change, vp_change_size(change));
    engine->unsettled.count += (uint32_t)words;
    engine->unsettled_count++;
}

vp_set vp_engine_unsettled_region(struct vp_engine *engine)
{
    const struct vp_network *network = &engine->network;
    struct vp_sets *sets = engine->sets;
    if (engine->all_unsettled || engine->unsettled_count > 64 + network->rule_count / 4)
        return VP_FULL;
    vp_set region = VP_EMPTY, standing = VP_EMPTY;
    for (uint32_t i = 0; i < engine->watches.count; i++)
        if (engine->watches.at[i].settles)
            standing = vp_set_or(sets, standing, engine->watches.at[i].standing);
    for (uint32_t at = 0; at < engine->unsettled.count && region != VP_FULL;) {
        const struct vp_change *change = (const struct vp_change *)(engine->unsettled.at + at);
        at += (uint32_t)(vp_change_size(change) / sizeof(uint64_t));
        if (change->command > VP_DELETE_STRICT)
            continue;
        struct vp_term terms[VP_WORDS];
        memcpy(terms, vp_change_terms(change), change->term_count * sizeof *terms);
        region = vp_set_or(sets, region, vp_region_of_match(network, sets, terms, change->term_count));
        /* The rewrite that led a standing violation to this rule may be gone by now. */
        size_t stable = vp_stable_terms(network, terms, change->term_count);
        region = vp_set_or(sets, region, vp_set_and(sets, standing, vp_set_of_terms(sets, terms, stable, VP_FULL)));
    }
    return region;
}
