/* The engine's target, with the bare writes and outputs that P4 programs are compiled to. */
#define BARE true
#include "target_engine.c"
