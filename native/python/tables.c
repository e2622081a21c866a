/* Hands the field and action tables to Python, so that it needs no copy of them. */
#include "python/binding.h"

#include "model/change.h"

static PyObject *field_row(size_t index)
{
    const struct vp_field *field = &vp_fields[index];
    return Py_BuildValue("(ssssiiisNiII)", field->name, field->alias, field->oxm_name, field->nxm_name, field->offset,
                         field->width, field->wire_bytes, field->format, PyBool_FromLong(field->maskable),
                         field->prerequisite, field->oxm, field->nxm);
}

static PyObject *action_row(size_t index)
{
    static const char *const names[] = {
#define ACTION(name) #name,
#include "model/actions.def"
#undef ACTION
    };
    return PyUnicode_FromString(names[index]);
}

static PyObject *prerequisite_row(size_t index)
{
    struct vp_cube cubes[2];
    size_t count = vp_prerequisite_cubes((enum vp_prerequisite)index, cubes);
    const char *first = (const char *)&cubes[0], *second = (const char *)&cubes[1];
    Py_ssize_t size = sizeof *cubes;
    return count == 1 ? Py_BuildValue("(y#)", first, size) : Py_BuildValue("(y#y#)", first, size, second, size);
}

static int add_table(PyObject *module, const char *name, size_t count, PyObject *(*row)(size_t))
{
    PyObject *table = PyTuple_New((Py_ssize_t)count);
    for (size_t i = 0; table && i < count; i++) {
        PyObject *item = row(i);
        if (item)
            PyTuple_SET_ITEM(table, i, item);
        else
            Py_CLEAR(table);
    }
    int status = PyModule_AddObjectRef(module, name, table);
    Py_XDECREF(table);
    return status;
}

int vp_bind_tables(PyObject *module)
{
    bool failed = PyModule_AddIntConstant(module, "WORDS", VP_WORDS) < 0 ||
                  PyModule_AddIntConstant(module, "TUNNEL_WORD", VP_TUNNEL_WORD) < 0 ||
                  PyModule_AddIntConstant(module, "PIPELINE_WORD", VP_PIPELINE_WORD) < 0 ||
                  add_table(module, "FIELDS", VP_FIELD_COUNT, field_row) < 0 ||
                  add_table(module, "ACTIONS", VP_ACTION_COUNT, action_row) < 0 ||
                  add_table(module, "PREREQUISITES", VP_PREREQUISITE_COUNT, prerequisite_row) < 0;
    return failed ? -1 : 0;
}
