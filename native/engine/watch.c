/* Decides which watches a transaction wakes. See watch.h. */
#include "engine/watch.h"

#include <stdlib.h>
#include <string.h>

#include "engine/region.h"

/* The leaf for a match, with room for `more` entries. NULL if memory ran out. */
static struct vp_leaf *leaf_with_room(struct vp_trie *matches, const struct vp_cube *match, size_t more)
{
    struct vp_term terms[VP_WORDS];
    uint32_t id = vp_trie_place(matches, terms, vp_cube_to_terms(match, terms));
    if (!id)
        return NULL;
    struct vp_leaf *leaf = vp_leaf(matches, id);
    size_t wanted = leaf->count + more;
    if (wanted <= leaf->capacity || vp_grow(&leaf->rules, &leaf->capacity, wanted, sizeof *leaf->rules))
        return leaf;
    vp_trie_prune(matches, id);
    return NULL;
}

static void index_watch(struct vp_leaf *leaf, uint32_t id, uint32_t exit)
{
    uint32_t at = vp_leaf_seek(leaf, exit + 1);
    memmove(leaf->rules + at + 1, leaf->rules + at, (leaf->count++ - at) * sizeof *leaf->rules);
    leaf->rules[at] = (struct vp_rule){.table = exit, .actions = id};
}

bool vp_watches_add(struct vp_watches *watches, struct vp_watch watch, const struct vp_cube *match,
                    const uint32_t *exits, size_t exit_count)
{
    uint32_t id = watches->all.count;
    if (!VP_RESERVE(watches->woken, id + 1) || !VP_RESERVE(watches->standing, id + 1) ||
        !VP_RESERVE(watches->rechecks, id + 1) || !VP_RESERVE(watches->all, 1))
        return false;
    struct vp_leaf *leaf = leaf_with_room(&watches->matches, match, exit_count);
    if (!leaf)
        return false;
    watches->all.at[watches->all.count++] = watch;
    watches->suspicions |= watch.suspicion & ~(unsigned)VP_MAY_EXIT;
    watches->on_rules |= watch.on_rules;
    for (size_t i = 0; i < exit_count; i++)
        index_watch(leaf, id, exits[i]);
    if (!exit_count)
        index_watch(leaf, id, 0);
    return true;
}

void vp_watches_set_standing(struct vp_watches *watches, struct vp_sets *sets, uint32_t id, vp_set standing)
{
    struct vp_watch *watch = &watches->all.at[id];
    if (watch->standing != VP_EMPTY) {
        uint32_t *at = watches->standing.at;
        while (*at != id)
            at++;
        *at = watches->standing.at[--watches->standing.count];
        vp_set_release(sets, watch->standing);
    }
    watch->standing = standing;
    if (standing != VP_EMPTY) {
        vp_set_hold(sets, standing);
        watches->standing.at[watches->standing.count++] = id;
    }
}

void vp_watches_free(struct vp_watches *watches, struct vp_sets *sets)
{
    while (watches->standing.count)
        vp_watches_set_standing(watches, sets, watches->standing.at[0], VP_EMPTY);
    free(watches->all.at);
    free(watches->leaves.at);
    free(watches->woken.at);
    free(watches->standing.at);
    free(watches->rechecks.at);
    vp_trie_free(&watches->matches);
}

/* One pass over a transaction's edits. A second, with the change undone, is for the `recheck` watches alone: where
 * the packets raised no suspicion before the change, it repairs nothing. */
struct pass {
    struct vp_watches *watches;
    struct vp_screen *screen;
    struct vp_sets *sets;
    const struct vp_edit *edit;
    unsigned screened, found;
    enum { UNASKED, UNAFFECTED, AFFECTED } effect; /* what vp_screen_affects said of the edit */
};

static void wake(struct vp_watches *watches, uint32_t id)
{
    if (!watches->all.at[id].woken)
        watches->woken.at[watches->woken.count++] = id;
    watches->all.at[id].woken = true;
}

static void wake_all(struct vp_watches *watches)
{
    for (uint32_t id = 0; id < watches->all.count; id++)
        wake(watches, id);
}

static inline bool affects(struct pass *pass)
{
    if (pass->effect == UNASKED)
        pass->effect =
            UNAFFECTED + vp_screen_affects(pass->screen, pass->edit, pass->screen->network->journal.count == 1);
    return pass->effect == AFFECTED;
}

static inline unsigned suspected(struct pass *pass, unsigned suspicion)
{
    if (!(suspicion & ~pass->screened))
        return pass->found & suspicion;
    pass->screened |= suspicion | pass->watches->suspicions;
    bool clear = !(pass->screened & VP_MAY_EXIT) && vp_screen_ends_well(pass->screen->network, pass->edit);
    pass->found = clear || !affects(pass) ? 0 : vp_screen_edit(pass->screen, pass->edit, pass->screened);
    return pass->found & suspicion;
}

static inline bool asleep(const struct pass *pass, const struct vp_watch *watch)
{
    return !watch->woken && !watch->on_rules && (watch->recheck || !pass->screen->network->undone);
}

static void wake_for_exit(struct pass *pass, const struct vp_leaf *leaf, uint32_t exit)
{
    for (uint32_t at = vp_leaf_seek(leaf, exit); at < leaf->count && leaf->rules[at].table == exit; at++)
        if (asleep(pass, &pass->watches->all.at[leaf->rules[at].actions]))
            wake(pass->watches, leaf->rules[at].actions);
}

static void wake_in_leaf(struct pass *pass, const struct vp_leaf *leaf)
{
    uint32_t at = 0;
    for (; at < leaf->count && !leaf->rules[at].table; at++) {
        const struct vp_watch *watch = &pass->watches->all.at[leaf->rules[at].actions];
        if (asleep(pass, watch) && (watch->suspicion ? suspected(pass, watch->suspicion) : affects(pass)))
            wake(pass->watches, leaf->rules[at].actions);
    }
    if (at == leaf->count || !affects(pass))
        return;
    if (suspected(pass, VP_MAY_EXIT)) {
        for (; at < leaf->count; at++)
            if (asleep(pass, &pass->watches->all.at[leaf->rules[at].actions]))
                wake(pass->watches, leaf->rules[at].actions);
        return;
    }
    for (uint32_t i = 0; i < pass->screen->exits.count; i++) {
        wake_for_exit(pass, leaf, pass->screen->exits.at[i]);
        wake_for_exit(pass, leaf, vp_exit_id(vp_exit_switch(pass->screen->exits.at[i]), VP_PORT_ANY));
    }
}

static size_t stable_terms_of(const struct pass *pass, struct vp_term terms[VP_WORDS])
{
    const struct vp_network *network = pass->screen->network;
    size_t count = vp_trie_terms(&network->trie, vp_leaf(&network->trie, pass->edit->place)->key, terms);
    return vp_stable_terms(network, terms, count);
}

/* Gathers the leaves of the watches whose match the edit's overlaps. */
static bool gather(const struct pass *pass)
{
    struct vp_watches *watches = pass->watches;
    if (!watches->matches.width) { /* no watch has a match, so all are in the first leaf */
        watches->leaves.count = 0;
        return VP_APPEND(watches->leaves, 1);
    }
    struct vp_term terms[VP_WORDS];
    struct vp_slot key[VP_WORDS];
    vp_trie_key(&watches->matches, terms, stable_terms_of(pass, terms), key);
    watches->leaves.count = 0;
    return vp_trie_gather(&watches->matches, key, UINT32_MAX, &watches->leaves);
}

static void note_rechecks(const struct pass *pass)
{
    struct vp_watches *watches = pass->watches;
    struct vp_term terms[VP_WORDS];
    size_t count = stable_terms_of(pass, terms);
    for (uint32_t i = 0; i < watches->standing.count; i++) {
        struct vp_watch *watch = &watches->all.at[watches->standing.at[i]];
        if (watch->suspicion && !watch->woken && !watch->recheck &&
            (watch->recheck = vp_set_meets(pass->sets, watch->standing, terms, count)))
            watches->rechecks.at[watches->rechecks.count++] = watches->standing.at[i];
    }
}

static void screen_rule(struct pass *pass, bool repeat)
{
    struct vp_watches *watches = pass->watches;
    const struct vp_network *network = pass->screen->network;
    if (!gather(pass)) {
        wake_all(watches);
        return;
    }
    for (uint32_t i = 0; watches->on_rules && i < watches->leaves.count; i++) {
        const struct vp_leaf *leaf = vp_leaf(&watches->matches, watches->leaves.at[i]);
        for (uint32_t at = 0; at < leaf->count && !leaf->rules[at].table; at++)
            if (watches->all.at[leaf->rules[at].actions].on_rules)
                wake(watches, leaf->rules[at].actions);
    }
    if (repeat || pass->edit->harmless || !watches->leaves.count)
        return;
    pass->screened = 0;
    pass->effect = UNASKED;
    for (uint32_t i = 0; i < watches->leaves.count; i++)
        wake_in_leaf(pass, vp_leaf(&watches->matches, watches->leaves.at[i]));
    if (watches->standing.count && !network->undone && pass->effect != UNAFFECTED)
        note_rechecks(pass);
}

/* A port that goes down takes paths away. It adds none, unless a group or a switch's own logic goes round it. */
static bool only_cuts(const struct vp_network *network, const struct vp_edit *edit)
{
    const struct vp_switch *device = &network->switches.at[edit->switch_id];
    return edit->kind == VP_EDIT_PORT && !vp_port_live(&device->ports.at[edit->place]) && !device->group_users &&
           !device->intricate;
}

static void screen_journal(struct pass *pass)
{
    const struct vp_network *network = pass->screen->network;
    for (uint32_t i = 0; i < network->journal.count; i++) {
        const struct vp_edit *edit = pass->edit = &network->journal.at[i];
        if (edit->kind == VP_EDIT_PORT && network->undone)
            continue; /* the first pass has woken all that it concerns */
        if (only_cuts(network, edit)) {
            for (uint32_t id = 0; id < pass->watches->all.count; id++)
                if (pass->watches->all.at[id].suspicion != VP_MAY_CYCLE ||
                    pass->watches->all.at[id].standing != VP_EMPTY)
                    wake(pass->watches, id);
            continue;
        }
        if (!edit->harmless && (vp_edit_is_wide(network, edit) ||
                                (edit->kind == VP_EDIT_GROUP && network->switches.at[edit->switch_id].group_users))) {
            wake_all(pass->watches);
            return;
        }
        /* A replaced rule is two edits with one effect. */
        if (edit->kind == VP_EDIT_RULE)
            screen_rule(pass, i && edit[-1].kind == VP_EDIT_RULE && !edit[-1].harmless &&
                                  edit[-1].place == edit->place && edit[-1].rule.table == edit->rule.table &&
                                  edit[-1].rule.priority == edit->rule.priority);
    }
}

void vp_watches_wake(struct vp_watches *watches, struct vp_screen *screen, struct vp_sets *sets)
{
    while (watches->woken.count)
        watches->all.at[watches->woken.at[--watches->woken.count]].woken = false;
    if (!watches->all.count)
        return;
    struct pass pass = {watches, screen, sets, NULL, 0, 0, UNASKED};
    screen_journal(&pass);
    if (!watches->rechecks.count)
        return;
    vp_network_flip(screen->network);
    screen_journal(&pass);
    vp_network_flip(screen->network);
    while (watches->rechecks.count)
        watches->all.at[watches->rechecks.at[--watches->rechecks.count]].recheck = false;
}
