/* Single NXM and OXM entries: which field of the table a header names, and its value and mask. */
#include "wire/parts.h"

enum { CLASS_BASIC = 0x8000, CLASS_EXPERIMENTER = 0xffff };
enum { OXM_PBB_UCA = 41, OXM_ACTSET_OUTPUT = 43, ONF_OLD_PBB_UCA = 2560 };

/* The table's classes are 0, 1, 0x8000 and 0x8001. */
static bool is_indexed(unsigned class)
{
    return !(class & 0x7ffe);
}

static uint8_t *index_entry(struct vp_decoder *decoder, unsigned class, unsigned number)
{
    return &decoder->field_ids[class >> 14 | (class & 1)][number];
}

static void index_field(struct vp_decoder *decoder, uint32_t wire_id, unsigned field)
{
    unsigned class = wire_id >> 7 & 0xffff;
    assert(is_indexed(class));
    if (wire_id)
        *index_entry(decoder, class, wire_id & 0x7f) = (uint8_t)field;
}

void vp_index_fields(struct vp_decoder *decoder)
{
    memset(decoder->field_ids, VP_NO_FIELD, sizeof decoder->field_ids);
    for (unsigned field = 0; field < VP_FIELD_COUNT; field++) {
        index_field(decoder, vp_fields[field].oxm, field);
        index_field(decoder, vp_fields[field].nxm, field);
    }
    for (unsigned need = 0; need < VP_PREREQUISITE_COUNT; need++) {
        struct vp_cube cubes[2];
        size_t count = vp_prerequisite_cubes((enum vp_prerequisite)need, cubes);
        for (size_t i = 0; i < 2; i++) {
            struct vp_need *to = &decoder->needs[need][i];
            memcpy(to->value, cubes[i % count].value, sizeof to->value);
            memcpy(to->mask, cubes[i % count].mask, sizeof to->mask);
        }
    }
}

/* The ONF's extensions bring three later fields to OpenFlow 1.3. Their first edition put the field's number after
 * the experimenter's. */
static bool take_experimenter(struct vp_decoder *decoder, struct vp_bytes *bytes, struct vp_oxm *oxm)
{
    const uint8_t *experimenter = oxm->length < 4 ? NULL : take(bytes, 4);
    if (!experimenter)
        return vp_refuse(decoder, "an experimenter's field is cut short");
    oxm->length -= 4;
    if (be32(experimenter) != ONF_ID)
        return true;
    if (oxm->number >= OXM_PBB_UCA && oxm->number <= OXM_ACTSET_OUTPUT) {
        oxm->field = *index_entry(decoder, CLASS_BASIC, oxm->number);
    } else if (!oxm->number && oxm->length >= 2 && bytes->size >= 2 && be16(bytes->at) == ONF_OLD_PBB_UCA) {
        take(bytes, 2);
        oxm->length -= 2;
        oxm->field = VP_F_PBB_UCA;
    }
    return true;
}

bool vp_take_oxm_header(struct vp_decoder *decoder, struct vp_bytes *bytes, struct vp_oxm *oxm)
{
    const uint8_t *header = take(bytes, 4);
    if (!header)
        return vp_refuse(decoder, "a field's header is cut short");
    oxm->class = be16(header);
    oxm->number = header[2] >> 1;
    oxm->masked = header[2] & 1;
    oxm->length = header[3];
    oxm->field = is_indexed(oxm->class) ? *index_entry(decoder, oxm->class, oxm->number) : VP_NO_FIELD;
    /* NXM_NX_COOKIE has the number of NXM_NX_MPLS_TTL. */
    if (oxm->field == VP_F_MPLS_TTL && oxm->length == 8 << oxm->masked)
        oxm->field = VP_NO_FIELD;
    return oxm->class != CLASS_EXPERIMENTER || take_experimenter(decoder, bytes, oxm);
}

bool vp_read_number(const uint8_t *at, size_t size, uint64_t number[2])
{
    uint64_t low = 0, high = 0, lost = 0;
    switch (size) {
    case 2:
        low = be16(at);
        break;
    case 4:
        low = be32(at);
        break;
    case 6:
        low = be48(at);
        break;
    default:
        for (size_t i = 0; i < size; i++) {
            lost |= high >> 56;
            high = high << 8 | low >> 56;
            low = low << 8 | at[i];
        }
    }
    number[0] = low;
    number[1] = high;
    return !lost;
}

bool vp_take_oxm(struct vp_decoder *decoder, struct vp_bytes *bytes, struct vp_oxm *oxm)
{
    if (!vp_take_oxm_header(decoder, bytes, oxm))
        return false;
    const uint8_t *payload = take(bytes, oxm->length);
    if (!payload || oxm->length & oxm->masked)
        return vp_refuse(decoder, "field %u of class %#x has a bad length", oxm->number, oxm->class);

    size_t size = oxm->length >> oxm->masked;
    bool value_fits = vp_read_number(payload, size, oxm->value), mask_fits = true;
    oxm->mask[0] = oxm->mask[1] = UINT64_MAX;
    if (oxm->masked)
        mask_fits = vp_read_number(payload + size, size, oxm->mask);
    oxm->too_wide = false;
    if (oxm->field == VP_NO_FIELD)
        return true;

    const struct vp_field *field = &vp_fields[oxm->field];
    if (oxm->field == VP_F_TUN_METADATA0) /* as long as the option that it is mapped to */
        oxm->too_wide = !value_fits || !mask_fits || oxm->value[1] || (oxm->masked && oxm->mask[1]);
    else if (size != field->wire_bytes)
        return vp_refuse(decoder, "%s has a bad length", field->name);
    if (oxm->too_wide)
        return true;

    oxm->mask[0] &= vp_field_bits(oxm->field);
    oxm->mask[1] &= field->width > 64 ? UINT64_MAX : 0;
    if (oxm->value[0] & ~oxm->mask[0] || oxm->value[1] & ~oxm->mask[1])
        return vp_refuse(decoder, "the value of %s has bits outside its mask or its width", field->name);
    return true;
}
