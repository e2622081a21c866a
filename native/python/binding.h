/* What the binding files share. Only they include Python.h. */
#ifndef VP_BINDING_H
#define VP_BINDING_H

#define PY_SSIZE_T_CLEAN
#include <Python.h>

/* Each adds its names to the module, and returns -1 with an exception set if it fails. */
int vp_bind_tables(PyObject *module);

#endif
