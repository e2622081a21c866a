/* The messages about groups: GroupMod and the group description reply. */
#include "wire/parts.h"

#define HIGHEST_ID 0xffffff00u /* of a group, and of a bucket */

/* Open vSwitch's extension to OpenFlow 1.0 borrows the layouts of 1.5. */
static bool has_bucket_ids(const struct vp_decoder *decoder)
{
    return decoder->version == OF10 || decoder->version == OF15;
}

static bool decode_bucket11(struct vp_decoder *decoder, struct vp_bytes bytes, uint32_t index)
{
    struct vp_action *bucket = add_action(decoder, VP_A_BUCKET, index);
    bucket->offset = be16(bytes.at + 2);
    bucket->value[0] = be32(bytes.at + 4);
    bucket->value[1] = be32(bytes.at + 8);
    return vp_decode_actions(decoder, after(bytes, 16), bucket);
}

static bool decode_bucket15(struct vp_decoder *decoder, struct vp_bytes bytes, enum vp_group_type group_type)
{
    enum { WEIGHT, WATCH_PORT, WATCH_GROUP };
    const uint8_t *fixed = take(&bytes, 8);
    struct vp_bytes actions = {take(&bytes, be16(fixed + 2)), be16(fixed + 2)};
    if (!actions.at || be32(fixed + 4) > HIGHEST_ID)
        return vp_refuse(decoder, "a bucket has a bad length or id");
    struct vp_action *bucket = add_action(decoder, VP_A_BUCKET, be32(fixed + 4));
    bucket->offset = group_type == VP_GROUP_SELECT;
    bucket->value[0] = VP_PORT_ANY;
    bucket->value[1] = VP_GROUP_ANY;
    while (bytes.size) {
        uint16_t type;
        struct vp_bytes value;
        if (!vp_take_property(decoder, &bytes, &type, &value))
            return false;
        if (type == WEIGHT && value.size >= 2)
            bucket->offset = be16(value.at);
        else if ((type == WATCH_PORT || type == WATCH_GROUP) && value.size == 4)
            bucket->value[type == WATCH_GROUP] = be32(value.at);
        else
            return vp_refuse(decoder, "bucket property %u is unknown, or has a bad length", type);
    }
    return vp_decode_actions(decoder, actions, bucket);
}

static bool repeats_id(const struct vp_change *group, const struct vp_action *bucket)
{
    const struct vp_action *other = vp_change_actions(group);
    while (other->arg != bucket->arg)
        other = vp_action_next(other);
    return other != bucket;
}

static bool decode_buckets(struct vp_decoder *decoder, struct vp_bytes list, struct vp_change *group)
{
    if (group->table > VP_GROUP_FAST_FAILOVER)
        return vp_refuse(decoder, "the group has the unknown type %u", group->table);
    bool ids = has_bucket_ids(decoder);
    uint32_t count = 0, unused_from = 0;
    for (struct vp_bytes bytes; list.size; count++) {
        const struct vp_action *bucket = next_slot(decoder);
        if (!take_item(decoder, &list, 0, ids ? 8 : 16, "a bucket", &bytes) ||
            !(ids ? decode_bucket15(decoder, bytes, group->table) : decode_bucket11(decoder, bytes, count)))
            return false;
        if (bucket->arg >= unused_from)
            unused_from = bucket->arg + 1;
        else if (repeats_id(group, bucket))
            return vp_refuse(decoder, "two buckets have the id %u", bucket->arg);
    }
    end_change(decoder, group);

    if (group->command == VP_GROUP_DELETE && decoder->version != OF13 && decoder->version != OF14) {
        drop_slots(decoder, vp_change_actions(group));
        group->action_count = count = 0;
    }
    if (group->command == VP_GROUP_DELETE || group->command == VP_GROUP_REMOVE_BUCKET)
        return !count || vp_refuse(decoder, "a GroupMod that removes has buckets");
    return group->table != VP_GROUP_INDIRECT || count == 1 ||
           vp_refuse(decoder, "an indirect group has %u buckets", count);
}

/* The properties after the buckets say how a select group chooses, and every choice is checked anyway. */
static bool decode_buckets_and_properties(struct vp_decoder *decoder, struct vp_bytes rest, size_t buckets_size,
                                          struct vp_change *group)
{
    struct vp_bytes buckets = {take(&rest, buckets_size), buckets_size}, value;
    if (!buckets.at)
        return vp_refuse(decoder, "the list of buckets has a bad length");
    for (uint16_t type; rest.size;)
        if (!vp_take_property(decoder, &rest, &type, &value))
            return false;
    return decode_buckets(decoder, buckets, group);
}

/* `fixed` has the type at 2, the id at 4, and with bucket ids the size of the buckets at 8. */
static bool decode_group(struct vp_decoder *decoder, enum vp_command command, const uint8_t *fixed, uint32_t bucket_id,
                         struct vp_bytes rest)
{
    struct vp_change *group = add_change(decoder, command);
    group->table = fixed[2];
    group->group = be32(fixed + 4);
    group->port = bucket_id;
    if (group->group > HIGHEST_ID && !(group->group == VP_GROUP_ALL && command == VP_GROUP_DELETE))
        return vp_refuse(decoder, "the group id %#x is reserved", group->group);
    return decode_buckets_and_properties(decoder, rest, has_bucket_ids(decoder) ? be16(fixed + 8) : rest.size, group);
}

static enum vp_command group_command(const struct vp_decoder *decoder, unsigned number)
{
    switch (number) {
    case 0:
        return VP_GROUP_ADD;
    case 1:
        return VP_GROUP_MODIFY;
    case 2:
        return VP_GROUP_DELETE;
    case 3:
        return has_bucket_ids(decoder) ? VP_GROUP_INSERT_BUCKET : VP_COMMAND_COUNT;
    case 5:
        return has_bucket_ids(decoder) ? VP_GROUP_REMOVE_BUCKET : VP_COMMAND_COUNT;
    case 0x8000:
        return VP_GROUP_ADD_OR_MODIFY;
    default:
        return VP_COMMAND_COUNT;
    }
}

static bool suits_command(uint32_t bucket_id, enum vp_command command)
{
    if (bucket_id == VP_BUCKET_ALL)
        return command != VP_GROUP_INSERT_BUCKET;
    return (command == VP_GROUP_INSERT_BUCKET || command == VP_GROUP_REMOVE_BUCKET) &&
           (bucket_id <= HIGHEST_ID || bucket_id >= VP_BUCKET_FIRST);
}

bool vp_decode_group_mod(struct vp_decoder *decoder, struct vp_bytes body)
{
    const uint8_t *fixed = take(&body, has_bucket_ids(decoder) ? 16 : 8);
    if (!fixed)
        return vp_refuse(decoder, "the GroupMod is cut short");
    enum vp_command command = group_command(decoder, be16(fixed));
    if (command == VP_COMMAND_COUNT)
        return vp_refuse(decoder, "the GroupMod has the unknown command %u", be16(fixed));
    uint32_t bucket_id = has_bucket_ids(decoder) ? be32(fixed + 12) : VP_BUCKET_ALL;
    if (!suits_command(bucket_id, command))
        return vp_refuse(decoder, "the bucket id %#x doesn't suit the GroupMod's command", bucket_id);
    return decode_group(decoder, command, fixed, bucket_id, body);
}

bool vp_decode_group_reply(struct vp_decoder *decoder, struct vp_bytes body)
{
    size_t fixed_size = has_bucket_ids(decoder) ? 16 : 8;
    for (struct vp_bytes entry; body.size;)
        if (!take_item(decoder, &body, 0, fixed_size, "a listed group", &entry) ||
            !decode_group(decoder, VP_GROUP_ADD, entry.at, VP_BUCKET_ALL, after(entry, fixed_size)))
            return false;
    return true;
}
