/* A chained hash table of reference-counted strings. */
#include "base/intern.h"

#include <stdlib.h>
#include <string.h>

static uint32_t hash_bytes(const unsigned char *bytes, size_t size)
{
    uint64_t even = size, odd = 0, pair[2];
    for (; size >= sizeof pair; bytes += sizeof pair, size -= sizeof pair) {
        memcpy(pair, bytes, sizeof pair);
        even = vp_mix(even, pair[0]);
        odd = vp_mix(odd, pair[1]);
    }
    if (size) {
        pair[0] = pair[1] = 0;
        memcpy(pair, bytes, size);
        even = vp_mix(even, pair[0]);
        odd = vp_mix(odd, pair[1]);
    }
    return (uint32_t)vp_mix(even, odd << 17 | odd >> 47);
}

static void link_string(struct vp_intern *table, uint32_t id)
{
    struct vp_string *string = vp_string(table, id);
    uint32_t *bucket = &table->buckets[string->hash & (table->bucket_count - 1)];
    string->next = *bucket;
    *bucket = id;
}

static bool make_room(struct vp_intern *table)
{
    /* free_ids can always take every id, so that releasing never allocates. */
    if (!VP_RESERVE(table->strings, 1) ||
        !VP_RESERVE(table->free_ids, table->strings.count + 1 - table->free_ids.count))
        return false;
    if (table->strings.count < table->bucket_count / 2)
        return true;
    uint32_t count = table->bucket_count ? table->bucket_count * 4 : 32;
    uint32_t *buckets = calloc(count, sizeof *buckets);
    if (!buckets)
        return false;
    free(table->buckets);
    table->buckets = buckets;
    table->bucket_count = count;
    for (uint32_t id = 1; id <= table->strings.count; id++)
        if (vp_string(table, id))
            link_string(table, id);
    return true;
}

static inline uint32_t find(const struct vp_intern *table, uint32_t hash, const void *bytes, size_t size)
{
    uint32_t id = table->buckets ? table->buckets[hash & (table->bucket_count - 1)] : 0;
    for (; id; id = vp_string(table, id)->next)
        if (vp_string(table, id)->hash == hash && vp_string(table, id)->size == size &&
            (!size || !memcmp(vp_string_bytes(table, id), bytes, size)))
            break;
    return id;
}

uint32_t vp_intern_find(const struct vp_intern *table, const void *bytes, size_t size)
{
    return find(table, hash_bytes(bytes, size), bytes, size);
}

uint32_t vp_intern(struct vp_intern *table, const void *bytes, size_t size)
{
    uint32_t hash = hash_bytes(bytes, size), found = find(table, hash, bytes, size);
    if (found) {
        vp_string(table, found)->references++;
        return found;
    }
    struct vp_string *string = make_room(table) ? malloc(sizeof *string + table->note_size + size) : NULL;
    if (!string)
        return 0;
    *string = (struct vp_string){.references = 1, .hash = hash, .size = (uint32_t)size};
    memset(string->words, 0, table->note_size);
    if (size)
        memcpy((char *)string->words + table->note_size, bytes, size);
    uint32_t id = table->free_ids.count ? table->free_ids.at[--table->free_ids.count] : ++table->strings.count;
    table->strings.at[id - 1] = string;
    link_string(table, id);
    return id;
}

void vp_intern_release(struct vp_intern *table, uint32_t id)
{
    struct vp_string *string = vp_string(table, id);
    if (--string->references)
        return;
    uint32_t *link = &table->buckets[string->hash & (table->bucket_count - 1)];
    while (*link != id)
        link = &vp_string(table, *link)->next;
    *link = string->next;
    free(string);
    table->strings.at[id - 1] = NULL;
    table->free_ids.at[table->free_ids.count++] = id;
}

void vp_intern_free(struct vp_intern *table)
{
    for (uint32_t i = 0; i < table->strings.count; i++)
        free(table->strings.at[i]);
    free(table->strings.at);
    free(table->free_ids.at);
    free(table->buckets);
    *table = (struct vp_intern){.note_size = table->note_size};
}
