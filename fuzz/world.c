/* Transactions and surveys, with their properties. See world.h. */
#include "world.h"

#include "allocation.h"
#include "engine/export.h"
#include "fuzz.h"
#include "model.h"

enum { PIECES_TO_WALK = 12 };

static bool build_ring(struct vp_network *network, unsigned switches)
{
    bool room = true;
    for (uint32_t id = 0; room && id < switches; id++)
        room = vp_network_add_switch(network);
    for (uint32_t id = 0; room && id < switches; id++) {
        uint32_t next = (id + 1) % switches;
        struct vp_change port = {id, VP_SET_PORT, .cookie = VP_PORT_PRESENT, .cookie_mask = VP_PORT_PRESENT};
        for (port.port = 1; room && port.port <= PORTS; port.port++)
            room = !vp_network_apply(network, &port);
        struct vp_change there = {id, VP_LINK_ADD, .port = 1, .group = next, .cookie = 2};
        struct vp_change back = {next, VP_LINK_ADD, .port = 2, .group = id, .cookie = 1};
        room = room && !vp_network_apply(network, &there) && !vp_network_apply(network, &back);
    }
    vp_network_end(network, room);
    return room;
}

bool world_init(struct world *world, struct plan plan)
{
    *world = (struct world){.fate = plan.fate};
    world->suspicion = plan.fate == VP_WANT_LOOPS ? VP_MAY_CYCLE : plan.fate == VP_WANT_EXITS ? 0 : VP_MAY_LOSE;
    vp_engine_init(&world->engine, &world->sets, plan.vlan_limit);
    if (!vp_sets_init(&world->sets) || !build_ring(&world->engine.network, plan.switches))
        return false;
    world->valid = vp_set_hold(&world->sets, valid_headers(&world->sets));
    uint32_t exits[MAX_SWITCHES];
    for (uint32_t id = 0; id < plan.switches; id++)
        exits[id] = vp_exit_id(id, VP_PORT_ANY);
    struct vp_watch watch = {.suspicion = world->suspicion ? world->suspicion : VP_MAY_EXIT, .settles = plan.settles};
    return vp_watches_add(&world->engine.watches, watch, &(struct vp_cube){{0}, {0}}, exits,
                          world->suspicion ? 0 : plan.switches);
}

void world_free(struct world *world)
{
    vp_engine_free(&world->engine);
    vp_sets_free(&world->sets);
}

static bool walk_all(struct world *world, vp_set region, struct fates *fates)
{
    begin_checks();
    bool whole = !world->wild && find_fates(&world->engine, region, world->fate, NULL, 0, fates);
    end_checks();
    return whole;
}

static bool within(struct world *world, vp_set inner, vp_set outer)
{
    begin_checks();
    vp_set rest = vp_set_minus(&world->sets, inner, outer);
    end_checks();
    return rest == VP_EMPTY;
}

/* In an open transaction. A change that the screen clears adds nothing, and repairs nothing that stands. One that it
 * doesn't clear changes nothing outside its region. That holds after a failed allocation too. */
static void judge(struct world *world, bool woken, vp_set region, bool standing)
{
    struct fates before, after;
    vp_network_flip(&world->engine.network);
    bool whole = walk_all(world, world->valid, &before);
    vp_network_flip(&world->engine.network);
    if (!whole || !walk_all(world, world->valid, &after))
        return;
    begin_checks();
    vp_set added = gained(&world->sets, &before, &after), repaired = gained(&world->sets, &after, &before);
    end_checks();
    CHECK(woken || added == VP_EMPTY);
    CHECK(woken || !standing || repaired == VP_EMPTY);
    CHECK(within(world, added, region));
    CHECK(within(world, repaired, region));
}

static bool publish_standing(struct world *world)
{
    struct fates now;
    if (!walk_all(world, world->valid, &now))
        return false;
    vp_watches_set_standing(&world->engine.watches, &world->sets, 0, now.anywhere);
    return true;
}

static void export_edits(struct vp_network *network, const struct vp_change *change)
{
    vp_records records = {0};
    if (vp_export_edits(network, &records) && vp_export_overlapping(network, change, &records) &&
        vp_export_rules(network, change->switch_id, &records))
        vp_export_groups(network, change->switch_id, &records);
    free(records.at);
}

/* Returns the fingerprint that the model must have once the transaction has ended. */
static uint64_t examine(struct world *world, const struct vp_change *first, const struct vp_change *end,
                        unsigned manner, uint64_t before)
{
    struct vp_engine *engine = &world->engine;
    uint64_t after = fingerprint(&engine->network);
    vp_watches_wake(&engine->watches, &engine->screen, engine->sets);
    vp_set region = vp_region_of_journal(&engine->screen, engine->sets);
    if (vp_sets_recover(engine->sets))
        region = VP_FULL;
    export_edits(&engine->network, first);
    if (worth_checking()) {
        vp_network_flip(&engine->network);
        CHECK(fingerprint(&engine->network) == before);
        vp_network_flip(&engine->network);
        if (manner & JUDGED)
            judge(world, engine->watches.all.at[0].woken, region, manner & STANDING);
    }
    for (const struct vp_change *change = first; manner & COMMIT && change < end; change = vp_change_next(change))
        vp_engine_unsettle(engine, change);
    CHECK(!(manner & COMMIT) || engine->unsettled_count || engine->all_unsettled);
    return manner & COMMIT ? after : before;
}

/* For `python -m fuzz show`. */
static void show(const struct vp_change *first, const struct vp_change *end, unsigned manner)
{
    printf("%u ", manner);
    for (const uint8_t *byte = (const uint8_t *)first; byte < (const uint8_t *)end; byte++)
        printf("%02x", *byte);
    puts("");
    fflush(stdout);
}

enum vp_status transact(struct world *world, const struct vp_change *first, const struct vp_change *end,
                        unsigned manner)
{
    struct vp_network *network = &world->engine.network;
    if (getenv("FUZZ_SHOW"))
        show(first, end, manner);
    if (manner & STANDING && !publish_standing(world))
        manner &= ~(unsigned)STANDING;
    uint64_t expected = fingerprint(network);
    unsigned long failures = failed_allocations();
    enum vp_status status = VP_OK;
    if (!(manner & QUIETLY) || !vp_engine_try_all(&world->engine, first, end)) {
        CHECK(!(manner & QUIETLY) || fingerprint(network) == expected);
        for (const struct vp_change *change = first; !status && change < end; change = vp_change_next(change))
            status = vp_network_apply(network, change);
        CHECK(status != VP_NO_MEMORY || failed_allocations() > failures);
        if (!status)
            expected = examine(world, first, end, manner, expected);
        vp_network_end(network, !status && manner & COMMIT);
        CHECK(!worth_checking() || fingerprint(network) == expected);
    }
    if (worth_checking())
        audit(network);
    CHECK(!world->sets.failed && !world->sets.pins);
    return status;
}

static vp_set one_of(struct world *world, vp_set packets)
{
    struct vp_cube cube;
    vp_set_pick(&world->sets, packets, &cube);
    for (unsigned word = 0; word < VP_TUNNEL_WORD; word++)
        cube.mask[word] |= world->engine.network.trie.matched[word];
    return vp_set_of_cube(&world->sets, &cube);
}

/* Adds the packets of a piece that have the fate. */
static bool walk_piece(struct world *world, const struct vp_pieces *pieces, struct vp_piece piece, vp_set *found)
{
    struct fates fates;
    vp_set packets = piece.alike ? one_of(world, piece.packets) : piece.packets;
    const struct vp_start *starts = piece.port_count ? pieces->ports.at + piece.first_port : NULL;
    if (vp_sets_recover(&world->sets) ||
        !find_fates(&world->engine, packets, world->fate, starts, piece.port_count, &fates))
        return false;
    if (fates.anywhere != VP_EMPTY)
        *found = vp_set_or(&world->sets, *found, piece.alike ? piece.packets : fates.anywhere);
    return !vp_sets_recover(&world->sets);
}

static void cut_into_classes(struct world *world, vp_set piece)
{
    vp_set_list classes = {0};
    struct fates fates;
    bool plain = vp_plain_classes(&world->engine.screen, &world->sets, piece, &classes);
    if (!vp_sets_recover(&world->sets) && plain) {
        begin_checks();
        for (uint32_t i = 0; i < classes.count; i++) {
            CHECK(within(world, classes.at[i], piece));
            piece = vp_set_minus(&world->sets, piece, classes.at[i]);
        }
        end_checks();
        CHECK(piece == VP_EMPTY);
    } else {
        find_fates(&world->engine, piece, VP_WANT_ALL, NULL, 0, &fates);
    }
    free(classes.at);
}

static void check_pieces(struct world *world, vp_set region, const struct vp_pieces *pieces, unsigned suspicion)
{
    vp_set covered = VP_EMPTY, found = VP_EMPTY;
    bool walked = pieces->all.count <= PIECES_TO_WALK;
    for (uint32_t i = 0; i < pieces->all.count; i++) {
        begin_checks();
        covered = vp_set_or(&world->sets, covered, pieces->all.at[i].packets);
        end_checks();
        walked = walked && walk_piece(world, pieces, pieces->all.at[i], &found);
    }
    CHECK(suspicion ? within(world, covered, region) : covered == region);
    if (!suspicion && pieces->all.count)
        cut_into_classes(world, pieces->all.at[0].packets);
    struct fates all;
    if (!worth_checking() || !walk_all(world, region, &all))
        return;
    CHECK(within(world, all.anywhere, covered));
    /* A walk from the ports of cycles leaves out packets that only lead into one. */
    if (walked && suspicion == VP_MAY_CYCLE)
        CHECK(within(world, found, all.anywhere) &&
              (region != world->valid || (found == VP_EMPTY) == (all.anywhere == VP_EMPTY)));
    else if (walked)
        CHECK(found == all.anywhere);
}

void survey(struct world *world, vp_set region, bool for_fate)
{
    struct vp_pieces pieces = {0};
    unsigned suspicion = for_fate ? world->suspicion : 0;
    region = vp_set_and(&world->sets, region, world->valid);
    bool whole =
        !world->sets.failed && vp_region_pieces(&world->engine.screen, &world->sets, region, suspicion, &pieces);
    if (!vp_sets_recover(&world->sets) && whole)
        check_pieces(world, region, &pieces, suspicion);
    free(pieces.all.at);
    free(pieces.ports.at);
}
