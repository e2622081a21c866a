/* The model: every switch's rules, groups, ports and links, changed in transactions.
 *
 * Each edit swaps a value between the model and a journal entry. Swapping again undoes it, and once more redoes
 * it, with no allocation: room is reserved before an edit, and nothing is freed until the transaction ends. */
#ifndef VP_NETWORK_H
#define VP_NETWORK_H

#include "base/intern.h"
#include "engine/actions.h"
#include "engine/trie.h"

enum vp_status { VP_OK, VP_NO_MEMORY, VP_MALFORMED };
enum { VP_MAX_SWITCHES = 1 << 20, VP_INDEXED_PORTS = 4096 };

/* The far end of a link. `port` indexes that switch's ports, which are never removed or reordered. */
struct vp_peer {
    uint32_t switch_id, port;
    enum vp_link_kind kind;
};

typedef VP_VECTOR(struct vp_peer) vp_peers;

struct vp_port {
    uint32_t number, flags;
    vp_peers targets, sources;
    uint32_t visit; /* the screen's: see struct vp_visit */
};

struct vp_group {
    uint32_t id, buckets; /* buckets is 0 for a group that doesn't exist */
    enum vp_group_type type;
};

/* Rarely set, so interned apart from the rule; id 0 is all zeros. */
struct vp_details {
    uint64_t cookie;
    uint16_t flags, idle_timeout, hard_timeout, importance;
};

struct vp_switch {
    VP_VECTOR(struct vp_port) ports;
    vp_ids port_after;                 /* by port number below VP_INDEXED_PORTS: its index + 1 */
    VP_VECTOR(struct vp_group) groups; /* by id */
    vp_ids learners;                   /* the action list of each rule or group that learns */
    uint32_t rule_count, intricate, group_users;
    uint32_t forks;                  /* rules that send a copy and then go to another table */
    uint32_t wide_rules, catch_alls; /* rules with a wide key, and rules of table 0 that match everything */
    uint32_t wide_senders;           /* the wide rules that don't drop */
    uint16_t above_wide;             /* 65535 less the lowest priority that a wide rule has had */
    uint32_t drops, alike, common;   /* rules with no actions, and rules with the action list `common` */
    uint32_t knowledge;
    uint8_t miss[256];
};

enum vp_edit_kind { VP_EDIT_RULE, VP_EDIT_GROUP, VP_EDIT_PORT, VP_EDIT_LINK, VP_EDIT_MISS, VP_EDIT_KNOWLEDGE };

struct vp_edit {
    enum vp_edit_kind kind;
    uint32_t switch_id;
    uint32_t place; /* the leaf, the port's index or the table */
    bool outside;   /* the rule or link is now in the journal, not in the model */
    bool harmless;  /* forwarding is the same either way */
    union {
        struct vp_rule rule;
        struct vp_group group;
        struct vp_peer peer;
        uint32_t value;
    };
};

/* How all the switches treat one leaf's packets: see alike.c. */
struct vp_likeness {
    uint32_t kind;     /* its actions on every switch, interned in `kinds`; 0 if it isn't regular */
    uint16_t priority; /* its highest */
    bool current;      /* no edit has touched the leaf since */
};

struct vp_network {
    struct vp_trie trie;
    struct vp_intern actions, details;
    VP_VECTOR(struct vp_switch) switches;
    VP_VECTOR(struct vp_edit) journal;
    bool undone;      /* the journal is swapped out: the model is as before the transaction */
    uint64_t version; /* changes whenever anything else may have, other than by a flip */
    vp_ids scratch;
    VP_VECTOR(struct vp_likeness) likenesses; /* by leaf id, for `routers` switches with rules */
    struct vp_intern kinds;
    uint32_t routers;
    uint64_t rule_count;
    unsigned vlan_limit;
    /* These only grow. `written` is the bits that some action may write. */
    uint64_t written[VP_WORDS];
    bool stacks_tags;    /* some packet may carry more than one tag */
    bool may_lack_group; /* some action may name a group that doesn't exist */
    bool copies_ttl;     /* some action reads a TTL into another field */
};

void vp_network_init(struct vp_network *network, unsigned vlan_limit);
void vp_network_free(struct vp_network *network);
bool vp_network_add_switch(struct vp_network *network);

/* Whether the change has a well-formed match, and a switch of this network. */
bool vp_change_fits(const struct vp_network *network, const struct vp_change *change);
/* Adds a change to the transaction. After a failure, the transaction must be rolled back. */
enum vp_status vp_network_apply(struct vp_network *network, const struct vp_change *change);
/* Moves between the model as it was before the transaction and as it is after. */
void vp_network_flip(struct vp_network *network);
void vp_network_end(struct vp_network *network, bool commit);

/* Makes an edit and journals it. For vp_network_apply's parts, which reserve the room in the model. */
bool vp_network_edit(struct vp_network *network, struct vp_edit edit);
/* Where a group is or would be in `groups`. */
uint32_t vp_group_index(const struct vp_switch *device, uint32_t id);
/* NULL if there is no such group. */
const struct vp_group *vp_find_group(const struct vp_switch *device, uint32_t id);

/* Whether a select or fast-failover group may use the bucket. */
bool vp_bucket_live(const struct vp_network *network, const struct vp_switch *device, const struct vp_group *group,
                    const struct vp_action *bucket);

static inline struct vp_port *vp_find_port(const struct vp_switch *device, uint32_t number)
{
    if (number < VP_INDEXED_PORTS) {
        uint32_t after = number < device->port_after.count ? device->port_after.at[number] : 0;
        return after ? &device->ports.at[after - 1] : NULL;
    }
    for (uint32_t i = 0; i < device->ports.count; i++)
        if (device->ports.at[i].number == number)
            return &device->ports.at[i];
    return NULL;
}

static inline struct vp_port *vp_peer_port(const struct vp_network *network, struct vp_peer peer)
{
    return &network->switches.at[peer.switch_id].ports.at[peer.port];
}

static inline bool vp_port_live(const struct vp_port *port)
{
    return port && (port->flags & (VP_PORT_PRESENT | VP_PORT_ADMIN_DOWN | VP_PORT_LINK_DOWN)) == VP_PORT_PRESENT;
}

static inline bool vp_port_sends(const struct vp_port *port)
{
    return vp_port_live(port) && !(port->flags & VP_PORT_NO_FWD);
}

static inline bool vp_port_receives(const struct vp_port *port)
{
    return vp_port_live(port) && !(port->flags & VP_PORT_NO_RECV);
}

static inline bool vp_port_floods(const struct vp_port *port, uint32_t reserved_port)
{
    return port->flags & VP_PORT_PRESENT && (reserved_port == VP_PORT_ALL || !(port->flags & VP_PORT_NO_FLOOD));
}

/* Whether a switch is an ACL: whatever it doesn't drop, it treats with its `common` actions. */
static inline bool vp_is_filter(const struct vp_switch *device)
{
    return device->wide_rules && device->catch_alls && !device->intricate &&
           device->drops + device->alike == device->rule_count;
}

/* Whether the screen must look at the switch's wide rules. Leaving out those that drop only lets more through. */
static inline bool vp_needs_wide(const struct vp_switch *device)
{
    return device->wide_senders && !vp_is_filter(device);
}

/* Whether a match on word 0 may be of a packet with more tags than its switch can see. That switch takes the next
 * tag's type for the ethertype. */
static inline bool vp_may_hide_tags(const struct vp_network *network, struct vp_slot word)
{
    uint64_t type = word.value >> 48, mask = word.mask >> 48;
    return network->stacks_tags && (!((type ^ 0x8100) & mask) || !((type ^ 0x88a8) & mask));
}

/* Whether a TTL can steer a packet, other than by expiring. */
static inline bool vp_ttl_matters(const struct vp_network *network)
{
    return network->copies_ttl || vp_bits(network->trie.matched, VP_AT_NW_TTL, VP_WIDTH_NW_TTL) ||
           vp_bits(network->trie.matched, VP_AT_MPLS_TTL, VP_WIDTH_MPLS_TTL);
}

/* Whether any rule may see a packet otherwise than it entered the network. */
static inline bool vp_rules_see_rewrites(const struct vp_network *network)
{
    for (uint32_t slot = 0; slot < network->trie.width; slot++)
        if (network->written[network->trie.word_of[slot]] & network->trie.matched[network->trie.word_of[slot]])
            return true;
    return network->stacks_tags;
}

static inline struct vp_actions vp_actions_of(const struct vp_network *network, uint32_t id)
{
    const struct vp_action *first = vp_string_bytes(&network->actions, id);
    return (struct vp_actions){first, first + vp_string(&network->actions, id)->size / sizeof *first};
}

static inline const struct vp_summary *vp_summary_of(const struct vp_network *network, uint32_t id)
{
    return vp_string_note(&network->actions, id);
}

static inline bool vp_rule_drops(const struct vp_network *network, const struct vp_rule *rule)
{
    return !vp_string(&network->actions, rule->actions)->size;
}

static inline struct vp_details vp_details_of(const struct vp_network *network, uint32_t id)
{
    return id ? *(const struct vp_details *)vp_string_bytes(&network->details, id) : (struct vp_details){0};
}

#endif
