/* The loops over a buffer of frames. */
#include "wire/relay.h"

#include <string.h>

#include "base/histogram.h"
#include "engine/engine.h"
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

static bool commit(struct vp_relay *relay, const struct vp_decoder *decoder, struct vp_engine *engine)
{
    const struct vp_change *change = (const struct vp_change *)decoder->records;
    size_t words = decoder->size / sizeof(uint64_t);
    if ((engine->network.rule_count >= relay->most_rules && change->command < VP_DELETE) ||
        !VP_RESERVE(relay->log, words) || !vp_engine_try(engine, change))
        return false;
    memcpy(relay->log.at + relay->log.count, change, decoder->size);
    relay->log.count += (uint32_t)words;
    relay->passed++;
    return true;
}

size_t vp_relay(struct vp_relay *relay, struct vp_decoder *decoder, struct vp_engine *engine, const uint8_t *buffer,
                size_t size, uint64_t stop_types)
{
    size_t done = 0;
    uint64_t start = relay->clock ? relay->clock() : 0;
    for (size_t length; (length = passable(buffer + done, size - done, stop_types)); done += length) {
        switch (vp_decode(decoder, buffer + done, length)) {
        case VP_DECODED_CHANGE:
            if (!commit(relay, decoder, engine))
                return done;
            if (relay->clock) {
                uint64_t end = relay->clock();
                vp_histogram_add(relay->latencies, end - start);
                start = end;
            }
            break;
        case VP_DECODED_NOTHING:
        case VP_DECODED_REPORT: /* from a controller, it says nothing about the switch */
            break;
        case VP_UNDECODABLE:
        case VP_DECODER_NO_MEMORY:
            return done;
        }
    }
    return done;
}
