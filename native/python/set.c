/* _native.Set: a held reference to a set in the module's store. */
#include "python/binding.h"

#include <string.h>

typedef struct {
    PyObject_HEAD
    vp_set set;
} SetObject;

static vp_set set_of(PyObject *self)
{
    return ((SetObject *)self)->set;
}

PyObject *vp_wrap_set(struct vp_module *state, vp_set set)
{
    if (vp_sets_recover(&state->sets))
        return PyErr_Format(PyExc_MemoryError, "a set of packets grew too complex");
    SetObject *self = PyObject_New(SetObject, state->set_type);
    if (self)
        self->set = vp_set_hold(&state->sets, set);
    return (PyObject *)self;
}

bool vp_unwrap_set(struct vp_module *state, PyObject *object, vp_set *set)
{
    if (!Py_IS_TYPE(object, state->set_type))
        return PyErr_Format(PyExc_TypeError, "expected a Set, not %s", Py_TYPE(object)->tp_name);
    *set = set_of(object);
    return true;
}

int vp_unwrap_cube(PyObject *object, void *cube)
{
    if (!PyBytes_Check(object) || PyBytes_GET_SIZE(object) != sizeof(struct vp_cube)) {
        PyErr_SetString(PyExc_TypeError, "expected the bytes of a cube");
        return 0;
    }
    memcpy(cube, PyBytes_AS_STRING(object), sizeof(struct vp_cube));
    return 1;
}

PyObject *vp_wrap_cube(const struct vp_cube *cube)
{
    return PyBytes_FromStringAndSize((const char *)cube, sizeof *cube);
}

static PyObject *set_new(PyTypeObject *type, PyObject *args, PyObject *keywords)
{
    (void)keywords;
    struct vp_module *state = PyType_GetModuleState(type);
    struct vp_cube cube;
    if (!PyArg_ParseTuple(args, "O&", vp_unwrap_cube, &cube))
        return NULL;
    vp_sets_collect(&state->sets);
    return vp_wrap_set(state, vp_set_of_cube(&state->sets, &cube));
}

static void set_dealloc(PyObject *self)
{
    vp_set_release(&vp_module_of(self)->sets, set_of(self));
    vp_free_object(self);
}

typedef vp_set set_operation(struct vp_sets *, vp_set, vp_set);

static PyObject *with_set(PyObject *left, PyObject *right, set_operation *operation)
{
    if (Py_TYPE(left) != Py_TYPE(right))
        Py_RETURN_NOTIMPLEMENTED;
    struct vp_module *state = vp_module_of(left);
    vp_sets_collect(&state->sets);
    return vp_wrap_set(state, operation(&state->sets, set_of(left), set_of(right)));
}

static PyObject *with_cube(PyObject *self, PyObject *argument, set_operation *operation)
{
    struct vp_module *state = vp_module_of(self);
    struct vp_cube cube;
    if (!vp_unwrap_cube(argument, &cube))
        return NULL;
    vp_sets_collect(&state->sets);
    return vp_wrap_set(state, operation(&state->sets, set_of(self), vp_set_of_cube(&state->sets, &cube)));
}

static PyObject *set_and(PyObject *left, PyObject *right)
{
    return with_set(left, right, vp_set_and);
}

static PyObject *set_or(PyObject *left, PyObject *right)
{
    return with_set(left, right, vp_set_or);
}

static PyObject *set_minus(PyObject *left, PyObject *right)
{
    return with_set(left, right, vp_set_minus);
}

static PyObject *set_given(PyObject *self, PyObject *cube)
{
    return with_cube(self, cube, vp_set_given);
}

static PyObject *set_forget(PyObject *self, PyObject *cube)
{
    return with_cube(self, cube, vp_set_forget);
}

static int set_bool(PyObject *self)
{
    return set_of(self) != VP_EMPTY;
}

static Py_hash_t set_hash(PyObject *self)
{
    return (Py_hash_t)set_of(self);
}

static PyObject *set_compare(PyObject *left, PyObject *right, int operation)
{
    if (Py_TYPE(left) != Py_TYPE(right) || (operation != Py_EQ && operation != Py_NE))
        Py_RETURN_NOTIMPLEMENTED;
    return PyBool_FromLong((set_of(left) == set_of(right)) == (operation == Py_EQ));
}

static PyObject *set_bound(PyObject *self, PyObject *Py_UNUSED(unused))
{
    if (set_of(self) == VP_EMPTY)
        return PyErr_Format(PyExc_ValueError, "the set is empty");
    struct vp_cube cube;
    vp_set_bound(&vp_module_of(self)->sets, set_of(self), &cube);
    return vp_wrap_cube(&cube);
}

static PyObject *set_pick(PyObject *self, PyObject *Py_UNUSED(unused))
{
    if (set_of(self) == VP_EMPTY)
        return PyErr_Format(PyExc_ValueError, "the set is empty");
    struct vp_cube cube;
    vp_set_pick(&vp_module_of(self)->sets, set_of(self), &cube);
    return vp_wrap_cube(&cube);
}

static PyObject *set_support(PyObject *self, PyObject *Py_UNUSED(unused))
{
    struct vp_cube cube;
    vp_set_support(&vp_module_of(self)->sets, set_of(self), &cube);
    return vp_wrap_cube(&cube);
}

static PyObject *set_split(PyObject *self, PyObject *Py_UNUSED(unused))
{
    struct vp_module *state = vp_module_of(self);
    if (set_of(self) <= VP_FULL)
        Py_RETURN_NONE;
    struct vp_set_node node = state->sets.nodes[set_of(self)];
    return Py_BuildValue("(INN)", node.variable, vp_wrap_set(state, node.low), vp_wrap_set(state, node.high));
}

static PyMethodDef methods[] = {
    {"bound", set_bound, METH_NOARGS, NULL},
    {"pick", set_pick, METH_NOARGS, NULL},
    {"support", set_support, METH_NOARGS, NULL},
    {"split", set_split, METH_NOARGS, NULL},
    {"given", set_given, METH_O, NULL},
    {"forget", set_forget, METH_O, NULL},
    {NULL, NULL, 0, NULL},
};

static PyType_Slot slots[] = {
    {Py_tp_new, set_new},
    {Py_tp_dealloc, set_dealloc},
    {Py_tp_methods, methods},
    {Py_tp_hash, set_hash},
    {Py_tp_richcompare, set_compare},
    {Py_nb_and, set_and},
    {Py_nb_or, set_or},
    {Py_nb_subtract, set_minus},
    {Py_nb_bool, set_bool},
    {0, NULL},
};

int vp_bind_set(PyObject *module)
{
    static PyType_Spec spec = {"veriproxy._native.Set", sizeof(SetObject), 0, Py_TPFLAGS_DEFAULT, slots};
    struct vp_module *state = PyModule_GetState(module);
    if (!vp_sets_init(&state->sets)) {
        PyErr_NoMemory();
        return -1;
    }
    return vp_add_type(module, &spec, &state->set_type);
}
