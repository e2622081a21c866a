/* Reading, writing and matching the bits of a symbolic header. */
#include "walk/header.h"

#include <string.h>

static uint64_t bit_of(unsigned at)
{
    return UINT64_C(1) << (63 - at % 64);
}

const struct vp_word *vp_word(const struct vp_walk *walk, uint32_t id)
{
    static const struct vp_word unchanged;
    return id ? vp_string_bytes(&walk->words, id) : &unchanged;
}

static size_t word_size(const struct vp_word *word)
{
    return word->moved ? sizeof *word : offsetof(struct vp_word, from);
}

/* Copies a word with the bits of `mask` reset to unchanged. */
static void open_word(const struct vp_walk *walk, uint32_t id, uint64_t mask, struct vp_word *word)
{
    const struct vp_word *old = vp_word(walk, id);
    memset(word, 0, sizeof *word);
    memcpy(word, old, word_size(old));
    for (uint64_t moved = word->moved & mask; moved; moved &= moved - 1)
        word->from[63 - __builtin_ctzll(moved)] = 0;
    word->known &= ~mask;
    word->value &= ~mask;
    word->unknown &= ~mask;
    word->moved &= ~mask;
}

static void store_word(struct vp_walk *walk, struct vp_header *header, unsigned index, const struct vp_word *word)
{
    bool changed = word->known | word->unknown | word->moved;
    header->words[index] = changed ? vp_walk_intern(walk, &walk->words, word, word_size(word)) : 0;
    if (index >= VP_TUNNEL_WORD && index < VP_PIPELINE_WORD)
        header->flags |= VP_TUNNEL_SET << (index - VP_TUNNEL_WORD);
}

vp_symbol vp_read_bit(const struct vp_walk *walk, const struct vp_header *header, unsigned at)
{
    const struct vp_word *word = vp_word(walk, header->words[at / 64]);
    if (word->known & bit_of(at))
        return word->value & bit_of(at) ? VP_ONE : VP_ZERO;
    if (word->unknown & bit_of(at))
        return VP_UNKNOWN;
    return word->moved & bit_of(at) ? word->from[at % 64] : (vp_symbol)at;
}

void vp_read(const struct vp_walk *walk, const struct vp_header *header, unsigned at, unsigned width, vp_symbol *bits)
{
    for (unsigned i = 0; i < width; i++)
        bits[i] = vp_read_bit(walk, header, at + i);
}

void vp_write(struct vp_walk *walk, struct vp_header *header, unsigned at, unsigned width, const vp_symbol *bits)
{
    for (unsigned end = at + width; at < end;) {
        unsigned index = at / 64, stop = end < (index + 1) * 64 ? end : (index + 1) * 64;
        struct vp_word word;
        open_word(walk, header->words[index], vp_ones(stop - at) << ((index + 1) * 64 - stop), &word);
        for (; at < stop; at++, bits++) {
            if (*bits == VP_ZERO || *bits == VP_ONE) {
                word.known |= bit_of(at);
                word.value |= *bits == VP_ONE ? bit_of(at) : 0;
            } else if (*bits == VP_UNKNOWN) {
                word.unknown |= bit_of(at);
            } else if (*bits != at) {
                word.moved |= bit_of(at);
                word.from[at % 64] = *bits;
            }
        }
        store_word(walk, header, index, &word);
    }
}

void vp_move(struct vp_walk *walk, struct vp_header *header, unsigned to, unsigned from, unsigned width)
{
    vp_symbol bits[128];
    vp_read(walk, header, from, width, bits);
    vp_write(walk, header, to, width, bits);
}

void vp_write_unknown(struct vp_walk *walk, struct vp_header *header, unsigned at, unsigned width)
{
    vp_symbol bits[128];
    for (unsigned i = 0; i < width; i++)
        bits[i] = VP_UNKNOWN;
    vp_write(walk, header, at, width, bits);
}

void vp_write_masked(struct vp_walk *walk, struct vp_header *header, unsigned at, unsigned width,
                     const uint64_t value[2], const uint64_t mask[2])
{
    struct vp_cube written;
    unsigned first = at / 64, last = (at + width - 1) / 64;
    for (unsigned index = first; index <= last; index++)
        written.value[index] = written.mask[index] = 0;
    vp_cube_set_wide(&written, at, width, value, mask);
    for (unsigned index = first; index <= last; index++) {
        struct vp_word word;
        open_word(walk, header->words[index], written.mask[index], &word);
        word.known |= written.mask[index];
        word.value |= written.value[index];
        store_word(walk, header, index, &word);
    }
}

void vp_write_constant(struct vp_walk *walk, struct vp_header *header, unsigned at, unsigned width, uint64_t value)
{
    vp_write_masked(walk, header, at, width, (uint64_t[]){value, 0}, (uint64_t[]){UINT64_MAX, UINT64_MAX});
}

bool vp_read_constant(const struct vp_walk *walk, const struct vp_header *header, unsigned at, unsigned width,
                      uint64_t *value)
{
    const struct vp_word *first = vp_word(walk, header->words[at / 64]);
    const struct vp_word *last = vp_word(walk, header->words[(at + width - 1) / 64]);
    *value = vp_bits((uint64_t[]){first->value, last->value}, at % 64, width);
    return vp_bits((uint64_t[]){first->known, last->known}, at % 64, width) == vp_ones(width);
}

vp_set vp_matching(struct vp_walk *walk, const struct vp_header *header, const struct vp_term *terms, size_t count)
{
    struct vp_term plain[VP_WORDS], unknown[VP_WORDS];
    size_t plain_count = 0, unknown_count = 0;
    bool moved = false;
    for (const struct vp_term *term = terms; term < terms + count; term++) {
        const struct vp_word *word = vp_word(walk, header->words[term->word]);
        if ((word->value ^ term->value) & word->known & term->mask)
            return VP_EMPTY;
        uint64_t mask = term->mask & ~(word->known | word->unknown | word->moved);
        plain[plain_count++] = (struct vp_term){term->word, term->value, mask};
        unknown[unknown_count++] = (struct vp_term){VP_WORDS + term->word, term->value, term->mask & word->unknown};
        moved |= (word->moved & term->mask) != 0;
    }
    if (moved) {
        struct vp_cube start;
        vp_cube_from_terms(&start, plain, plain_count);
        for (const struct vp_term *term = terms; term < terms + count; term++) {
            const struct vp_word *word = vp_word(walk, header->words[term->word]);
            for (uint64_t bits = word->moved & term->mask; bits; bits &= bits - 1) {
                unsigned shift = (unsigned)__builtin_ctzll(bits), from = word->from[63 - shift];
                uint64_t value = term->value >> shift & 1;
                if (vp_bits(start.mask, from, 1) && vp_bits(start.value, from, 1) != value)
                    return VP_EMPTY;
                vp_cube_set(&start, from, 1, value, 1);
            }
        }
        plain_count = vp_cube_to_terms(&start, plain);
    }
    return vp_set_of_terms(walk->sets, plain, plain_count,
                           vp_set_of_terms(walk->sets, unknown, unknown_count, VP_FULL));
}

void vp_header_given(const struct vp_walk *walk, const struct vp_header *header, const struct vp_cube *start,
                     struct vp_cube *now)
{
    for (unsigned index = 0; index < VP_WORDS; index++) {
        const struct vp_word *word = vp_word(walk, header->words[index]);
        uint64_t unchanged = start->mask[index] & ~(word->known | word->unknown | word->moved);
        now->mask[index] = word->known | unchanged;
        now->value[index] = word->value | (start->value[index] & unchanged);
        for (uint64_t bits = word->moved; bits; bits &= bits - 1) {
            unsigned bit = 63 - (unsigned)__builtin_ctzll(bits), from = word->from[bit];
            vp_cube_set(now, index * 64 + bit, 1, vp_bits(start->value, from, 1), vp_bits(start->mask, from, 1));
        }
    }
}
