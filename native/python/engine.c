/* _native.Engine. Its methods are described in _native.pyi. */
#include "python/binding.h"

#include <time.h>

#include "base/histogram.h"
#include "engine/engine.h"
#include "engine/export.h"
#include "engine/pieces.h"

typedef struct {
    PyObject_HEAD
    struct vp_engine engine;
    struct vp_histogram latencies;
    uint64_t lap_start;
} EngineObject;

static struct vp_engine *engine_of(PyObject *self)
{
    return &((EngineObject *)self)->engine;
}

static PyObject *engine_new(PyTypeObject *type, PyObject *args, PyObject *keywords)
{
    (void)keywords;
    int vlan_limit;
    if (!PyArg_ParseTuple(args, "i", &vlan_limit))
        return NULL;
    if (vlan_limit != 1 && vlan_limit != 2)
        return PyErr_Format(PyExc_ValueError, "vlan_limit is 1 or 2, not %d", vlan_limit);
    PyObject *self = type->tp_alloc(type, 0);
    if (self)
        vp_engine_init(engine_of(self), &vp_module_of(self)->sets, (unsigned)vlan_limit);
    return self;
}

static void engine_dealloc(PyObject *self)
{
    vp_engine_free(engine_of(self));
    vp_free_object(self);
}

struct vp_engine *vp_engine_of(PyObject *engine)
{
    if (Py_TYPE(engine)->tp_dealloc == engine_dealloc)
        return engine_of(engine);
    PyErr_Format(PyExc_TypeError, "expected an Engine, not %s", Py_TYPE(engine)->tp_name);
    return NULL;
}

struct vp_histogram *vp_latencies_of(PyObject *engine)
{
    return &((EngineObject *)engine)->latencies;
}

static bool index_below(PyObject *argument, uint32_t count, uint32_t *index)
{
    size_t value = PyLong_AsSize_t(argument);
    *index = (uint32_t)value;
    if (value >= count && !PyErr_Occurred())
        PyErr_Format(PyExc_IndexError, "there is no number %zu", value);
    return value < count;
}

static PyObject *add_switch(PyObject *self, PyObject *Py_UNUSED(unused))
{
    struct vp_network *network = &engine_of(self)->network;
    return vp_network_add_switch(network) ? PyLong_FromLong(network->switches.count - 1) : PyErr_NoMemory();
}

static PyObject *add_watch(PyObject *self, PyObject *args)
{
    struct vp_watches *watches = &engine_of(self)->watches;
    struct vp_cube match;
    unsigned suspicion;
    int settles, on_rules;
    PyObject *ports;
    if (!PyArg_ParseTuple(args, "O&IppO!", vp_unwrap_cube, &match, &suspicion, &settles, &on_rules, &PyList_Type,
                          &ports))
        return NULL;
    vp_ids exits = {0};
    bool room = true;
    for (Py_ssize_t i = 0; room && i < PyList_GET_SIZE(ports); i++) {
        unsigned switch_id, port;
        room = PyArg_ParseTuple(PyList_GET_ITEM(ports, i), "II", &switch_id, &port) &&
               VP_APPEND(exits, vp_exit_id(switch_id, port));
    }
    struct vp_watch watch = {
        .suspicion = exits.count ? VP_MAY_EXIT : suspicion, .settles = settles, .on_rules = on_rules};
    room = room && vp_watches_add(watches, watch, &match, exits.at, exits.count);
    free(exits.at);
    return room ? PyLong_FromLong(watches->all.count - 1) : PyErr_Occurred() ? NULL : PyErr_NoMemory();
}

static PyObject *clear_watches(PyObject *self, PyObject *Py_UNUSED(unused))
{
    struct vp_engine *engine = engine_of(self);
    vp_watches_free(&engine->watches, engine->sets);
    engine->watches = (struct vp_watches){0};
    Py_RETURN_NONE;
}

static PyObject *set_standing(PyObject *self, PyObject *args)
{
    struct vp_engine *engine = engine_of(self);
    PyObject *number, *packets;
    uint32_t index;
    vp_set set;
    if (!PyArg_ParseTuple(args, "OO", &number, &packets) || !index_below(number, engine->watches.all.count, &index) ||
        !vp_unwrap_set(vp_module_of(self), packets, &set))
        return NULL;
    vp_watches_set_standing(&engine->watches, engine->sets, index, set);
    Py_RETURN_NONE;
}

static PyObject *begin(PyObject *self, PyObject *args)
{
    struct vp_engine *engine = engine_of(self);
    PyObject *records;
    if (!PyArg_ParseTuple(args, "S", &records))
        return NULL;
    if (engine->open)
        return PyErr_Format(PyExc_RuntimeError, "the model can't be changed while a change is being verified");
    for (Py_ssize_t offset = 0; offset < PyBytes_GET_SIZE(records);) {
        const struct vp_change *change = vp_record_at(records, offset);
        enum vp_status status = change ? vp_network_apply(&engine->network, change) : VP_MALFORMED;
        if (status) {
            vp_network_end(&engine->network, false);
            return status == VP_NO_MEMORY ? PyErr_NoMemory() : PyErr_Format(PyExc_ValueError, "a change is malformed");
        }
        offset += (Py_ssize_t)vp_change_size(change);
        vp_sets_step(engine->sets);
    }
    engine->open = true;
    Py_RETURN_NONE;
}

static PyObject *attempt(PyObject *self, PyObject *records)
{
    if (vp_count_records(records) < 0)
        return NULL;
    const char *first = PyBytes_AS_STRING(records), *last = first + PyBytes_GET_SIZE(records);
    return PyBool_FromLong(vp_engine_try_all(engine_of(self), (const void *)first, (const void *)last));
}

static PyObject *end(PyObject *self, PyObject *commit)
{
    vp_network_end(&engine_of(self)->network, commit == Py_True);
    engine_of(self)->open = false;
    Py_RETURN_NONE;
}

static PyObject *flip(PyObject *self, PyObject *Py_UNUSED(unused))
{
    if (engine_of(self)->open)
        vp_network_flip(&engine_of(self)->network);
    Py_RETURN_NONE;
}

static PyObject *wake(PyObject *self, PyObject *Py_UNUSED(unused))
{
    struct vp_engine *engine = engine_of(self);
    PyObject *woken = PyList_New(0);
    vp_watches_wake(&engine->watches, &engine->screen, engine->sets);
    for (uint32_t i = 0; woken && i < engine->watches.woken.count; i++)
        vp_append(&woken, PyLong_FromLong(engine->watches.woken.at[i]));
    if (woken && PyList_Sort(woken) < 0)
        Py_CLEAR(woken);
    return woken;
}

static PyObject *region(PyObject *self, PyObject *Py_UNUSED(unused))
{
    struct vp_engine *engine = engine_of(self);
    return vp_wrap_set(vp_module_of(self), vp_region_of_journal(&engine->screen, engine->sets));
}

/* An empty list, unless the sets that are to go in it are not to be trusted. */
static PyObject *list_for_sets(PyObject *self, bool whole)
{
    return vp_sets_recover(engine_of(self)->sets) || !whole ? PyErr_NoMemory() : PyList_New(0);
}

static PyObject *plain_classes(PyObject *self, PyObject *packets)
{
    struct vp_engine *engine = engine_of(self);
    vp_set_list found = {0};
    vp_set set;
    if (!vp_unwrap_set(vp_module_of(self), packets, &set))
        return NULL;
    if (set == VP_EMPTY || !vp_plain_classes(&engine->screen, engine->sets, set, &found))
        found.count = 0;
    PyObject *list = list_for_sets(self, true);
    for (uint32_t i = 0; list && i < found.count; i++)
        vp_append(&list, vp_wrap_set(vp_module_of(self), found.at[i]));
    free(found.at);
    return list;
}

static PyObject *one_of(PyObject *self, PyObject *packets)
{
    struct vp_engine *engine = engine_of(self);
    struct vp_cube cube;
    vp_set set;
    if (!vp_unwrap_set(vp_module_of(self), packets, &set))
        return NULL;
    vp_set_pick(engine->sets, set, &cube);
    for (unsigned word = 0; word < VP_TUNNEL_WORD; word++)
        cube.mask[word] |= engine->network.trie.matched[word];
    return vp_wrap_set(vp_module_of(self), set == VP_EMPTY ? set : vp_set_of_cube(engine->sets, &cube));
}

static PyObject *pieces(PyObject *self, PyObject *args)
{
    struct vp_engine *engine = engine_of(self);
    PyObject *packets;
    unsigned wanted;
    vp_set set;
    int trusting = false;
    if (!PyArg_ParseTuple(args, "OI|p", &packets, &wanted, &trusting) ||
        !vp_unwrap_set(vp_module_of(self), packets, &set))
        return NULL;
    struct vp_pieces found = {0};
    vp_sets_collect(engine->sets);
    engine->screen.trusting = trusting;
    bool whole = vp_region_pieces(&engine->screen, engine->sets, set, wanted, &found);
    engine->screen.trusting = false;
    PyObject *list = list_for_sets(self, whole);
    for (uint32_t i = 0; list && i < found.all.count; i++) {
        struct vp_piece piece = found.all.at[i];
        PyObject *places = PyList_New(0);
        for (uint32_t at = piece.first_port; places && at < piece.first_port + piece.port_count; at++)
            vp_append(&places, Py_BuildValue("(II)", found.ports.at[at].switch_id, found.ports.at[at].number));
        vp_append(&list, Py_BuildValue("(NNN)", vp_wrap_set(vp_module_of(self), piece.packets),
                                       PyBool_FromLong(piece.alike), places));
    }
    free(found.all.at);
    free(found.ports.at);
    return list;
}

static PyObject *unsettle(PyObject *self, PyObject *args)
{
    PyObject *records;
    if (!PyArg_ParseTuple(args, "S", &records))
        return NULL;
    for (Py_ssize_t offset = 0; offset < PyBytes_GET_SIZE(records);) {
        const struct vp_change *change = vp_record_at(records, offset);
        if (!change)
            return NULL;
        vp_engine_unsettle(engine_of(self), change);
        offset += (Py_ssize_t)vp_change_size(change);
    }
    Py_RETURN_NONE;
}

static PyObject *take_unsettled(PyObject *self, PyObject *Py_UNUSED(unused))
{
    struct vp_engine *engine = engine_of(self);
    PyObject *packets = vp_wrap_set(vp_module_of(self), vp_engine_unsettled_region(engine));
    const char *records = engine->unsettled.count ? (const char *)engine->unsettled.at : "";
    PyObject *result =
        Py_BuildValue("(Ny#)", packets, records, (Py_ssize_t)(engine->unsettled.count * sizeof(uint64_t)));
    if (result) {
        engine->unsettled.count = engine->unsettled_count = 0;
        engine->all_unsettled = false;
    }
    return result;
}

uint64_t vp_nanoseconds(void)
{
    struct timespec time;
    clock_gettime(CLOCK_MONOTONIC, &time);
    return (uint64_t)time.tv_sec * 1000000000 + (uint64_t)time.tv_nsec;
}

static void finish_lap(EngineObject *self)
{
    uint64_t time = vp_nanoseconds();
    vp_histogram_add(&self->latencies, time - self->lap_start);
    self->lap_start = time;
}

static PyObject *run(PyObject *self, PyObject *args)
{
    PyObject *records;
    Py_ssize_t offset;
    if (!PyArg_ParseTuple(args, "Sn", &records, &offset))
        return NULL;
    ((EngineObject *)self)->lap_start = vp_nanoseconds();
    while (offset < PyBytes_GET_SIZE(records)) {
        const struct vp_change *first = vp_record_at(records, offset), *last = first;
        Py_ssize_t end = offset;
        while (last && (end += (Py_ssize_t)vp_change_size(last), last->more))
            last = vp_record_at(records, end);
        if (!last)
            return NULL;
        if (!vp_engine_try_all(engine_of(self), first, vp_change_next(last)))
            return Py_BuildValue("(nn)", offset, end);
        finish_lap((EngineObject *)self);
        offset = end;
    }
    return Py_BuildValue("(nn)", offset, offset);
}

static PyObject *lap(PyObject *self, PyObject *Py_UNUSED(unused))
{
    finish_lap((EngineObject *)self);
    Py_RETURN_NONE;
}

static PyObject *add_latency(PyObject *self, PyObject *number)
{
    uint64_t time = PyLong_AsUnsignedLongLong(number);
    if (PyErr_Occurred())
        return NULL;
    vp_histogram_add(vp_latencies_of(self), time);
    Py_RETURN_NONE;
}

static PyObject *get_latency_total(PyObject *self, void *Py_UNUSED(closure))
{
    return PyLong_FromUnsignedLongLong(vp_latencies_of(self)->total);
}

static PyObject *latencies(PyObject *self, PyObject *Py_UNUSED(unused))
{
    const struct vp_histogram *histogram = &((EngineObject *)self)->latencies;
    PyObject *list = PyList_New(0);
    for (unsigned bucket = 0; list && bucket < VP_HISTOGRAM_BUCKETS; bucket++)
        if (histogram->counts[bucket])
            vp_append(&list, Py_BuildValue("(KK)", (unsigned long long)vp_histogram_bound(histogram, bucket),
                                           (unsigned long long)histogram->counts[bucket]));
    return list;
}

static PyObject *export(PyObject *self, PyObject *number,
                        bool (*write)(const struct vp_network *, uint32_t, vp_records *))
{
    const struct vp_network *network = &engine_of(self)->network;
    vp_records records = {0};
    uint32_t switch_id;
    if (!index_below(number, network->switches.count, &switch_id))
        return NULL;
    bool whole = write(network, switch_id, &records);
    return vp_wrap_records(records.at, records.count, whole);
}

static PyObject *edits(PyObject *self, PyObject *Py_UNUSED(unused))
{
    vp_records records = {0};
    bool whole = vp_export_edits(&engine_of(self)->network, &records);
    return vp_wrap_records(records.at, records.count, whole);
}

static PyObject *overlapping(PyObject *self, PyObject *args)
{
    PyObject *record;
    const struct vp_change *change = PyArg_ParseTuple(args, "S", &record) ? vp_record_at(record, 0) : NULL;
    if (!change)
        return NULL;
    if (!vp_change_fits(&engine_of(self)->network, change))
        return PyErr_Format(PyExc_ValueError, "a change is malformed");
    vp_records records = {0};
    bool whole = vp_export_overlapping(&engine_of(self)->network, change, &records);
    return vp_wrap_records(records.at, records.count, whole);
}

static PyObject *rules(PyObject *self, PyObject *number)
{
    return export(self, number, vp_export_rules);
}

static PyObject *groups(PyObject *self, PyObject *number)
{
    return export(self, number, vp_export_groups);
}

static PyObject *ports(PyObject *self, PyObject *number)
{
    const struct vp_network *network = &engine_of(self)->network;
    uint32_t switch_id;
    if (!index_below(number, network->switches.count, &switch_id))
        return NULL;
    const struct vp_switch *device = &network->switches.at[switch_id];
    PyObject *list = PyList_New(0);
    for (uint32_t i = 0; list && i < device->ports.count; i++)
        if (device->ports.at[i].flags & VP_PORT_PRESENT)
            vp_append(&list, Py_BuildValue("(II)", device->ports.at[i].number, device->ports.at[i].flags));
    return list;
}

static PyObject *get_uncertain(PyObject *self, void *Py_UNUSED(closure))
{
    const struct vp_network *network = &engine_of(self)->network;
    PyObject *list = PyList_New(0);
    for (uint32_t id = 0; list && id < network->switches.count; id++)
        if (network->switches.at[id].knowledge == VP_UNCERTAIN)
            vp_append(&list, PyLong_FromLong(id));
    return list;
}

static PyObject *get_pending(PyObject *self, void *Py_UNUSED(closure))
{
    return PyBool_FromLong(engine_of(self)->unsettled_count || engine_of(self)->all_unsettled);
}

static PyObject *get_rule_count(PyObject *self, void *Py_UNUSED(closure))
{
    return PyLong_FromUnsignedLongLong(engine_of(self)->network.rule_count);
}

static PyObject *get_version(PyObject *self, void *Py_UNUSED(closure))
{
    return PyLong_FromUnsignedLongLong(engine_of(self)->network.version);
}

static PyObject *get_ttl_matters(PyObject *self, void *Py_UNUSED(closure))
{
    return PyBool_FromLong(vp_ttl_matters(&engine_of(self)->network));
}

static PyObject *get_uses_ttl(PyObject *self, void *Py_UNUSED(closure))
{
    const struct vp_network *network = &engine_of(self)->network;
    return PyBool_FromLong(vp_ttl_matters(network) || vp_bits(network->written, VP_AT_NW_TTL, VP_WIDTH_NW_TTL) ||
                           vp_bits(network->written, VP_AT_MPLS_TTL, VP_WIDTH_MPLS_TTL));
}

static PyMethodDef methods[] = {
    {"add_switch", add_switch, METH_NOARGS, NULL},
    {"add_watch", add_watch, METH_VARARGS, NULL},
    {"clear_watches", clear_watches, METH_NOARGS, NULL},
    {"set_standing", set_standing, METH_VARARGS, NULL},
    {"begin", begin, METH_VARARGS, NULL},
    {"attempt", attempt, METH_O, NULL},
    {"end", end, METH_O, NULL},
    {"flip", flip, METH_NOARGS, NULL},
    {"wake", wake, METH_NOARGS, NULL},
    {"region", region, METH_NOARGS, NULL},
    {"pieces", pieces, METH_VARARGS, NULL},
    {"plain_classes", plain_classes, METH_O, NULL},
    {"one_of", one_of, METH_O, NULL},
    {"edits", edits, METH_NOARGS, NULL},
    {"overlapping", overlapping, METH_VARARGS, NULL},
    {"unsettle", unsettle, METH_VARARGS, NULL},
    {"take_unsettled", take_unsettled, METH_NOARGS, NULL},
    {"run", run, METH_VARARGS, NULL},
    {"lap", lap, METH_NOARGS, NULL},
    {"add_latency", add_latency, METH_O, NULL},
    {"latencies", latencies, METH_NOARGS, NULL},
    {"rules", rules, METH_O, NULL},
    {"groups", groups, METH_O, NULL},
    {"ports", ports, METH_O, NULL},
    {NULL, NULL, 0, NULL},
};

static PyGetSetDef properties[] = {
    {"pending", get_pending, NULL, NULL, NULL},
    {"uncertain", get_uncertain, NULL, NULL, NULL},
    {"rule_count", get_rule_count, NULL, NULL, NULL},
    {"version", get_version, NULL, NULL, NULL},
    {"ttl_matters", get_ttl_matters, NULL, NULL, NULL},
    {"uses_ttl", get_uses_ttl, NULL, NULL, NULL},
    {"latency_total", get_latency_total, NULL, NULL, NULL},
    {NULL, NULL, NULL, NULL, NULL},
};

static PyType_Slot slots[] = {
    {Py_tp_new, engine_new},
    {Py_tp_dealloc, engine_dealloc},
    {Py_tp_methods, methods},
    {Py_tp_getset, properties},
    {0, NULL},
};

int vp_bind_engine(PyObject *module)
{
    static PyType_Spec spec = {"veriproxy._native.Engine", sizeof(EngineObject), 0, Py_TPFLAGS_DEFAULT, slots};
    return vp_add_type(module, &spec, &((struct vp_module *)PyModule_GetState(module))->engine_type);
}
