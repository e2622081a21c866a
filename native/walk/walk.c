/* A walk's life cycle, its starts, and the search that builds its graph. */
#include <stdlib.h>

#include "walk/lookup.h"
#include "walk/runs.h"

_Noreturn void vp_walk_fail(struct vp_walk *walk)
{
    longjmp(walk->escape, 1);
}

uint32_t vp_walk_intern(struct vp_walk *walk, struct vp_intern *table, const void *bytes, size_t size)
{
    uint32_t id = table->strings.count < VP_MAX_STATES ? vp_intern(table, bytes, size) : 0;
    if (!id)
        vp_walk_fail(walk);
    return id;
}

void vp_walk_init(struct vp_walk *walk, const struct vp_network *network, struct vp_sets *sets, vp_set region)
{
    *walk = (struct vp_walk){
        .network = network,
        .sets = sets,
        .region = region,
        .states.note_size = sizeof(struct vp_state_note),
        .places.note_size = sizeof(struct vp_node),
        .branch_keys.note_size = sizeof(uint64_t),
        .gathers.note_size = VP_GATHER_NOTE,
        .tables.note_size = VP_TABLE_NOTE,
        .lookups.note_size = VP_LOOKUP_NOTE,
    };
    sets->pins++;
    if (region != VP_EMPTY)
        vp_set_bound(sets, region, &walk->bound);
    for (unsigned word = VP_TUNNEL_WORD; word < VP_PIPELINE_WORD; word++)
        walk->tunnels_matter |= network->trie.matched[word] != 0;
    for (uint32_t i = 0; i < network->switches.count; i++)
        walk->tunnels_matter |= network->switches.at[i].intricate != 0;
}

void vp_walk_free(struct vp_walk *walk)
{
    struct vp_intern *tables[] = {&walk->words,     &walk->headers, &walk->lists,   &walk->frames, &walk->stacks,
                                  &walk->histories, &walk->copies,  &walk->states,  &walk->places, &walk->branch_keys,
                                  &walk->gathers,   &walk->tables,  &walk->lookups, &walk->allowed};
    void *vectors[] = {walk->leaves.at,     walk->starts.at,     walk->waiting.at, walk->heap.at,
                       walk->queue.at,      walk->learnt.at,     walk->rules.at,   walk->conjunctions.at,
                       walk->choices.at,    walk->scratch.at,    walk->classes.at, walk->branches.at,
                       walk->next_nodes.at, walk->transitions.at};
    for (size_t i = 0; i < sizeof tables / sizeof *tables; i++)
        vp_intern_free(tables[i]);
    for (size_t i = 0; i < sizeof vectors / sizeof *vectors; i++)
        free(vectors[i]);
    walk->sets->pins--;
}

static void reach(struct vp_walk *walk, uint32_t id, vp_set packets)
{
    struct vp_node *node = vp_node(walk, id);
    vp_set fresh = vp_set_minus(walk->sets, packets, node->reach);
    if (fresh == VP_EMPTY)
        return;
    if (node->waiting == VP_EMPTY)
        VP_WALK_APPEND(walk, walk->waiting, id);
    node->reach = vp_set_or(walk->sets, node->reach, fresh);
    node->waiting = vp_set_or(walk->sets, node->waiting, fresh);
}

/* The header of any packet as it starts, but for the pipeline's words. */
static struct vp_header any_packet(struct vp_walk *walk)
{
    if (!walk->any_packet) {
        struct vp_header header = {{0}, 0};
        unsigned beyond_limit = vp_tag_at(walk->network->vlan_limit);
        /* A packet enters with no more tags than a switch can match. */
        vp_write_constant(walk, &header, beyond_limit, VP_AT_TUN_ID - beyond_limit, 0);
        /* Links clear these words. Starting with them clear, where that changes nothing, makes more nodes equal. */
        for (unsigned word = VP_TUNNEL_WORD; !walk->tunnels_matter && word < VP_PIPELINE_WORD; word++)
            vp_write_constant(walk, &header, word * 64, 64, 0);
        walk->any_packet = vp_header_id(walk, &header);
    }
    return *vp_header(walk, walk->any_packet);
}

void vp_walk_start_at(struct vp_walk *walk, uint32_t switch_id, uint32_t port, bool crossed,
                      const struct vp_cube *packet)
{
    struct vp_header header = packet ? (struct vp_header){{0}, 0} : any_packet(walk);
    if (packet) {
        walk->concrete = true;
        for (unsigned word = 0; word < VP_PIPELINE_WORD; word++)
            vp_write_constant(walk, &header, word * 64, 64, packet->value[word]);
        vp_serialise(walk, &header);
        vp_parse(walk, &header);
    }
    vp_reset_pipeline(walk, &header, port);
    for (unsigned word = VP_AT_METADATA / 64; packet && word < VP_AT_CONJ_ID / 64; word++)
        vp_write_constant(walk, &header, word * 64, 64, packet->value[word]);
    struct vp_place place = {switch_id, port, vp_header_id(walk, &header), crossed};
    uint32_t id = vp_walk_intern(walk, &walk->places, &place, sizeof place);
    if (vp_node(walk, id)->reach == VP_EMPTY || packet)
        VP_WALK_APPEND(walk, walk->starts, id);
    reach(walk, id, walk->region);
}

static void start_at_ports(struct vp_walk *walk, uint32_t switch_id, bool for_loops)
{
    const struct vp_switch *device = &walk->network->switches.at[switch_id];
    for (uint32_t i = 0; device->knowledge != VP_UNSEEN && i < device->ports.count; i++) {
        const struct vp_port *port = &device->ports.at[i];
        bool crossed = for_loops && port->sources.count;
        bool edge = !port->targets.count && (!for_loops || device->intricate || device->group_users);
        if (vp_port_receives(port) && (crossed || edge))
            vp_walk_start_at(walk, switch_id, port->number, crossed, NULL);
    }
}

void vp_walk_start_at_switch(struct vp_walk *walk, uint32_t switch_id)
{
    if (walk->network->switches.at[switch_id].knowledge == VP_UNSEEN)
        vp_walk_start_at(walk, switch_id, VP_PORT_ANY, false, NULL);
    start_at_ports(walk, switch_id, false);
}

void vp_walk_start_at_edges(struct vp_walk *walk)
{
    for (uint32_t id = 0; id < walk->network->switches.count; id++)
        start_at_ports(walk, id, false);
}

void vp_walk_start_for_loops(struct vp_walk *walk)
{
    for (uint32_t id = 0; id < walk->network->switches.count; id++)
        start_at_ports(walk, id, true);
}

void vp_walk_start_on_cycle(struct vp_walk *walk, uint32_t switch_id, uint32_t port)
{
    vp_walk_intern(walk, &walk->allowed, (uint32_t[]){switch_id, port}, 2 * sizeof(uint32_t));
    vp_walk_start_at(walk, switch_id, port, true, NULL);
}

uint32_t vp_walk_arrival(struct vp_walk *walk, uint32_t id)
{
    const struct vp_copy *copy = vp_copy(walk, id);
    if (copy->end != VP_END_LINK || vp_next_node(walk, id))
        return vp_next_node(walk, id);
    if (walk->allowed.strings.count &&
        !vp_intern_find(&walk->allowed, (uint32_t[]){copy->target_switch, copy->target_port}, 2 * sizeof(uint32_t)))
        return 0;
    while (walk->next_nodes.count < id)
        VP_WALK_APPEND(walk, walk->next_nodes, 0);
    struct vp_place place = {copy->target_switch, copy->target_port, copy->header, true};
    return walk->next_nodes.at[id - 1] = vp_walk_intern(walk, &walk->places, &place, sizeof place);
}

void vp_walk_link_branches(struct vp_walk *walk, uint32_t first)
{
    for (uint32_t index = first; index; index = walk->branches.at[index - 1].next)
        for (uint32_t copy = walk->branches.at[index - 1].copies; copy; copy = vp_copy(walk, copy)->previous)
            vp_walk_arrival(walk, copy);
}

void vp_walk_expand(struct vp_walk *walk, uint32_t id)
{
    struct vp_node *node = vp_node(walk, id);
    if (node->branches)
        return;
    vp_run_pipeline(walk, id, walk->region, &node->branches);
    vp_walk_link_branches(walk, node->branches);
}

void vp_walk_explore(struct vp_walk *walk)
{
    for (uint32_t at = 0; at < walk->waiting.count; at++) {
        struct vp_node *node = vp_node(walk, walk->waiting.at[at]);
        vp_set packets = node->waiting;
        node->waiting = VP_EMPTY;
        vp_run_pipeline(walk, walk->waiting.at[at], packets, &node->branches);
        for (uint32_t index = node->branches; index; index = walk->branches.at[index - 1].next) {
            struct vp_branch branch = walk->branches.at[index - 1];
            for (uint32_t copy = branch.copies; copy; copy = vp_copy(walk, copy)->previous)
                if (vp_walk_arrival(walk, copy))
                    reach(walk, vp_next_node(walk, copy), branch.packets);
        }
    }
    walk->waiting.count = 0;
    if (walk->sets->failed)
        vp_walk_fail(walk);
}
