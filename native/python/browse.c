/* The functions that read an Engine's tables in bulk. They are described in _native.pyi. */
#include "python/binding.h"

#include "engine/browse.h"
#include "engine/engine.h"

enum { MOST_HITS = 10000 };

static int unwrap_network(PyObject *object, void *network)
{
    struct vp_engine *engine = vp_engine_of(object);
    *(const struct vp_network **)network = engine ? &engine->network : NULL;
    return engine != NULL;
}

static bool is_filter(const struct vp_network *network, PyObject *record)
{
    const struct vp_change *change = (const struct vp_change *)PyBytes_AS_STRING(record);
    size_t size = (size_t)PyBytes_GET_SIZE(record);
    struct vp_summary summary = {0};
    return size >= sizeof *change && size == vp_change_size(change) && vp_change_fits(network, change) &&
           vp_actions_summarise(
               (struct vp_actions){vp_change_actions(change), vp_change_actions(change) + change->action_count},
               &summary);
}

static PyObject *wrap_hit(const struct vp_network *network, const struct vp_hit *hit)
{
    vp_records records = {0};
    bool whole = vp_export_rule(network, hit->leaf, hit->index, &records);
    return Py_BuildValue("(y#N)", hit->key.bytes, (Py_ssize_t)hit->key.size,
                         vp_wrap_records(records.at, records.count, whole));
}

static PyObject *search_rules(PyObject *Py_UNUSED(module), PyObject *args)
{
    const struct vp_network *network;
    struct vp_search search = {0};
    PyObject *filter, *patterns, *after;
    int drops;
    if (!PyArg_ParseTuple(args, "O&SpO!SIII", unwrap_network, &network, &filter, &drops, &PyTuple_Type, &patterns,
                          &after, &search.first_leaf, &search.leaf_count, &search.limit))
        return NULL;
    if (!is_filter(network, filter) || PyTuple_GET_SIZE(patterns) > VP_MOST_PATTERNS || !search.first_leaf ||
        !search.limit || search.limit > MOST_HITS || (size_t)PyBytes_GET_SIZE(after) > sizeof search.after.bytes)
        return PyErr_Format(PyExc_ValueError, "a search is malformed");
    search.filter = (const struct vp_change *)PyBytes_AS_STRING(filter);
    search.drops = drops;
    search.after.size = (uint16_t)PyBytes_GET_SIZE(after);
    memcpy(search.after.bytes, PyBytes_AS_STRING(after), search.after.size);
    for (; search.pattern_count < (size_t)PyTuple_GET_SIZE(patterns); search.pattern_count++) {
        struct vp_pattern *pattern = &search.patterns[search.pattern_count];
        PyObject *named;
        if (!PyArg_ParseTuple(PyTuple_GET_ITEM(patterns, search.pattern_count), "O&S", vp_unwrap_cube, &pattern->cube,
                              &named))
            return NULL;
        pattern->named = (const struct vp_term *)PyBytes_AS_STRING(named);
        pattern->named_count = (size_t)PyBytes_GET_SIZE(named) / sizeof *pattern->named;
    }
    struct vp_page page = {0};
    PyObject *hits = vp_search_rules(network, &search, &page) ? PyList_New(0) : PyErr_NoMemory();
    for (uint32_t i = 0; hits && i < page.hits.count; i++)
        vp_append(&hits, wrap_hit(network, &page.hits.at[i]));
    free(page.hits.at);
    bool more = (uint64_t)search.first_leaf + search.leaf_count <= network->trie.leaves_used;
    return Py_BuildValue("(NKKN)", hits, (unsigned long long)page.total, (unsigned long long)page.before,
                         PyBool_FromLong(more));
}

static PyObject *wrap_strings(const struct vp_intern *table)
{
    PyObject *bytes = PyBytes_FromStringAndSize(NULL, (Py_ssize_t)vp_copy_strings(table, NULL));
    if (bytes)
        vp_copy_strings(table, PyBytes_AS_STRING(bytes));
    return bytes;
}

static PyObject *copy_rules(PyObject *Py_UNUSED(module), PyObject *engine)
{
    const struct vp_network *network;
    if (!unwrap_network(engine, &network))
        return NULL;
    PyObject *leaves = PyBytes_FromStringAndSize(NULL, (Py_ssize_t)vp_copy_leaves(&network->trie, NULL));
    if (!leaves)
        return NULL;
    vp_copy_leaves(&network->trie, PyBytes_AS_STRING(leaves));
    return Py_BuildValue("(NNN)", leaves, wrap_strings(&network->actions), wrap_strings(&network->details));
}

static PyObject *rule_counts(PyObject *Py_UNUSED(module), PyObject *engine)
{
    const struct vp_network *network;
    PyObject *list = unwrap_network(engine, &network) ? PyList_New(0) : NULL;
    for (uint32_t id = 0; list && id < network->switches.count; id++)
        vp_append(&list, PyLong_FromUnsignedLong(network->switches.at[id].rule_count));
    return list;
}

static PyObject *setup_records(PyObject *Py_UNUSED(module), PyObject *engine)
{
    const struct vp_network *network;
    if (!unwrap_network(engine, &network))
        return NULL;
    vp_records records = {0};
    bool whole = true;
    for (uint32_t id = 0; whole && id < network->switches.count; id++)
        whole = vp_export_setup(network, id, &records);
    return vp_wrap_records(records.at, records.count, whole);
}

int vp_bind_browse(PyObject *module)
{
    static PyMethodDef functions[] = {
        {"search_rules", search_rules, METH_VARARGS, NULL},
        {"copy_rules", copy_rules, METH_O, NULL},
        {"rule_counts", rule_counts, METH_O, NULL},
        {"setup_records", setup_records, METH_O, NULL},
        {NULL, NULL, 0, NULL},
    };
    return PyModule_AddFunctions(module, functions);
}
