/* Runs of frames in a connection's buffer, passed without returning to Python.
 *
 * `stop_types` has a bit for each message type that the caller wants to see. No OpenFlow type is above 63. */
#ifndef VP_RELAY_H
#define VP_RELAY_H

#include "wire/decoder.h"

/* How many bytes come before the first frame that is incomplete, shorter than a header, or of a type to stop at. */
size_t vp_skip_frames(const uint8_t *buffer, size_t size, uint64_t stop_types);

struct vp_engine;

/* The same for a controller's frames, whose changes it commits to the engine and adds to `passed`. It also stops at a
 * frame that is undecodable or that the engine won't take quietly; that one leaves the model as it was. */
size_t vp_relay(struct vp_decoder *decoder, struct vp_engine *engine, const uint8_t *buffer, size_t size,
                uint64_t stop_types, uint64_t *passed);

#endif
