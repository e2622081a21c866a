/* The extension module veriproxy._native. */
#include "python/binding.h"

static struct PyModuleDef definition = {
    PyModuleDef_HEAD_INIT,
    .m_name = "veriproxy._native",
    .m_doc = "The engine and the wire decoder. Private: use the veriproxy package.",
};

PyMODINIT_FUNC PyInit__native(void)
{
    PyObject *module = PyModule_Create(&definition);
    if (module && vp_bind_tables(module) < 0)
        Py_CLEAR(module);
    return module;
}
