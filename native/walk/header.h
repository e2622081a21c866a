/* Symbolic headers. Each bit is a constant, a bit that the packet had at the start of the walk, or unknown.
 *
 * Words and headers are interned, so a header is an id, and writing gives a new id.
 *
 * Tags follow Open vSwitch. A pipeline holds two (vlan_tci and vlan_tci1). Tags past the switch's limit stay in the
 * payload (vlan_tci2 and 3); the switch then sees the next one's type as the ethertype, and the true ethertype waits
 * in VP_AT_HIDDEN_TYPE. */
#ifndef VP_HEADER_H
#define VP_HEADER_H

#include "walk/walk.h"

/* Below VP_BITS, a symbol is that bit of the starting packet. */
typedef uint16_t vp_symbol;
enum { VP_ZERO = VP_BITS, VP_ONE, VP_UNKNOWN };
enum { VP_AT_HIDDEN_TYPE = VP_AT_VLAN_TCI3 + 16, VP_TAGS = 4, VP_TAG_PRESENT = 3 /* bits into a tag */ };

/* A bit in none of the three masks is unchanged. Id 0 is a word that is all unchanged. */
struct vp_word {
    uint64_t known, value, unknown, moved;
    vp_symbol from[64]; /* stored only if some bit is moved */
};

enum vp_header_flag {
    VP_SERVICE_TAGS = 15, /* one bit a tag: its type is 0x88a8 */
    VP_HIDDEN = 16,       /* there are tags in the payload */
    VP_TAGS_LOST = 32,    /* the stack grew deeper than VP_TAGS, and its bottom is forgotten */
    VP_DOOMED = 64,       /* a switch would have dropped it for its labels; it goes on only to show a loop */
    VP_TUNNEL_SET = 128,  /* one bit for each tunnel word, from here up: this pipeline wrote it */
};

struct vp_header {
    uint32_t words[VP_WORDS], flags;
};

static inline const struct vp_header *vp_header(const struct vp_walk *walk, uint32_t id)
{
    return vp_string_bytes(&walk->headers, id);
}

static inline uint32_t vp_header_id(struct vp_walk *walk, const struct vp_header *header)
{
    return vp_walk_intern(walk, &walk->headers, header, sizeof *header);
}

const struct vp_word *vp_word(const struct vp_walk *walk, uint32_t id);

/* Runs of up to 128 bits from header bit `at`, most significant first. */
void vp_read(const struct vp_walk *walk, const struct vp_header *header, unsigned at, unsigned width, vp_symbol *bits);
void vp_write(struct vp_walk *walk, struct vp_header *header, unsigned at, unsigned width, const vp_symbol *bits);
void vp_move(struct vp_walk *walk, struct vp_header *header, unsigned to, unsigned from, unsigned width);
void vp_write_unknown(struct vp_walk *walk, struct vp_header *header, unsigned at, unsigned width);
void vp_write_masked(struct vp_walk *walk, struct vp_header *header, unsigned at, unsigned width,
                     const uint64_t value[2], const uint64_t mask[2]);
void vp_write_constant(struct vp_walk *walk, struct vp_header *header, unsigned at, unsigned width, uint64_t value);
/* Up to 64 bits. False unless all are constants. */
bool vp_read_constant(const struct vp_walk *walk, const struct vp_header *header, unsigned at, unsigned width,
                      uint64_t *value);
vp_symbol vp_read_bit(const struct vp_walk *walk, const struct vp_header *header, unsigned at);

/* The starting packets whose header now matches. Unknown bits become the second copy of the variables. */
vp_set vp_matching(struct vp_walk *walk, const struct vp_header *header, const struct vp_term *terms, size_t count);
/* What is known of the header of a packet that started in `start`. */
void vp_header_given(const struct vp_walk *walk, const struct vp_header *header, const struct vp_cube *start,
                     struct vp_cube *now);

/* In parse.c: a header as it moves between a pipeline and the wire. */

unsigned vp_tag_at(unsigned tag);
void vp_move_tag(struct vp_walk *walk, struct vp_header *header, unsigned to, unsigned from);
void vp_clear_tag(struct vp_walk *walk, struct vp_header *header, unsigned tag);
/* Closes up the tags, outermost first, and restores the true ethertype. */
void vp_serialise(struct vp_walk *walk, struct vp_header *header);
/* The reverse, for a serialised header. False if it uncovers a forgotten tag. */
bool vp_parse(struct vp_walk *walk, struct vp_header *header);
/* Gives the words from VP_PIPELINE_WORD their values at the start of a pipeline. */
void vp_reset_pipeline(struct vp_walk *walk, struct vp_header *header, uint32_t in_port);
/* The header at the far end of a link. False as for vp_parse. */
bool vp_cross(struct vp_walk *walk, struct vp_header *header, enum vp_link_kind kind, uint32_t in_port);

#endif
