/* Allocations that fail on request. The linker's --wrap sends malloc, calloc and realloc here, so the code under test
 * has no hook. */
#ifndef ALLOCATION_H
#define ALLOCATION_H

#include <stdbool.h>

/* Makes the Nth allocation from now fail, counting from 1, or none for 0. If `lasting`, so do all after it. */
void fail_allocation(unsigned long nth, bool lasting);
/* How many have been asked for since that call, and how many of those have failed. */
unsigned long counted_allocations(void);
unsigned long failed_allocations(void);
/* Counts one allocation, and says whether it is to fail. */
bool allocation_fails(void);

/* The checks' own allocations neither count nor fail. These nest. */
void begin_checks(void);
void end_checks(void);

/* A sweep runs an input once for each of its allocations. All that comes before the failure was checked by an earlier
 * run, so a target skips its slow checks until then, and stops one step after it. */
void sweep_allocation(unsigned long nth, bool lasting);
bool sweeping(void);
bool worth_checking(void);
/* Ends a lasting failure, if it has begun. False if the target should stop. */
bool next_step(void);

#endif
