/* The extension module veriproxy._native. */
#include "python/binding.h"

int vp_add_type(PyObject *module, PyType_Spec *spec, PyTypeObject **type)
{
    *type = (PyTypeObject *)PyType_FromModuleAndSpec(module, spec, NULL);
    return *type ? PyModule_AddType(module, *type) : -1;
}

void vp_free_object(PyObject *self)
{
    PyTypeObject *type = Py_TYPE(self);
    type->tp_free(self);
    Py_DECREF(type);
}

PyObject *vp_wrap_records(uint64_t *words, size_t count, bool whole)
{
    PyObject *bytes = whole ? PyBytes_FromStringAndSize((const char *)words, (Py_ssize_t)count * 8) : PyErr_NoMemory();
    free(words);
    return bytes;
}

void vp_append(PyObject **list, PyObject *item)
{
    if (*list && (!item || PyList_Append(*list, item) < 0))
        Py_CLEAR(*list);
    Py_XDECREF(item);
}

static void let_others_run(void)
{
    PyEval_RestoreThread(PyEval_SaveThread());
}

static PyObject *share_time(PyObject *module, PyObject *wanted)
{
    ((struct vp_module *)PyModule_GetState(module))->sets.pause = wanted == Py_True ? let_others_run : NULL;
    Py_RETURN_NONE;
}

static PyMethodDef functions[] = {{"share_time", share_time, METH_O, NULL}, {0}};

static struct PyModuleDef definition = {
    PyModuleDef_HEAD_INIT,
    .m_name = "veriproxy._native",
    .m_doc = "The engine and the wire decoder. Private: use the veriproxy package.",
    .m_size = sizeof(struct vp_module),
    .m_methods = functions,
};

PyMODINIT_FUNC PyInit__native(void)
{
    int (*const binders[])(PyObject *) = {
        vp_bind_tables,  vp_bind_set,  vp_bind_engine, vp_bind_walk,
        vp_bind_records, vp_bind_wire, vp_bind_browse, vp_bind_packet,
    };
    PyObject *module = PyModule_Create(&definition);
    for (size_t i = 0; module && i < Py_ARRAY_LENGTH(binders); i++)
        if (binders[i](module) < 0)
            Py_CLEAR(module);
    return module;
}
