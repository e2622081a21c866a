/* The decoder's and the relay's target. An input is a stream of OpenFlow messages.
 *
 * The engine must accept every record that the decoder writes, and the relay must leave the model that decoding and
 * applying each message does. A message's xid, which the decoder ignores, says what else to do with it. */
#include <string.h>

#include "allocation.h"
#include "base/histogram.h"
#include "fuzz.h"
#include "model.h"
#include "wire/parts.h"
#include "wire/relay.h"
#include "world.h"

enum { MAX_MESSAGES = 12, MOST_RULES = 6, MAX_LENGTH = 0xffff, XID_END = 7, XID_JUDGE = 1, XID_BLACK_HOLES = 2 };

/* One side decodes and applies; the other relays. */
struct side {
    struct world world;
    struct vp_decoder decoder;
};

/* A block of exactly the message's size, so that the sanitizer sees any overrun. A length that can't be right is
 * replaced by that of the rest of the input, so that mutations get past the header. */
static uint8_t *read_message(struct input *input, size_t *size)
{
    size_t left = (size_t)(input->end - input->at);
    *size = left < OF_HEADER_SIZE ? 0 : be16(input->at + 2);
    if (*size < OF_HEADER_SIZE || *size > left)
        *size = left < MAX_LENGTH ? left : MAX_LENGTH;
    begin_checks();
    uint8_t *message = malloc(*size);
    end_checks();
    memcpy(message, input->at, *size);
    input->at += *size;
    if (*size >= OF_HEADER_SIZE) {
        message[2] = (uint8_t)(*size >> 8);
        message[3] = (uint8_t)*size;
    }
    return message;
}

static void check_records(const struct vp_decoder *decoder, enum vp_decoded outcome, size_t message_size)
{
    size_t at = 0, count = 0;
    for (; at < decoder->size; count++)
        at += vp_change_size((const struct vp_change *)(decoder->records + at));
    CHECK(at == decoder->size && at <= message_size * VP_MAX_EXPANSION);
    CHECK(outcome == VP_DECODED_REPORT || count == 1);
}

static void apply_records(struct side *side, unsigned manner)
{
    const uint8_t *records = side->decoder.records;
    if (side->decoder.size)
        CHECK(transact(&side->world, (const void *)records, (const void *)(records + side->decoder.size), manner) !=
              VP_MALFORMED);
}

static uint64_t stopped_clock(void)
{
    return 0;
}

/* The relay takes a message whole and logs its change, or leaves the model as it was for the slow path. */
static void relay(struct side *side, const uint8_t *message, size_t size)
{
    struct vp_engine *engine = &side->world.engine;
    static struct vp_histogram latencies;
    struct vp_relay relay = {.most_rules = MOST_RULES, .clock = stopped_clock, .latencies = &latencies};
    uint64_t before = fingerprint(&engine->network);
    size_t done = vp_relay(&relay, &side->decoder, engine, message, size, 0);
    CHECK(done == size || (!done && !relay.passed));
    if (relay.passed)
        CHECK(relay.log.count * sizeof *relay.log.at == side->decoder.size &&
              !memcmp(relay.log.at, side->decoder.records, side->decoder.size));
    else
        CHECK(!relay.log.count && fingerprint(&engine->network) == before);
    free(relay.log.at);
    begin_checks();
    if (!done && vp_decode(&side->decoder, message, size) == VP_DECODED_CHANGE)
        apply_records(side, COMMIT);
    end_checks();
}

static void take_message(struct side *plain, struct side *relayed, const uint8_t *message, size_t size)
{
    unsigned long failures = failed_allocations();
    enum vp_decoded outcome = vp_decode(&plain->decoder, message, size);
    CHECK((outcome == VP_DECODER_NO_MEMORY) == (failed_allocations() > failures));
    CHECK(outcome != VP_UNDECODABLE || plain->decoder.cause[0]);
    if (outcome == VP_DECODED_CHANGE || outcome == VP_DECODED_REPORT) {
        check_records(&plain->decoder, outcome, size);
        apply_records(plain, (outcome == VP_DECODED_CHANGE ? COMMIT : 0) | (message[XID_END] & XID_JUDGE ? JUDGED : 0));
    }
    relay(relayed, message, size);
    CHECK(failed_allocations() ||
          fingerprint(&plain->world.engine.network) == fingerprint(&relayed->world.engine.network));
}

static void check_framing(const uint8_t *data, size_t size)
{
    size_t done = vp_skip_frames(data, size, 0), at = 0;
    while (at < done)
        at += be16(data + at + 2);
    CHECK(at == done && done <= size && !vp_skip_frames(data + done, size - done, 0));
    CHECK(!done || data[1] >= 64 || !vp_skip_frames(data, size, UINT64_C(1) << data[1]));
}

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size)
{
    struct input input = {data, data + size};
    struct plan plan = {1, 1, size > XID_END && data[XID_END] & XID_BLACK_HOLES ? VP_WANT_BLACK_HOLES : VP_WANT_LOOPS,
                        false};
    struct side sides[2];
    check_framing(data, size);
    begin_checks();
    for (size_t i = 0; i < COUNT(sides); i++) {
        CHECK(world_init(&sides[i].world, plan));
        vp_decoder_init(&sides[i].decoder, 0);
    }
    end_checks();
    for (unsigned count = 0; more(&input) && count < MAX_MESSAGES && next_step(); count++) {
        size_t length;
        uint8_t *message = read_message(&input, &length);
        take_message(&sides[0], &sides[1], message, length);
        free(message);
    }
    for (size_t i = 0; i < COUNT(sides); i++) {
        vp_decoder_destroy(&sides[i].decoder);
        world_free(&sides[i].world);
    }
    return 0;
}
