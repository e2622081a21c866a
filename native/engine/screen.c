/* The screen's walk through tables, groups and links. See screen.h. */
#include "engine/screen.h"

#include <stdlib.h>

#include "engine/screen_packet.h"

/* The recursion ends at MAX_DEPTH, whatever the network. */
enum { MAX_DEPTH = 128, MAX_GROUP_DEPTH = 8, FEW_LEAVES = 16, BASE_BUDGET = 1 << 16, BUDGET_PER_LEAF = 256 };

/* Whether every packet has a copy that ends well: SAFE, UNSAFE, or a port number, for "safe unless the packet
 * came in on that port", where the output is skipped. */
typedef uint64_t safety;
#define SAFE (UINT64_C(1) << 32)
#define UNSAFE (UINT64_C(2) << 32)

/* Of two copies of one packet. */
static safety either(safety a, safety b)
{
    return a == UNSAFE || a == b ? b : b == UNSAFE ? a : SAFE;
}

/* Of two things that may happen to a packet. */
static safety both(safety a, safety b)
{
    return a == SAFE || a == b ? b : b == SAFE ? a : UNSAFE;
}

static safety give_up(struct vp_screen *screen)
{
    screen->found = VP_MAY_CYCLE | VP_MAY_LOSE | VP_MAY_EXIT | VP_UNLISTED;
    return UNSAFE;
}

/* Whether to go on into a switch's rules. An uncertain switch may do anything with any packet. For cycles, that is one
 * standing doubt at each of its ports, which no rule adds to; so its rules are followed, as the exact walk does. */
static bool may_enter(struct vp_screen *screen, const struct vp_switch *device)
{
    if (device->knowledge == VP_KNOWN)
        return !device->learners.count;
    if (device->knowledge == VP_UNSEEN || device->learners.count || (screen->from_edges && !screen->trusting))
        return false;
    screen->found |= screen->from_edges ? 0 : VP_MAY_LOSE | VP_MAY_EXIT | VP_UNLISTED;
    return true;
}

static struct vp_switch *switch_at(const struct vp_screen *screen, uint32_t id)
{
    return &screen->network->switches.at[id];
}

static bool gather_leaves(struct vp_screen *screen, const struct vp_slot *key, bool wide)
{
    const struct vp_trie *trie = &screen->network->trie;
    return wide ? vp_trie_gather(trie, key, UINT32_MAX, &screen->leaves)
                : vp_trie_gather_from(trie, false, key, UINT32_MAX, &screen->leaves);
}

bool vp_screen_gather(struct vp_screen *screen, struct vp_screen_packet *packet)
{
    struct vp_slot key[VP_WORDS];
    vp_packet_words(&screen->network->trie, packet->key, key);
    packet->first_leaf = screen->leaves.count;
    packet->stale = packet->pruned = false;
    bool gathered = gather_leaves(screen, key, packet->wide);
    packet->leaves = screen->leaves.count - packet->first_leaf;
    return gathered;
}

/* Appends the rules of a table that some packet of `key` may match. Returns whether none can miss.
 * Packets that a rule above `ceiling` takes are of no interest. */
static inline bool find_candidates(struct vp_screen *screen, const struct vp_screen_packet *packet,
                                   const struct vp_slot *key, uint32_t table, int ceiling)
{
    const struct vp_trie *trie = &screen->network->trie;
    if ((screen->budget -= packet->leaves + 4) < 0 || !VP_RESERVE(screen->candidates, packet->leaves + 1))
        return !give_up(screen);
    struct vp_candidate *first = screen->candidates.at + screen->candidates.count;
    uint32_t count = 0, kept = 0;
    int floor = -1;
    for (uint32_t i = 0; i < packet->leaves; i++) {
        const struct vp_leaf *leaf = vp_leaf(trie, screen->leaves.at[packet->first_leaf + i]);
        const struct vp_rule *rule = vp_keys_overlap(leaf->key, key, trie->width) ? vp_leaf_best(leaf, table) : NULL;
        if (!rule || rule->priority < floor || rule->priority > ceiling)
            continue;
        first[count++] = (struct vp_candidate){leaf->key, rule};
        if (vp_key_covers(leaf->key, key, trie->width))
            floor = rule->priority;
    }
    for (uint32_t i = 0; i < count; i++)
        if (first[i].rule->priority >= floor)
            first[kept++] = first[i];
    screen->candidates.count += kept;
    return floor >= 0;
}

/* Whether a neighbour may send any of these packets to `port`. */
static bool may_arrive(struct vp_screen *screen, const struct vp_screen_packet *packet, const struct vp_port *port)
{
    const struct vp_network *network = screen->network;
    if (port->sources.count && vp_rules_see_rewrites(network))
        return true;
    struct vp_slot key[VP_WORDS];
    vp_packet_words(&network->trie, packet->key, key);
    bool arrives = false;
    for (uint32_t i = 0; i < port->sources.count && !arrives; i++) {
        struct vp_peer source = port->sources.at[i];
        const struct vp_switch *device = switch_at(screen, source.switch_id);
        uint32_t first = screen->candidates.count;
        find_candidates(screen, packet, key, vp_table_id(source.switch_id, 0), UINT16_MAX);
        arrives = device->intricate || device->miss[0] == VP_MISS_CONTINUE || (device->wide_senders && !packet->wide);
        for (uint32_t at = first; at < screen->candidates.count; at++) {
            const struct vp_summary *summary = vp_summary_of(network, screen->candidates.at[at].rule->actions);
            arrives |= summary->only_output ? summary->only_output - 1 == vp_peer_port(network, source)->number
                                            : (summary->traits & (VP_SENDS | VP_GOES_ON)) != 0;
        }
        screen->candidates.count = first;
    }
    return arrives;
}

static safety look_up(struct vp_screen *screen, struct vp_screen_packet *packet, unsigned table, int ceiling);

/* Notes that the visit under way leads to an earlier one, and so to whichever unfinished one that leads to. */
static void lead_back(struct vp_screen *screen, uint32_t at)
{
    const struct vp_visit *visits = screen->visits.at;
    while (at != UINT32_MAX && visits[at].finished)
        at = visits[at].low < at ? visits[at].low : UINT32_MAX;
    screen->low = at < screen->low ? at : screen->low;
}

static safety arrive(struct vp_screen *screen, const struct vp_screen_packet *sent, struct vp_peer peer)
{
    const struct vp_switch *device = switch_at(screen, peer.switch_id);
    struct vp_port *port = &device->ports.at[peer.port];
    uint32_t width = screen->network->trie.width;
    if (!vp_port_receives(port))
        return UNSAFE;
    if (!may_enter(screen, device) || (sent->may_restack && peer.kind == VP_LINK_PATCH))
        return give_up(screen);
    struct vp_screen_packet packet;
    vp_screen_copy(&packet, sent, width);
    packet.switch_id = peer.switch_id;
    packet.crossed = true;
    vp_screen_arrive(screen->network, &packet, port->number);
    bool pruned = packet.pruned && !packet.stale;

    uint32_t latest = port->visit, index = screen->visits.count;
    if (latest >= index || screen->visits.at[latest].port != port)
        latest = UINT32_MAX;
    unsigned finished = 0;
    for (uint32_t at = latest; at != UINT32_MAX; at = screen->visits.at[at].previous) {
        const struct vp_visit *visit = &screen->visits.at[at];
        const struct vp_slot *key = screen->visit_keys.at + (size_t)at * width;
        screen->budget--;
        if ((pruned || !visit->pruned) && vp_key_covers(key, packet.key, width) &&
            (visit->finished || vp_key_covers(packet.key, key, width))) {
            screen->found |= visit->finished ? 0 : VP_MAY_CYCLE;
            lead_back(screen, at);
            return visit->safe ? SAFE : UNSAFE;
        }
        finished += visit->finished;
    }
    if (!VP_RESERVE(screen->visit_keys, width + 1) ||
        !VP_APPEND(screen->visits, (struct vp_visit){port, latest, peer.switch_id, UINT32_MAX, .pruned = pruned}))
        return give_up(screen);
    for (uint32_t slot = 0; slot < width; slot++)
        screen->visit_keys.at[screen->visit_keys.count++] = packet.key[slot];
    port->visit = index;
    uint32_t low = screen->low;
    screen->low = UINT32_MAX;
    safety result = look_up(screen, &packet, 0, UINT16_MAX) == SAFE ? SAFE : UNSAFE;
    struct vp_visit *visit = &screen->visits.at[index];
    visit->finished = true;
    visit->safe = result == SAFE;
    visit->low = screen->low;
    visit->cyclic = screen->low <= index;
    screen->low = low < screen->low ? low : screen->low;
    /* Many narrow cubes through one port would make the search above quadratic, so their memory is short. */
    if (finished >= FEW_LEAVES) {
        while (latest != UINT32_MAX && screen->visits.at[latest].finished)
            latest = screen->visits.at[latest].previous;
        screen->visits.at[index].previous = latest;
    }
    return result;
}

static safety send(struct vp_screen *screen, const struct vp_screen_packet *packet, const struct vp_port *port)
{
    if (!vp_port_sends(port))
        return UNSAFE;
    if (screen->wanted & VP_MAY_EXIT && !port->targets.count &&
        !VP_APPEND(screen->exits, vp_exit_id(packet->switch_id, port->number)))
        return give_up(screen);
    safety result = port->targets.count ? UNSAFE : SAFE;
    for (uint32_t i = 0; i < port->targets.count; i++)
        result = either(result, arrive(screen, packet, port->targets.at[i]));
    return result;
}

static safety send_on(struct vp_screen *screen, const struct vp_screen_packet *packet, const struct vp_port *port)
{
    if (!port || port->number == packet->in_port)
        return UNSAFE;
    safety result = send(screen, packet, port);
    return result == SAFE && packet->in_port == VP_PORT_ANY ? port->number : result;
}

static safety output(struct vp_screen *screen, const struct vp_screen_packet *packet, uint32_t number)
{
    const struct vp_switch *device = switch_at(screen, packet->switch_id);
    safety result = number == VP_PORT_IN_PORT ? SAFE : UNSAFE;
    if (number == VP_PORT_CONTROLLER)
        return SAFE;
    if (number != VP_PORT_IN_PORT && number != VP_PORT_FLOOD && number != VP_PORT_ALL)
        return send_on(screen, packet, vp_find_port(device, number));
    if (number == VP_PORT_IN_PORT && packet->in_port != VP_PORT_ANY)
        return send(screen, packet, vp_find_port(device, packet->in_port));
    for (uint32_t i = 0; i < device->ports.count; i++) {
        const struct vp_port *port = &device->ports.at[i];
        if (number == VP_PORT_IN_PORT && vp_port_receives(port))
            result = both(result, send(screen, packet, port));
        else if (number != VP_PORT_IN_PORT && vp_port_floods(port, number))
            result = either(result, send_on(screen, packet, port));
    }
    return result;
}

static safety run(struct vp_screen *screen, struct vp_screen_packet *packet, struct vp_actions actions);

/* Whether running a bucket as an action set is the same as running it in the order written. */
static bool in_set_order(struct vp_actions actions)
{
    unsigned last = 0;
    for (; actions.first < actions.end; actions.first = vp_action_next(actions.first)) {
        unsigned rank = vp_action_rank(actions.first);
        if (last >= VP_RANK_FINAL || rank < last + (rank != VP_RANK_REWRITE))
            return false;
        last = rank;
    }
    return last >= VP_RANK_FINAL;
}

static safety run_group(struct vp_screen *screen, const struct vp_screen_packet *packet, uint32_t id)
{
    const struct vp_network *network = screen->network;
    const struct vp_switch *device = switch_at(screen, packet->switch_id);
    const struct vp_group *group = vp_find_group(device, id);
    if (!group || screen->group_depth == MAX_GROUP_DEPTH || --screen->budget < 0 ||
        vp_summary_of(network, group->buckets)->traits & VP_INTRICATE)
        return give_up(screen);
    bool chooses = group->type == VP_GROUP_SELECT || group->type == VP_GROUP_FAST_FAILOVER, first = true;
    safety result = UNSAFE;
    screen->group_depth++;
    struct vp_actions buckets = vp_actions_of(network, group->buckets);
    for (const struct vp_action *bucket = buckets.first; bucket < buckets.end; bucket = vp_action_next(bucket)) {
        if (chooses && !vp_bucket_live(network, device, group, bucket))
            continue;
        struct vp_screen_packet copy;
        vp_screen_copy(&copy, packet, network->trie.width);
        copy.sent = true;
        safety next =
            in_set_order(vp_action_body(bucket)) ? run(screen, &copy, vp_action_body(bucket)) : give_up(screen);
        result = chooses && !first ? both(result, next) : either(result, next);
        first = false;
        if (group->type == VP_GROUP_FAST_FAILOVER)
            break;
    }
    screen->group_depth--;
    return result;
}

/* A packet's only output is skipped if it came in on that port. That loses it only if it came over a link. */
static safety sole_output(struct vp_screen *screen, const struct vp_screen_packet *packet, safety result)
{
    if (result == SAFE || result == UNSAFE || packet->sent)
        return result;
    const struct vp_port *port = vp_find_port(switch_at(screen, packet->switch_id), (uint32_t)result);
    return screen->from_edges || !may_arrive(screen, packet, port) ? SAFE : UNSAFE;
}

static safety run(struct vp_screen *screen, struct vp_screen_packet *packet, struct vp_actions actions)
{
    safety result = actions.first == actions.end ? SAFE : UNSAFE;
    unsigned outputs = 0;
    for (const struct vp_action *action = actions.first; action < actions.end; action = vp_action_next(action)) {
        switch (action->code) {
        case VP_A_OUTPUT:
        case VP_A_ENQUEUE:
            result = either(result,
                            action->flags & VP_BARE
                                ? send(screen, packet, vp_find_port(switch_at(screen, packet->switch_id), action->arg))
                                : output(screen, packet, action->arg));
            outputs += action->arg == VP_PORT_FLOOD || action->arg == VP_PORT_ALL ? 2 : 1;
            break;
        case VP_A_CONTROLLER:
            result = SAFE;
            break;
        case VP_A_GROUP:
            result = either(result, run_group(screen, packet, action->arg));
            outputs += 2;
            break;
        case VP_A_GOTO_TABLE:
            if (vp_action_next(action) != actions.end)
                return give_up(screen);
            packet->sent |= outputs > 0;
            return either(result, look_up(screen, packet, action->arg, UINT16_MAX));
        default:
            vp_screen_rewrite(screen->network, packet, action);
        }
    }
    return outputs == 1 ? sole_output(screen, packet, result) : result;
}

static safety run_rule(struct vp_screen *screen, const struct vp_screen_packet *packet, struct vp_candidate candidate)
{
    const struct vp_network *network = screen->network;
    const struct vp_summary *summary = vp_summary_of(network, candidate.rule->actions);
    if (!summary->only_output && vp_rule_drops(network, candidate.rule))
        return SAFE;
    struct vp_screen_packet narrowed;
    vp_screen_copy(&narrowed, packet, network->trie.width);
    for (uint32_t slot = 0; slot < network->trie.width; slot++) {
        narrowed.key[slot].value |= candidate.key[slot].value;
        narrowed.key[slot].mask |= candidate.key[slot].mask;
    }
    uint32_t leaves = screen->leaves.count, in_port = network->trie.slot_after[VP_AT_IN_PORT / 64];
    if (in_port && narrowed.key[in_port - 1].mask >> 32 == UINT32_MAX)
        narrowed.in_port = (uint32_t)(narrowed.key[in_port - 1].value >> 32);
    if (summary->traits & VP_INTRICATE ||
        (packet->leaves > FEW_LEAVES && !vp_key_covers(candidate.key, packet->key, network->trie.width) &&
         !vp_screen_gather(screen, &narrowed)))
        return give_up(screen);
    safety result;
    if (summary->only_output) {
        const struct vp_port *port = vp_find_port(switch_at(screen, packet->switch_id), summary->only_output - 1);
        result = send_on(screen, &narrowed, port);
        if (screen->wanted & VP_MAY_LOSE)
            result = sole_output(screen, &narrowed, result);
    } else {
        result = run(screen, &narrowed, vp_actions_of(network, candidate.rule->actions));
    }
    screen->leaves.count = leaves;
    return result;
}

static safety miss(struct vp_screen *screen, const struct vp_screen_packet *packet, unsigned table)
{
    switch (switch_at(screen, packet->switch_id)->miss[table]) {
    case VP_MISS_DROP:
        return screen->from_edges && !packet->crossed && !packet->sent ? SAFE : UNSAFE;
    case VP_MISS_CONTROLLER:
        return SAFE;
    default:
        return give_up(screen);
    }
}

static safety look_up(struct vp_screen *screen, struct vp_screen_packet *packet, unsigned table, int ceiling)
{
    const struct vp_switch *device = switch_at(screen, packet->switch_id);
    uint32_t leaves = screen->leaves.count, first = screen->candidates.count;
    if (!(screen->wanted & ~screen->found))
        return UNSAFE;
    if (screen->depth == MAX_DEPTH)
        return give_up(screen);
    if (!table && vp_is_filter(device) &&
        (!device->alike || !(vp_summary_of(screen->network, device->common)->traits & VP_GOES_ON))) {
        screen->depth++;
        safety passed = device->alike ? run(screen, packet, vp_actions_of(screen->network, device->common)) : SAFE;
        screen->depth--;
        return passed;
    }
    if (device->wide_senders && !packet->wide)
        packet->wide = packet->stale = true;
    if (packet->stale && !vp_screen_gather(screen, packet))
        return give_up(screen);
    bool covered = find_candidates(screen, packet, packet->key, vp_table_id(packet->switch_id, table), ceiling);
    safety result = covered ? SAFE : miss(screen, packet, table);
    screen->depth++;
    for (uint32_t at = first, end = screen->candidates.count; at < end && screen->wanted & ~screen->found; at++)
        result = both(result, run_rule(screen, packet, screen->candidates.at[at]));
    screen->depth--;
    screen->candidates.count = first;
    screen->leaves.count = leaves;
    return result;
}

void vp_screen_begin(struct vp_screen *screen, unsigned wanted, bool from_edges)
{
    screen->visits.count = screen->visit_keys.count = screen->exits.count = screen->losers.count = screen->found = 0;
    screen->wanted = wanted;
    screen->from_edges = from_edges;
    screen->budget = BASE_BUDGET + (int64_t)BUDGET_PER_LEAF * screen->leaves.count;
}

void vp_screen_start(struct vp_screen *screen, struct vp_screen_packet *packet, unsigned table,
                     const struct vp_rule *rule, int ceiling)
{
    const struct vp_switch *device = switch_at(screen, packet->switch_id);
    packet->sent = table && device->forks;
    packet->may_restack = screen->network->stacks_tags && table;
    for (uint32_t port = 0; screen->network->stacks_tags && port < device->ports.count; port++)
        for (uint32_t i = 0; i < device->ports.at[port].sources.count; i++)
            packet->may_restack |= device->ports.at[port].sources.at[i].kind == VP_LINK_PATCH;
    if (!may_enter(screen, device) || (!screen->from_edges && device->intricate)) {
        give_up(screen);
        return;
    }
    if ((rule ? run_rule(screen, packet, (struct vp_candidate){packet->key, rule})
              : look_up(screen, packet, table, ceiling)) == SAFE)
        return;
    screen->found |= VP_MAY_LOSE;
    if (screen->wanted & VP_UNLISTED && !VP_APPEND(screen->losers, packet->switch_id))
        give_up(screen);
}

void vp_screen_free(struct vp_screen *screen)
{
    free(screen->leaves.at);
    free(screen->exits.at);
    free(screen->losers.at);
    free(screen->visits.at);
    free(screen->visit_keys.at);
    free(screen->candidates.at);
}
