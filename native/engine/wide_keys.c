/* Comparing wide keys two slots at a time, on processors that have AVX2. */
#include "engine/trie.h"

#if VP_MAY_HAVE_AVX2
#include <immintrin.h>

#define AVX2 __attribute__((target("avx2")))

/* Each half has a slot: its value, then its mask. An odd last slot is read with the one before it again. */
AVX2 static __m256i load(const struct vp_slot *key, uint32_t slot, uint32_t width)
{
    return _mm256_loadu_si256((const __m256i *)(key + (slot + 2 <= width ? slot : width - 2)));
}

AVX2 static __m256i masks_of(__m256i slots)
{
    return _mm256_srli_si256(slots, 8);
}

AVX2 bool vp_keys_overlap_avx2(const struct vp_slot *a, const struct vp_slot *b, uint32_t width)
{
    for (uint32_t slot = 0; slot < width; slot += 2) {
        __m256i left = load(a, slot, width), right = load(b, slot, width);
        if (!_mm256_testz_si256(_mm256_xor_si256(left, right), masks_of(_mm256_and_si256(left, right))))
            return false;
    }
    return true;
}

AVX2 bool vp_key_covers_avx2(const struct vp_slot *outer, const struct vp_slot *inner, uint32_t width)
{
    for (uint32_t slot = 0; slot < width; slot += 2) {
        __m256i left = load(outer, slot, width), right = load(inner, slot, width);
        __m256i agreed = _mm256_andnot_si256(_mm256_xor_si256(left, right), masks_of(right));
        if (!_mm256_testc_si256(agreed, masks_of(left)))
            return false;
    }
    return true;
}
#endif
