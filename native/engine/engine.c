/* The quiet path, and the log of what awaits settling. See engine.h. */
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
    vp_watches_free(&engine->watches, engine->sets);
    free(engine->unsettled.at);
    vp_screen_free(&engine->screen);
    vp_network_free(&engine->network);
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
        vp_watches_wake(&engine->watches, &engine->screen, engine->sets);
    for (uint32_t i = 0; quiet && i < engine->watches.woken.count; i++)
        quiet = unsettles = engine->watches.all.at[engine->watches.woken.at[i]].settles;
    for (const struct vp_change *change = first; quiet && unsettles && change < end; change = vp_change_next(change))
        vp_engine_unsettle(engine, change);
    vp_network_end(&engine->network, quiet);
    return quiet;
}

void vp_engine_unsettle(struct vp_engine *engine, const struct vp_change *change)
{
    const struct vp_network *network = &engine->network;
    uint32_t edits = engine->logged_version == network->version ? 0 : network->journal.count;
    engine->logged_version = network->version;
    for (uint32_t i = 0; i < edits && !engine->all_unsettled; i++)
        engine->all_unsettled =
            network->journal.at[i].kind != VP_EDIT_RULE || vp_edit_is_wide(network, &network->journal.at[i]);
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
    for (uint32_t i = 0; i < engine->watches.all.count; i++)
        if (engine->watches.all.at[i].settles)
            standing = vp_set_or(sets, standing, engine->watches.all.at[i].standing);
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
