/* The wrappers of allocation.h. */
#include "allocation.h"

#include <stdatomic.h>
#include <stddef.h>

#define EXPORTED __attribute__((visibility("default"))) /* for ctypes */

/* The engine allocates on two threads when it sorts a large table. */
static atomic_ulong made, failed;
static unsigned long first_to_fail;
static unsigned checks, steps_since_failure;
static bool lasts, in_sweep;

EXPORTED void fail_allocation(unsigned long nth, bool lasting)
{
    made = failed = 0;
    first_to_fail = nth;
    lasts = lasting;
}

EXPORTED unsigned long failed_allocations(void)
{
    return failed;
}

EXPORTED unsigned long counted_allocations(void)
{
    return made;
}

bool allocation_fails(void)
{
    if (checks || !first_to_fail)
        return false;
    unsigned long number = ++made;
    bool fails = number == first_to_fail || (lasts && number > first_to_fail);
    failed += fails;
    return fails;
}

void begin_checks(void)
{
    checks++;
}

void end_checks(void)
{
    checks--;
}

void sweep_allocation(unsigned long nth, bool lasting)
{
    fail_allocation(nth, lasting);
    in_sweep = nth != 0;
    steps_since_failure = 0;
}

bool sweeping(void)
{
    return in_sweep;
}

bool worth_checking(void)
{
    return !in_sweep || failed;
}

bool next_step(void)
{
    if (!failed)
        return true;
    first_to_fail = 0;
    return !in_sweep || !steps_since_failure++;
}

void *__real_malloc(size_t size);
void *__real_calloc(size_t count, size_t size);
void *__real_realloc(void *memory, size_t size);

void *__wrap_malloc(size_t size)
{
    return allocation_fails() ? NULL : __real_malloc(size);
}

void *__wrap_calloc(size_t count, size_t size)
{
    return allocation_fails() ? NULL : __real_calloc(count, size);
}

void *__wrap_realloc(void *memory, size_t size)
{
    return allocation_fails() ? NULL : __real_realloc(memory, size);
}
