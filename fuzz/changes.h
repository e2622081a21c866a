/* Reads an input as changes. Values come from small ranges, so that rules overlap and packets meet them. */
#ifndef CHANGES_H
#define CHANGES_H

#include "engine/export.h"
#include "fuzz.h"

void read_match(struct input *input, struct vp_cube *match);

/* One unusual rule makes the screen give up on its switch, so most inputs keep to a dialect that it can run. */
enum dialect { ANYTHING, SCREENABLE, FEW_FIELDS, ONLY_OUTPUTS };

struct vocabulary {
    unsigned switches;
    enum dialect dialect;
    bool bare; /* writes and outputs are made VP_BARE where P4 could have them */
};

/* Each appends records. */
void read_change(struct input *input, struct vocabulary vocabulary, vp_records *records);
/* Up to 255 prefixes on every switch, as in a routed network. */
void read_routes(struct input *input, struct vocabulary vocabulary, vp_records *records);

#endif
