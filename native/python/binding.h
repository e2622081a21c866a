/* What the binding files share. Only they include Python.h. */
#ifndef VP_BINDING_H
#define VP_BINDING_H

#define PY_SSIZE_T_CLEAN
#include <Python.h>

#include "base/set.h"

/* It lives as long as the process. One store serves every engine, so that their sets can be compared; the GIL
 * guards it. */
struct vp_module {
    struct vp_sets sets;
    PyTypeObject *set_type, *engine_type, *walk_type;
    PyTypeObject *decoder_type;
    PyObject *undecodable;
};

/* For an instance of a type that vp_add_type made. */
static inline struct vp_module *vp_module_of(PyObject *self)
{
    return PyType_GetModuleState(Py_TYPE(self));
}

int vp_add_type(PyObject *module, PyType_Spec *spec, PyTypeObject **type);
void vp_free_object(PyObject *self);

/* Raises MemoryError if an operation on the way to `set` failed. */
PyObject *vp_wrap_set(struct vp_module *state, vp_set set);
bool vp_unwrap_set(struct vp_module *state, PyObject *object, vp_set *set);
PyObject *vp_wrap_cube(const struct vp_cube *cube);
int vp_unwrap_cube(PyObject *object, void *cube); /* a converter for "O&" */

/* NULL, with TypeError set, unless the object is a _native.Engine. */
struct vp_engine *vp_engine_of(PyObject *engine);
/* For an object that is one. */
struct vp_histogram *vp_latencies_of(PyObject *engine);
uint64_t vp_nanoseconds(void);

/* The record at an offset into a bytes object, which is aligned for it. NULL, with ValueError set, if it is cut. */
const struct vp_change *vp_record_at(PyObject *records, Py_ssize_t offset);
/* -1, with an exception set, unless the object is bytes of whole records. */
Py_ssize_t vp_count_records(PyObject *records);
/* Frees `words`. Raises MemoryError unless they are `whole`. */
PyObject *vp_wrap_records(uint64_t *words, size_t count, bool whole);

/* Appends a new reference to a list, or fails if it is NULL. On failure the list is released and set to NULL. */
void vp_append(PyObject **list, PyObject *item);

/* Each adds its names to the module, and returns -1 with an exception set if it fails. */
int vp_bind_tables(PyObject *module);
int vp_bind_set(PyObject *module);
int vp_bind_engine(PyObject *module);
int vp_bind_walk(PyObject *module);
int vp_bind_records(PyObject *module);
int vp_bind_wire(PyObject *module);
int vp_bind_browse(PyObject *module);
int vp_bind_packet(PyObject *module);

#endif
