/* Tells messages apart, and decodes the small ones: PortMod and TableMod. */
#include <stdarg.h>
#include <stdio.h>
#include <stdlib.h>

#include "wire/parts.h"

enum { OFPT_ECHO_REPLY = 3, OFPT_EXPERIMENTER = 4, OFPT_FLOW_REMOVED = 11, OFPT_FLOW_MOD = 14 };
enum { OFPT10_PORT_MOD = 15, OFPT10_STATS_REPLY = 17 };
enum { OFPT_GROUP_MOD = 15, OFPT_PORT_MOD = 16, OFPT_TABLE_MOD = 17, OFPT_MULTIPART_REPLY = 19 };
enum { NXT_FLOW_MOD = 13, NXT_FLOW_REMOVED = 14, NXT_FLOW_MOD_TABLE_ID = 15, NXT_GROUP_MOD = 31 };
enum { OFPMP_FLOW = 1, OFPMP_GROUP_DESC = 7, OFPMP_EXPERIMENTER = 0xffff, NXST_FLOW = 0, NXST_GROUP_DESC = 8 };

void vp_decoder_init(struct vp_decoder *decoder, uint32_t switch_id)
{
    *decoder = (struct vp_decoder){.switch_id = switch_id};
    vp_index_fields(decoder);
}

void vp_decoder_destroy(struct vp_decoder *decoder)
{
    free(decoder->records);
}

bool vp_refuse(struct vp_decoder *decoder, const char *format, ...)
{
    va_list arguments;
    va_start(arguments, format);
    vsnprintf(decoder->cause, sizeof decoder->cause, format, arguments);
    va_end(arguments);
    return false;
}

bool vp_take_property(struct vp_decoder *decoder, struct vp_bytes *list, uint16_t *type, struct vp_bytes *value)
{
    size_t length = list->size < 4 ? 0 : be16(list->at + 2);
    const uint8_t *property = length < 4 ? NULL : take(list, padded(length));
    if (!property)
        return vp_refuse(decoder, "a property has a bad length");
    *type = be16(property);
    *value = (struct vp_bytes){property + 4, length - 4};
    return true;
}

static uint64_t port_flags(const struct vp_decoder *decoder, uint32_t config)
{
    return (config & 1 ? VP_PORT_ADMIN_DOWN : 0) | (config & 4 ? VP_PORT_NO_RECV : 0) |
           (config & 16 && decoder->version == OF10 ? VP_PORT_NO_FLOOD : 0) | (config & 32 ? VP_PORT_NO_FWD : 0) |
           (config & 64 ? VP_PORT_NO_PACKET_IN : 0);
}

static bool decode_port_mod(struct vp_decoder *decoder, struct vp_bytes body)
{
    bool old = decoder->version == OF10;
    if (decoder->version >= OF14 ? body.size < 24 || body.size % 8 : body.size != (old ? 24u : 32u))
        return vp_refuse(decoder, "a PortMod has a bad length");
    const uint8_t *config = body.at + (old ? 8 : 16);
    struct vp_change *change = add_change(decoder, VP_SET_PORT);
    change->port = old ? widen_port(be16(body.at)) : be32(body.at);
    change->cookie_mask = port_flags(decoder, be32(config + 4));
    change->cookie = port_flags(decoder, be32(config)) & change->cookie_mask;
    if (change->port > VP_PORT_MAX && change->port != VP_PORT_LOCAL)
        return vp_refuse(decoder, "a PortMod names the reserved port %#x", change->port);
    return true;
}

static bool decode_table_mod(struct vp_decoder *decoder, struct vp_bytes body)
{
    /* Open vSwitch takes the undefined fourth value as the first. */
    static const uint8_t misses[] = {VP_MISS_CONTROLLER, VP_MISS_CONTINUE, VP_MISS_DROP, VP_MISS_CONTROLLER};
    if (body.size != 8)
        return vp_refuse(decoder, "a TableMod has a bad length");
    struct vp_change *change = add_change(decoder, VP_SET_MISS);
    change->table = body.at[0];
    change->flags = misses[be32(body.at + 4) & 3];
    return true;
}

/* Reserves room for all that `body` can yield, and runs `decode` on it. */
static enum vp_decoded run(struct vp_decoder *decoder, bool (*decode)(struct vp_decoder *, struct vp_bytes),
                           struct vp_bytes body, enum vp_decoded kind)
{
    size_t needed = (OF_HEADER_SIZE + body.size) * VP_MAX_EXPANSION;
    if (needed > decoder->capacity) {
        free(decoder->records);
        decoder->records = malloc(needed);
        decoder->capacity = decoder->records ? needed : 0;
        if (!decoder->records)
            return VP_DECODER_NO_MEMORY;
    }
    return decode(decoder, body) ? kind : VP_UNDECODABLE;
}

static enum vp_decoded undecodable(struct vp_decoder *decoder, const char *cause)
{
    vp_refuse(decoder, "%s", cause);
    return VP_UNDECODABLE;
}

static enum vp_decoded decode_experimenter(struct vp_decoder *decoder, struct vp_bytes body)
{
    const uint8_t *header = take(&body, 8);
    if (!header || be32(header) != NICIRA_ID)
        return VP_DECODED_NOTHING;
    switch (be32(header + 4)) {
    case NXT_FLOW_MOD:
        return run(decoder, vp_decode_nx_flow_mod, body, VP_DECODED_CHANGE);
    case NXT_FLOW_REMOVED:
        return run(decoder, vp_decode_nx_flow_removed, body, VP_DECODED_REPORT);
    case NXT_GROUP_MOD:
        if (decoder->version != OF10)
            return undecodable(decoder, "NXT_GROUP_MOD exists only in OpenFlow 1.0");
        return run(decoder, vp_decode_group_mod, body, VP_DECODED_CHANGE);
    case NXT_FLOW_MOD_TABLE_ID:
        if (body.size != 8)
            return undecodable(decoder, "NXT_FLOW_MOD_TABLE_ID has a bad length");
        decoder->table_in_command = body.at[0];
        return VP_DECODED_NOTHING;
    default:
        return VP_DECODED_NOTHING;
    }
}

static enum vp_decoded decode_reply(struct vp_decoder *decoder, struct vp_bytes body)
{
    bool old = decoder->version == OF10;
    const uint8_t *header = take(&body, old ? 4 : 8);
    if (!header)
        return undecodable(decoder, "a multipart reply is cut short");
    if (be16(header) == OFPMP_FLOW)
        return run(decoder, vp_decode_flow_reply, body, VP_DECODED_REPORT);
    if (be16(header) == OFPMP_GROUP_DESC && !old)
        return run(decoder, vp_decode_group_reply, body, VP_DECODED_REPORT);

    const uint8_t *vendor = be16(header) == OFPMP_EXPERIMENTER && old ? take(&body, 12) : NULL;
    if (vendor && be32(vendor) == NICIRA_ID && be32(vendor + 4) == NXST_FLOW)
        return run(decoder, vp_decode_nx_flow_reply, body, VP_DECODED_REPORT);
    if (vendor && be32(vendor) == NICIRA_ID && be32(vendor + 4) == NXST_GROUP_DESC)
        return run(decoder, vp_decode_group_reply, body, VP_DECODED_REPORT);
    return VP_DECODED_NOTHING;
}

enum vp_decoded vp_decode(struct vp_decoder *decoder, const uint8_t *message, size_t size)
{
    decoder->size = 0;
    if (size < OF_HEADER_SIZE || be16(message + 2) != size)
        return undecodable(decoder, "the message isn't as long as its header says");
    uint8_t version = decoder->version = message[0], type = message[1];
    struct vp_bytes body = {message + OF_HEADER_SIZE, size - OF_HEADER_SIZE};

    if (type <= OFPT_ECHO_REPLY) /* the same in every version, future ones too */
        return VP_DECODED_NOTHING;
    if (version < OF10 || version > OF15)
        return undecodable(decoder, "the OpenFlow version is not one of 1.0 to 1.5");
    if (type == OFPT_FLOW_MOD)
        return run(decoder, vp_decode_flow_mod, body, VP_DECODED_CHANGE);
    if (type == OFPT_EXPERIMENTER)
        return decode_experimenter(decoder, body);
    if (type == OFPT_FLOW_REMOVED)
        return run(decoder, vp_decode_flow_removed, body, VP_DECODED_REPORT);
    if (type == (version == OF10 ? OFPT10_PORT_MOD : OFPT_PORT_MOD))
        return run(decoder, decode_port_mod, body, VP_DECODED_CHANGE);
    if (type == (version == OF10 ? OFPT10_STATS_REPLY : OFPT_MULTIPART_REPLY))
        return decode_reply(decoder, body);
    if (type == OFPT_GROUP_MOD)
        return run(decoder, vp_decode_group_mod, body, VP_DECODED_CHANGE);
    if (type == OFPT_TABLE_MOD && version <= OF12) /* from 1.3 on, a rule says what a miss does */
        return run(decoder, decode_table_mod, body, VP_DECODED_CHANGE);
    return VP_DECODED_NOTHING;
}
