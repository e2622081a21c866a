/* Runs of frames in a connection's buffer, passed without returning to Python.
 *
 * `stop_types` has a bit for each message type that the caller wants to see. No OpenFlow type is above 63. */
#ifndef VP_RELAY_H
#define VP_RELAY_H

#include "base/vector.h"
#include "wire/decoder.h"

/* How many bytes come before the first frame that is incomplete, shorter than a header, or of a type to stop at. */
size_t vp_skip_frames(const uint8_t *buffer, size_t size, uint64_t stop_types);

struct vp_engine;
struct vp_histogram;

/* One connection's way into an engine. */
struct vp_relay {
    VP_VECTOR(uint64_t) log; /* the records of the committed changes, for the owner to empty and free */
    uint64_t passed;         /* how many there have been */
    uint64_t most_rules;     /* with so many in the model, it stops at a change that may add one */
    uint64_t (*clock)(void); /* if set, each change's time goes in `latencies` */
    struct vp_histogram *latencies;
};

/* The same for a controller's frames, whose changes it commits to the engine. It also stops at a frame that is
 * undecodable or that the engine won't take quietly; that one leaves the model as it was. */
size_t vp_relay(struct vp_relay *relay, struct vp_decoder *decoder, struct vp_engine *engine, const uint8_t *buffer,
                size_t size, uint64_t stop_types);

#endif
