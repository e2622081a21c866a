/* What the decoder's files share: reading bytes, writing records, and each other's entry points.
 *
 * A function that returns false or NULL has put the cause in the decoder. Offsets in these files are those of the
 * structures in the OpenFlow specifications and in Open vSwitch's nicira-ext.h and ofp-actions.c. */
#ifndef VP_WIRE_PARTS_H
#define VP_WIRE_PARTS_H

#include <assert.h>
#include <string.h>

#include "wire/decoder.h"

enum { OF10 = 1, OF11, OF12, OF13, OF14, OF15 };
enum { OF_HEADER_SIZE = 8, NICIRA_ID = 0x2320, ONF_ID = 0x4f4e4600 };

/* Reading. */

struct vp_bytes {
    const uint8_t *at;
    size_t size;
};

static inline uint16_t be16(const uint8_t *at)
{
    return (uint16_t)(at[0] << 8 | at[1]);
}

static inline uint32_t be32(const uint8_t *at)
{
    return (uint32_t)at[0] << 24 | (uint32_t)at[1] << 16 | (uint32_t)at[2] << 8 | at[3];
}

static inline uint64_t be48(const uint8_t *at)
{
    return (uint64_t)be16(at) << 32 | be32(at + 2);
}

static inline uint64_t be64(const uint8_t *at)
{
    return (uint64_t)be32(at) << 32 | be32(at + 4);
}

static inline uint32_t widen_port(uint16_t port)
{
    return port < 0xff00 ? port : port | 0xffff0000u;
}

static inline size_t padded(size_t size)
{
    return (size + 7) & ~(size_t)7;
}

/* Removes the first `size` bytes and returns them, or returns NULL if there are fewer. */
static inline const uint8_t *take(struct vp_bytes *bytes, size_t size)
{
    if (size > bytes->size)
        return NULL;
    bytes->at += size;
    bytes->size -= size;
    return bytes->at - size;
}

/* What follows the first `size` bytes, which must be there. */
static inline struct vp_bytes after(struct vp_bytes bytes, size_t size)
{
    assert(size <= bytes.size);
    return (struct vp_bytes){bytes.at + size, bytes.size - size};
}

/* Sets the cause, and returns false. */
__attribute__((cold, format(printf, 2, 3))) bool vp_refuse(struct vp_decoder *decoder, const char *format, ...);

/* Removes an item of at least `least` bytes that has its own length, a multiple of 8, at `length_at`. */
static inline bool take_item(struct vp_decoder *decoder, struct vp_bytes *list, size_t length_at, size_t least,
                             const char *what, struct vp_bytes *item)
{
    item->size = list->size < least ? 0 : be16(list->at + length_at);
    item->at = item->size < least || item->size % 8 ? NULL : take(list, item->size);
    if (!item->at)
        vp_refuse(decoder, "%s has a bad length", what);
    return item->at != NULL;
}

/* Removes a property: a type, a length that leaves out the padding, and a value. */
bool vp_take_property(struct vp_decoder *decoder, struct vp_bytes *list, uint16_t *type, struct vp_bytes *value);

/* Writing. Room is reserved before a message is read, so appending can't fail and records don't move: no 8 bytes of a
 * message yield more than two slots (an UNKNOWN and its name). */

enum { VP_MAX_EXPANSION = 2 * sizeof(struct vp_action) / 8 };

static inline void *append(struct vp_decoder *decoder, size_t size)
{
    assert(size <= decoder->capacity - decoder->size);
    decoder->size += size;
    return decoder->records + decoder->size - size;
}

static inline struct vp_change *add_change(struct vp_decoder *decoder, enum vp_command command)
{
    struct vp_change *change = append(decoder, sizeof *change);
    *change = (struct vp_change){.switch_id = decoder->switch_id, .command = (uint8_t)command};
    return change;
}

static inline struct vp_action *add_action(struct vp_decoder *decoder, enum vp_action_code code, uint32_t arg)
{
    struct vp_action *action = append(decoder, sizeof *action);
    *action = (struct vp_action){.code = (uint8_t)code, .arg = arg};
    return action;
}

static inline struct vp_action *next_slot(const struct vp_decoder *decoder)
{
    return (struct vp_action *)(decoder->records + decoder->size);
}

/* Makes all the slots after `action` its body. */
static inline void end_body(const struct vp_decoder *decoder, struct vp_action *action)
{
    action->body = (uint16_t)(next_slot(decoder) - action - 1);
}

static inline void end_change(const struct vp_decoder *decoder, struct vp_change *change)
{
    change->action_count = (uint32_t)(next_slot(decoder) - vp_change_actions(change));
}

/* Takes back the slots from `first` on. */
static inline void drop_slots(struct vp_decoder *decoder, const struct vp_action *first)
{
    decoder->size = (size_t)((const uint8_t *)first - decoder->records);
}

/* oxm.c: NXM and OXM entries. */

struct vp_oxm {
    uint16_t class;
    uint8_t number;
    uint8_t field; /* VP_NO_FIELD if the table lacks it */
    bool masked;
    uint8_t length; /* of the value and mask */
    uint64_t value[2], mask[2];
    bool too_wide; /* it names bits that the table's field doesn't have */
};

/* The low 64 bits that a field has. nw_tos leaves out ECN. */
static inline uint64_t vp_field_bits(unsigned field)
{
    return field == VP_F_NW_TOS ? 0xfc : vp_ones(vp_fields[field].width);
}

void vp_index_fields(struct vp_decoder *decoder);
bool vp_take_oxm_header(struct vp_decoder *decoder, struct vp_bytes *bytes, struct vp_oxm *oxm);
/* A header with its value and mask. The mask has only the field's bits. */
bool vp_take_oxm(struct vp_decoder *decoder, struct vp_bytes *bytes, struct vp_oxm *oxm);
/* Reads a number of any length into two words, low one first. Returns whether it fits. */
bool vp_read_number(const uint8_t *at, size_t size, uint64_t number[2]);

/* match.c. Each appends the terms of `change`. */

enum { OF10_MATCH_SIZE = 40 };

/* An exact match also raises the change's priority, so set that first. */
bool vp_decode_match10(struct vp_decoder *decoder, const uint8_t *match, struct vp_change *change);
/* Removes an ofp_match of OpenFlow 1.1 or later. */
bool vp_take_match(struct vp_decoder *decoder, struct vp_bytes *bytes, struct vp_change *change);
/* Removes an nx_match of `length` bytes and its padding. With `cookie`, it may hold a cookie filter, which goes to
 * the change. */
bool vp_take_nx_match(struct vp_decoder *decoder, struct vp_bytes *bytes, size_t length, bool cookie,
                      struct vp_change *change);

/* action_list.c */

/* Appends a list of actions. `owner` is the WRITE_ACTIONS or BUCKET whose body it is, or NULL. */
bool vp_decode_actions(struct vp_decoder *decoder, struct vp_bytes list, struct vp_action *owner);
/* Appends what a rule does: actions in OpenFlow 1.0, and instructions after it. */
bool vp_decode_instructions(struct vp_decoder *decoder, struct vp_bytes list, struct vp_change *change);

/* actions.c, nicira.c and stateful.c. Each takes one whole action, and returns the slot that it appended. The actions
 * inside a CLONE or a CT are left to the caller. */

enum { NX_CLONE_SIZE = 16, NX_CT_SIZE = 24 };

struct vp_action *vp_decode_action(struct vp_decoder *decoder, struct vp_bytes action);
struct vp_action *vp_decode_nicira_action(struct vp_decoder *decoder, struct vp_bytes action);
struct vp_action *vp_decode_ct(struct vp_decoder *decoder, struct vp_bytes action);
struct vp_action *vp_decode_nat(struct vp_decoder *decoder, struct vp_bytes action);
struct vp_action *vp_decode_learn(struct vp_decoder *decoder, struct vp_bytes action, bool second_form);

/* slots.c: actions that have several encodings. */

/* Some bits of a field, as an action names them. `width` leaves out the high bits of arp_op and ct_state, which are
 * always zero and which the header doesn't keep. */
struct vp_bit_range {
    uint8_t field; /* VP_NO_FIELD if the table lacks the field or the bits */
    uint16_t offset, width;
};

/* Sets the cause, and returns NULL. */
__attribute__((cold)) struct vp_action *vp_bad_action(struct vp_decoder *decoder, const char *name);
__attribute__((format(printf, 2, 3))) struct vp_action *vp_add_unknown(struct vp_decoder *decoder, const char *format,
                                                                       ...);
void vp_add_payload(struct vp_decoder *decoder, struct vp_action *action, struct vp_bytes payload);
struct vp_action *vp_add_output(struct vp_decoder *decoder, uint32_t port, uint16_t max_len);
struct vp_action *vp_add_push_mpls(struct vp_decoder *decoder, uint16_t ethertype);
/* Sets a whole field of at most 64 bits. */
struct vp_action *vp_add_set(struct vp_decoder *decoder, enum vp_field_id field, uint64_t value);
struct vp_action *vp_add_set_oxm(struct vp_decoder *decoder, const struct vp_oxm *oxm);
/* Sets some bits of a field. */
struct vp_action *vp_add_load(struct vp_decoder *decoder, struct vp_bit_range target, uint64_t value);
/* `sizes` is the width and the two offsets, and `fields` begins with the two headers. */
struct vp_action *vp_add_move(struct vp_decoder *decoder, const uint8_t *sizes, struct vp_bytes fields);

/* `pair` is the value and the mask. */
static inline struct vp_action *add_write_metadata(struct vp_decoder *decoder, const uint8_t *pair)
{
    struct vp_action *action = add_action(decoder, VP_A_WRITE_METADATA, 0);
    action->mask[0] = be64(pair + 8);
    action->value[0] = be64(pair) & action->mask[0];
    return action;
}

bool vp_take_subfield(struct vp_decoder *decoder, struct vp_bytes *header, unsigned offset, unsigned width,
                      struct vp_bit_range *subfield);

/* Nicira's ofs_nbits packs an offset and a width. */
static inline unsigned packed_width(uint16_t ofs_nbits)
{
    return (ofs_nbits & 63u) + 1;
}

bool vp_take_packed_subfield(struct vp_decoder *decoder, struct vp_bytes header, uint16_t ofs_nbits,
                             struct vp_bit_range *subfield);

static inline struct vp_action *with_source(struct vp_action *action, struct vp_bit_range source)
{
    action->source = source.field;
    action->source_offset = source.offset;
    action->width = source.width;
    return action;
}

static inline struct vp_action *with_target(struct vp_action *action, struct vp_bit_range target)
{
    action->field = target.field;
    action->offset = target.offset;
    action->width = target.width;
    return action;
}

/* flows.c and groups.c. `body` is what follows the headers. */

bool vp_decode_flow_mod(struct vp_decoder *decoder, struct vp_bytes body);
bool vp_decode_nx_flow_mod(struct vp_decoder *decoder, struct vp_bytes body);
bool vp_decode_flow_removed(struct vp_decoder *decoder, struct vp_bytes body);
bool vp_decode_nx_flow_removed(struct vp_decoder *decoder, struct vp_bytes body);
bool vp_decode_flow_reply(struct vp_decoder *decoder, struct vp_bytes body);
bool vp_decode_nx_flow_reply(struct vp_decoder *decoder, struct vp_bytes body);
bool vp_decode_group_mod(struct vp_decoder *decoder, struct vp_bytes body);
bool vp_decode_group_reply(struct vp_decoder *decoder, struct vp_bytes body);

#endif
