/* _native.Walk. Its methods are described in _native.pyi. */
#include "python/binding.h"

#include "engine/engine.h"
#include "engine/export.h"
#include "walk/header.h"

typedef struct {
    PyObject_HEAD
    PyObject *engine;
    struct vp_walk *walk; /* NULL once closed */
    uint64_t version;
    bool undone, lazy;
} WalkObject;

static PyObject *walk_close(PyObject *object, PyObject *Py_UNUSED(unused))
{
    WalkObject *self = (WalkObject *)object;
    if (self->walk) {
        vp_walk_free(self->walk);
        free(self->walk);
        self->walk = NULL;
    }
    Py_RETURN_NONE;
}

static void walk_dealloc(PyObject *self)
{
    Py_DECREF(walk_close(self, NULL));
    Py_XDECREF(((WalkObject *)self)->engine);
    vp_free_object(self);
}

static struct vp_walk *walk_of(PyObject *self)
{
    if (!((WalkObject *)self)->walk)
        PyErr_SetString(PyExc_RuntimeError, "a graph can be used only during the call that it was given to");
    return ((WalkObject *)self)->walk;
}

/* For what reads the network again. */
static struct vp_walk *current_walk_of(PyObject *self)
{
    struct vp_walk *walk = walk_of(self);
    if (walk && (walk->network->version != ((WalkObject *)self)->version ||
                 walk->network->undone != ((WalkObject *)self)->undone)) {
        PyErr_SetString(PyExc_RuntimeError, "the network has changed since this graph was made");
        return NULL;
    }
    return walk;
}

/* After a jump to `escape`, the walk is half built. */
static PyObject *escaped(PyObject *self)
{
    vp_sets_recover(&vp_module_of(self)->sets);
    Py_DECREF(walk_close(self, NULL));
    return PyErr_Format(PyExc_MemoryError, "the forwarding graph is too large");
}

static bool valid_id(const struct vp_intern *table, uint32_t id)
{
    if (!id || id > table->strings.count)
        PyErr_Format(PyExc_IndexError, "there is no number %u", id);
    return id && id <= table->strings.count;
}

static bool id_and_cube(PyObject *args, const struct vp_intern *table, unsigned *id, struct vp_cube *cube)
{
    return PyArg_ParseTuple(args, "IO&", id, vp_unwrap_cube, cube) && valid_id(table, *id);
}

static PyObject *walk_new(PyTypeObject *type, PyObject *args, PyObject *keywords)
{
    (void)keywords;
    PyObject *owner, *packets;
    struct vp_engine *engine;
    vp_set region;
    if (!PyArg_ParseTuple(args, "OO", &owner, &packets) || !(engine = vp_engine_of(owner)) ||
        !vp_unwrap_set(PyType_GetModuleState(type), packets, &region))
        return NULL;
    WalkObject *self = (WalkObject *)type->tp_alloc(type, 0);
    if (!self)
        return NULL;
    self->engine = Py_NewRef(owner);
    self->version = engine->network.version;
    self->undone = engine->network.undone;
    if (!(self->walk = malloc(sizeof *self->walk))) {
        Py_DECREF(self);
        return PyErr_NoMemory();
    }
    vp_sets_collect(engine->sets);
    vp_walk_init(self->walk, &engine->network, engine->sets, region);
    return (PyObject *)self;
}

static PyObject *list_classes(PyObject *self, const struct vp_walk *walk)
{
    PyObject *list = PyList_New(0);
    for (uint32_t i = 0; list && i < walk->classes.count; i++)
        vp_append(&list, Py_BuildValue("(NI)", vp_wrap_set(vp_module_of(self), walk->classes.at[i].packets),
                                       walk->classes.at[i].start));
    return list;
}

/* Each is a switch and a port, or VP_PORT_ANY for the switch's edge ports. */
static bool start_at_places(struct vp_walk *walk, PyObject *places, bool for_loops)
{
    for (Py_ssize_t i = 0; i < PyList_GET_SIZE(places); i++) {
        unsigned switch_id, port;
        if (!PyArg_ParseTuple(PyList_GET_ITEM(places, i), "II", &switch_id, &port))
            return false;
        if (switch_id >= walk->network->switches.count)
            return PyErr_Format(PyExc_IndexError, "there is no switch %u", switch_id);
        if (for_loops)
            vp_walk_start_on_cycle(walk, switch_id, port);
        else if (port == VP_PORT_ANY)
            vp_walk_start_at_switch(walk, switch_id);
        else
            vp_walk_start_at(walk, switch_id, port, false, NULL);
    }
    return true;
}

static PyObject *classify(PyObject *self, PyObject *args)
{
    struct vp_walk *walk = current_walk_of(self);
    unsigned wanted;
    PyObject *places;
    int lazy, by_rule = 0;
    if (!walk || !PyArg_ParseTuple(args, "IO!p|p", &wanted, &PyList_Type, &places, &lazy, &by_rule))
        return NULL;
    if (wanted > VP_WANT_UNKNOWN || walk->starts.count)
        return PyErr_Format(PyExc_ValueError, "a walk is classified once, by a known fate");
    if (setjmp(walk->escape))
        return escaped(self);
    if (!start_at_places(walk, places, wanted == VP_WANT_LOOPS))
        return NULL;
    if (!PyList_GET_SIZE(places))
        (wanted == VP_WANT_LOOPS ? vp_walk_start_for_loops : vp_walk_start_at_edges)(walk);
    if ((((WalkObject *)self)->lazy = lazy))
        return PyList_New(0);
    walk->explaining = walk->by_rule = by_rule;
    vp_walk_explore(walk);
    vp_walk_classify(walk, wanted);
    return list_classes(self, walk);
}

static PyObject *follow(PyObject *self, PyObject *args)
{
    struct vp_walk *walk = current_walk_of(self);
    unsigned switch_id, port;
    struct vp_cube packet;
    if (!walk || !PyArg_ParseTuple(args, "IIO&", &switch_id, &port, vp_unwrap_cube, &packet))
        return NULL;
    if (switch_id >= walk->network->switches.count)
        return PyErr_Format(PyExc_IndexError, "there is no switch %u", switch_id);
    if (setjmp(walk->escape))
        return escaped(self);
    const struct vp_port *found = vp_find_port(&walk->network->switches.at[switch_id], port);
    vp_walk_start_at(walk, switch_id, port, found && found->sources.count && found->targets.count, &packet);
    vp_walk_explore(walk);
    return PyLong_FromLong(walk->starts.at[walk->starts.count - 1]);
}

static PyObject *starts(PyObject *self, PyObject *Py_UNUSED(unused))
{
    const struct vp_walk *walk = walk_of(self);
    PyObject *list = walk ? PyList_New(0) : NULL;
    for (uint32_t i = 0; list && i < walk->starts.count; i++)
        vp_append(&list, PyLong_FromLong(walk->starts.at[i]));
    return list;
}

static PyObject *place(PyObject *self, PyObject *args)
{
    const struct vp_walk *walk = walk_of(self);
    unsigned node;
    if (!walk || !PyArg_ParseTuple(args, "I", &node) || !valid_id(&walk->places, node))
        return NULL;
    const struct vp_place *at = vp_place(walk, node);
    return Py_BuildValue("(IIIN)", at->switch_id, at->port, at->header, PyBool_FromLong(at->crossed));
}

static PyObject *list_copies(const struct vp_walk *walk, const struct vp_branch *branch,
                             const struct vp_cube *shown_for)
{
    PyObject *list = PyList_New(0);
    for (uint32_t id = branch->copies; list && id; id = vp_copy(walk, id)->previous) {
        const struct vp_copy *copy = vp_copy(walk, id);
        if (shown_for && !vp_walk_shows(walk, id, shown_for->value))
            continue;
        vp_append(&list, Py_BuildValue("(BIIIIBBNI)", copy->end, copy->port, vp_next_node(walk, id), copy->header,
                                       copy->target_switch, copy->cause, copy->doubt, PyBool_FromLong(copy->optional),
                                       copy->history));
    }
    if (list)
        PyList_Reverse(list);
    return list;
}

static PyObject *list_branches(const struct vp_walk *walk, uint32_t first, const struct vp_cube *packet, bool all)
{
    PyObject *list = PyList_New(0);
    for (uint32_t index = first; list && index; index = walk->branches.at[index - 1].next) {
        const struct vp_branch *branch = &walk->branches.at[index - 1];
        if (vp_set_contains(walk->sets, branch->packets, packet->value))
            vp_append(&list, Py_BuildValue("(iN)", branch->doubt, list_copies(walk, branch, all ? NULL : packet)));
    }
    if (list)
        PyList_Reverse(list);
    return list;
}

static PyObject *branches(PyObject *self, PyObject *args)
{
    struct vp_walk *walk = ((WalkObject *)self)->lazy ? current_walk_of(self) : walk_of(self);
    unsigned node;
    struct vp_cube packet;
    if (!walk || !id_and_cube(args, &walk->places, &node, &packet))
        return NULL;
    if (setjmp(walk->escape))
        return escaped(self);
    if (((WalkObject *)self)->lazy)
        vp_walk_expand(walk, node);
    return list_branches(walk, vp_node(walk, node)->branches, &packet, false);
}

static uint32_t run_explaining(struct vp_walk *walk, uint32_t node, struct vp_cube *packet)
{
    uint32_t first = 0;
    /* The walk may have been of another packet of the class, so this one becomes its region. The bits that no
     * rule uses are left open where no rule can move them, as that makes the set far smaller. */
    for (unsigned word = 0; word < VP_WORDS; word++) {
        uint64_t used = walk->tunnels_matter || !word || word == VP_AT_VLAN_TCI / 64
                            ? UINT64_MAX
                            : walk->network->trie.matched[word];
        packet->mask[word] = word < VP_PIPELINE_WORD && !walk->concrete ? used : 0;
    }
    struct vp_cube bound = walk->bound;
    vp_set region = walk->region;
    walk->bound = *packet;
    walk->region = vp_set_of_cube(walk->sets, packet);
    walk->explaining = true;
    vp_run_pipeline(walk, node, walk->region, &first);
    walk->explaining = false;
    walk->bound = bound;
    walk->region = region;
    vp_walk_link_branches(walk, first);
    return first;
}

static PyObject *explain(PyObject *self, PyObject *args)
{
    struct vp_walk *walk = current_walk_of(self);
    unsigned node;
    struct vp_cube packet;
    if (!walk || !id_and_cube(args, &walk->places, &node, &packet))
        return NULL;
    if (setjmp(walk->escape))
        return escaped(self);
    return list_branches(walk, run_explaining(walk, node, &packet), &packet, true);
}

static PyObject *history(PyObject *self, PyObject *args)
{
    const struct vp_walk *walk = current_walk_of(self);
    unsigned id;
    if (!walk || !PyArg_ParseTuple(args, "I", &id) || (id && !valid_id(&walk->histories, id)))
        return NULL;
    vp_records records = {0};
    bool room = true;
    while (id && room) {
        const struct vp_history *entry = vp_string_bytes(&walk->histories, id);
        room = vp_export_rule(walk->network, entry->leaf, entry->index, &records);
        id = entry->previous;
    }
    return vp_wrap_records(records.at, records.count, room);
}

static PyObject *header(PyObject *self, PyObject *args)
{
    struct vp_walk *walk = walk_of(self);
    unsigned id;
    struct vp_cube start, now;
    if (!walk || !id_and_cube(args, &walk->headers, &id, &start))
        return NULL;
    if (setjmp(walk->escape))
        return escaped(self);
    struct vp_header serialised = *vp_header(walk, id);
    vp_serialise(walk, &serialised);
    vp_header_given(walk, &serialised, &start, &now);
    for (unsigned word = VP_PIPELINE_WORD; word < VP_WORDS; word++)
        now.value[word] = now.mask[word] = 0;
    return vp_wrap_cube(&now);
}

static PyObject *matching(PyObject *self, PyObject *args)
{
    struct vp_walk *walk = walk_of(self);
    unsigned id;
    struct vp_cube match;
    struct vp_term terms[VP_WORDS];
    if (!walk || !id_and_cube(args, &walk->headers, &id, &match))
        return NULL;
    if (setjmp(walk->escape))
        return escaped(self);
    struct vp_header serialised = *vp_header(walk, id);
    vp_serialise(walk, &serialised);
    vp_set packets = vp_matching(walk, &serialised, terms, vp_cube_to_terms(&match, terms));
    return Py_BuildValue("(NN)", vp_wrap_set(vp_module_of(self), vp_set_surely(walk->sets, packets)),
                         vp_wrap_set(vp_module_of(self), vp_set_possibly(walk->sets, packets)));
}

static PyObject *has_unknown(PyObject *self, PyObject *Py_UNUSED(unused))
{
    const struct vp_walk *walk = walk_of(self);
    bool found = false;
    for (uint32_t id = 1; walk && !found && id <= walk->copies.strings.count; id++)
        found = vp_copy(walk, id)->end == VP_END_UNKNOWN;
    return walk ? PyBool_FromLong(found) : NULL;
}

static PyMethodDef methods[] = {
    {"close", walk_close, METH_NOARGS, NULL},
    {"classify", classify, METH_VARARGS, NULL},
    {"follow", follow, METH_VARARGS, NULL},
    {"starts", starts, METH_NOARGS, NULL},
    {"place", place, METH_VARARGS, NULL},
    {"branches", branches, METH_VARARGS, NULL},
    {"explain", explain, METH_VARARGS, NULL},
    {"history", history, METH_VARARGS, NULL},
    {"header", header, METH_VARARGS, NULL},
    {"matching", matching, METH_VARARGS, NULL},
    {"has_unknown", has_unknown, METH_NOARGS, NULL},
    {NULL, NULL, 0, NULL},
};

static PyType_Slot slots[] = {
    {Py_tp_new, walk_new}, {Py_tp_dealloc, walk_dealloc}, {Py_tp_methods, methods}, {0, NULL}};

int vp_bind_walk(PyObject *module)
{
    static PyType_Spec spec = {"veriproxy._native.Walk", sizeof(WalkObject), 0, Py_TPFLAGS_DEFAULT, slots};
    static const char *const causes[] = {
#define CAUSE(name, text) text,
#include "walk/causes.def"
#undef CAUSE
    };
    PyObject *list = PyList_New(0);
    for (size_t i = 0; list && i < Py_ARRAY_LENGTH(causes); i++)
        vp_append(&list, PyUnicode_FromString(causes[i]));
    int status = PyModule_AddObjectRef(module, "CAUSES", list);
    Py_XDECREF(list);
    return status < 0 ? -1 : vp_add_type(module, &spec, &((struct vp_module *)PyModule_GetState(module))->walk_type);
}
