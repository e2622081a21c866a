/* Checks on the model's contents, made the slow way. */
#ifndef MODEL_H
#define MODEL_H

#include "engine/network.h"

/* A hash of every rule, group, port, link and setting, whatever order they are stored in. */
uint64_t fingerprint(const struct vp_network *network);

/* Between transactions: the counts, the references and the trie agree with the rules. */
void audit(const struct vp_network *network);

#endif
