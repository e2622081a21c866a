/* The slow half of VP_RESERVE. */
#include "base/vector.h"

#include <stdlib.h>
#include <string.h>

bool vp_grow(void *array_pointer, uint32_t *capacity, size_t wanted, size_t item_size)
{
    size_t grown = (size_t)*capacity + *capacity / 2 + 2;
    if (grown < wanted)
        grown = wanted;
    if (grown > INT32_MAX)
        return false;
    void *array;
    memcpy(&array, array_pointer, sizeof array);
    array = realloc(array, grown * item_size);
    if (!array)
        return false;
    memcpy(array_pointer, &array, sizeof array);
    *capacity = (uint32_t)grown;
    return true;
}
