/* OpenFlow 1.0 to 1.5 messages, with Open vSwitch's extensions, to change records (model/change.h).
 *
 * A message means what it means to Open vSwitch. One that only some switches accept (a port above 65279, a mask on
 * dl_type, push_pbb) is decoded, since the switch behind the proxy may be such a one. One that every switch must
 * reject, or whose match the field table can't hold, is undecodable: a match is never widened. An action that the
 * model lacks becomes UNKNOWN.
 *
 * A decoder serves one connection. It owns the buffer that it writes records to, which grows to fit the longest
 * message seen and is then reused, so decoding doesn't allocate. No byte of a message is trusted. */
#ifndef VP_DECODER_H
#define VP_DECODER_H

#include "model/change.h"

enum vp_decoded {
    VP_DECODED_NOTHING, /* the message has no bearing on forwarding */
    VP_DECODED_CHANGE,  /* one record: what a controller asks for */
    VP_DECODED_REPORT,  /* any number of records: what a switch says it has, or has removed */
    VP_UNDECODABLE,
    VP_DECODER_NO_MEMORY,
};

/* Prerequisites name only dl_type, nw_proto, the ICMP type and the VLAN tag, which are in these first words. */
enum { VP_PREREQUISITE_WORDS = 3 };

struct vp_decoder {
    /* The result of the last message. */
    uint8_t *records;
    size_t size;
    char cause[128]; /* why it is undecodable */

    size_t capacity;
    uint32_t switch_id;
    bool table_in_command; /* NXT_FLOW_MOD_TABLE_ID is on */

    /* Of the message in hand. */
    uint8_t version;
    struct vp_draft {
        uint64_t used; /* a bit for each word of the cube that may not be zero */
        struct vp_cube cube;
    } draft; /* the match under construction */

    /* The field table, indexed for decoding. */
    uint8_t field_ids[4][128];
    struct vp_need {
        uint64_t value[VP_PREREQUISITE_WORDS], mask[VP_PREREQUISITE_WORDS];
    } needs[VP_PREREQUISITE_COUNT][2];
};

void vp_decoder_init(struct vp_decoder *decoder, uint32_t switch_id);
void vp_decoder_destroy(struct vp_decoder *decoder);

/* Decodes one whole message. Its records stay in the decoder until the next call. */
enum vp_decoded vp_decode(struct vp_decoder *decoder, const uint8_t *message, size_t size);

#endif
