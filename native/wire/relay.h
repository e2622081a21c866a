/* Runs of frames in a connection's buffer, passed without returning to Python.
 *
 * `stop_types` has a bit for each message type that the caller wants to see. No OpenFlow type is above 63. */
#ifndef VP_RELAY_H
#define VP_RELAY_H

#include "wire/decoder.h"

/* How many bytes come before the first frame that is incomplete, shorter than a header, or of a type to stop at. */
size_t vp_skip_frames(const uint8_t *buffer, size_t size, uint64_t stop_types);

#endif
