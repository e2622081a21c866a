/* Counts of durations, in buckets that are each about 3% wide. */
#ifndef VP_HISTOGRAM_H
#define VP_HISTOGRAM_H

#include <stdint.h>

enum { VP_STEP_BITS = 5, VP_HISTOGRAM_BUCKETS = 64 << VP_STEP_BITS };

struct vp_histogram {
    uint64_t counts[VP_HISTOGRAM_BUCKETS], largest, total;
};

static inline void vp_histogram_add(struct vp_histogram *histogram, uint64_t value)
{
    unsigned shift = 63 - VP_STEP_BITS - (unsigned)__builtin_clzll(value | 1 << VP_STEP_BITS);
    histogram->counts[(shift << VP_STEP_BITS) + (value >> shift)]++;
    histogram->total += value;
    if (value > histogram->largest)
        histogram->largest = value;
}

/* The largest value that a bucket may hold. */
static inline uint64_t vp_histogram_bound(const struct vp_histogram *histogram, unsigned bucket)
{
    unsigned shift = bucket >> VP_STEP_BITS ? (bucket >> VP_STEP_BITS) - 1 : 0;
    uint64_t bound = ((uint64_t)(bucket - (shift << VP_STEP_BITS) + 1) << shift) - 1;
    return bound < histogram->largest ? bound : histogram->largest;
}

#endif
