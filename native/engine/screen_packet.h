/* The cube that the screen follows, and what the screen's files share about it. */
#ifndef VP_SCREEN_PACKET_H
#define VP_SCREEN_PACKET_H

#include "engine/screen.h"

struct vp_screen_packet {
    uint32_t switch_id;
    uint32_t in_port;            /* VP_PORT_ANY at the start of a walk */
    uint32_t first_leaf, leaves; /* in the screen's `leaves`: all that overlap the key's packet words, unless stale */
    bool stale;
    bool wide;        /* those leaves include the wide ones */
    bool crossed;     /* a link, since the walk began */
    bool pruned;      /* those leaves omit some whose packets the change doesn't affect */
    bool sent;        /* an earlier table may have sent a copy */
    bool may_restack; /* the next switch may see another ethertype, as tags hide or uncover it */
    struct vp_slot key[VP_WORDS];
};

static inline void vp_screen_copy(struct vp_screen_packet *to, const struct vp_screen_packet *from, uint32_t width)
{
    __builtin_memcpy(to, from, offsetof(struct vp_screen_packet, key));
    for (uint32_t slot = 0; slot < width; slot++)
        to->key[slot] = from->key[slot];
}

/* Copies a key, leaving open all that is not the packet itself. */
static inline void vp_packet_words(const struct vp_trie *trie, const struct vp_slot *key, struct vp_slot *result)
{
    for (uint32_t slot = 0; slot < trie->width; slot++)
        result[slot] = trie->word_of[slot] < VP_TUNNEL_WORD ? key[slot] : (struct vp_slot){0, 0};
}

/* Applies an action that sends nothing and looks nothing up. */
void vp_screen_rewrite(const struct vp_network *network, struct vp_screen_packet *packet,
                       const struct vp_action *action);
/* Makes the packet what a switch sees when it arrives on `in_port`. */
void vp_screen_arrive(const struct vp_network *network, struct vp_screen_packet *packet, uint32_t in_port);

/* The walk itself. A screening begins once, and starts at one switch or at several. */
void vp_screen_begin(struct vp_screen *screen, unsigned wanted, bool from_edges);
/* Runs `rule` if it is given, or else looks the packet up among the rules up to priority `ceiling`. */
void vp_screen_start(struct vp_screen *screen, struct vp_screen_packet *packet, unsigned table,
                     const struct vp_rule *rule, int ceiling);
/* Gives the packet its leaves. False if memory ran out. */
bool vp_screen_gather(struct vp_screen *screen, struct vp_screen_packet *packet);

#endif
