/* The loops over a buffer of frames. */
#include "wire/relay.h"

#include "wire/parts.h"

/* The length of the frame at the start of the buffer, or 0 to stop there. */
static inline size_t passable(const uint8_t *buffer, size_t size, uint64_t stop_types)
{
    if (size < OF_HEADER_SIZE || (buffer[1] < 64 && stop_types >> buffer[1] & 1))
        return 0;
    size_t length = be16(buffer + 2);
    return length < OF_HEADER_SIZE || length > size ? 0 : length;
}

size_t vp_skip_frames(const uint8_t *buffer, size_t size, uint64_t stop_types)
{
    size_t done = 0;
    for (size_t length; (length = passable(buffer + done, size - done, stop_types));)
        done += length;
    return done;
}
