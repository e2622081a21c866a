/* A small network under test, and the properties that must hold of whatever is done to it.
 *
 * It is a ring: port 1 of each switch is linked to port 2 of the next, and ports 3 and 4 are edges. Its first watch is
 * for one fate, and exact walks check what the screen, the regions and the pieces say of that fate. */
#ifndef WORLD_H
#define WORLD_H

#include "fates.h"

enum { MAX_SWITCHES = 4, PORTS = 4 };

struct world {
    struct vp_sets sets;
    struct vp_engine engine;
    enum vp_wanted fate;
    unsigned suspicion;
    vp_set valid;
    bool wild; /* it has rules that no decoder or parser makes, so only its memory and its journal are checked */
};

struct plan {
    unsigned switches, vlan_limit;
    enum vp_wanted fate; /* loops, black holes or exits */
    bool settles;
};

/* False if memory ran out. It must be freed either way. */
bool world_init(struct world *world, struct plan plan);
void world_free(struct world *world);

enum manner {
    COMMIT = 1,
    QUIETLY = 2,  /* by the quiet path if that takes it */
    JUDGED = 4,   /* compare the screen and the region with exact walks */
    STANDING = 8, /* with the watch told what stands, so that a repair must wake it too */
};

/* One transaction, of the records up to `end`. */
enum vp_status transact(struct world *world, const struct vp_change *first, const struct vp_change *end,
                        unsigned manner);
/* Cuts some packets into pieces, and checks that walking those finds what one walk of them all does. */
void survey(struct world *world, vp_set region, bool for_fate);

#endif
