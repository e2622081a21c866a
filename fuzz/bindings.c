/* For the sanitized extension: the objects that the bindings ask Python for count as allocations, and fail too. Every
 * operation on a set makes one, so this also stands for a store of sets that can't grow. */
#include <sys/types.h>

#include "allocation.h"

void *PyErr_NoMemory(void);

#define MAY_FAIL(name, parameters, arguments)                                   \
    void *__real_##name parameters;                                             \
    void *__wrap_##name parameters                                              \
    {                                                                           \
        return allocation_fails() ? PyErr_NoMemory() : __real_##name arguments; \
    }

MAY_FAIL(_PyObject_New, (void *type), (type))
MAY_FAIL(PyList_New, (ssize_t size), (size))
MAY_FAIL(PySet_New, (void *items), (items))
MAY_FAIL(PyBytes_FromStringAndSize, (const char *bytes, ssize_t size), (bytes, size))
