/* The functions that ask the model about one packet at one switch. They are described in _native.pyi. */
#include "python/binding.h"

#include "engine/engine.h"
#include "engine/export.h"
#include "walk/header.h"

enum { MOST_BRIDGES = 16 }; /* that one packet is followed through, over patch ports */

/* The words that a packet brings to a switch. */
typedef uint64_t packet_words[VP_PIPELINE_WORD];

static int unwrap_words(PyObject *object, void *words)
{
    if (!PyBytes_Check(object) || PyBytes_GET_SIZE(object) != VP_WORDS * 8) {
        PyErr_SetString(PyExc_ValueError, "a header is the bytes of all its words");
        return 0;
    }
    const unsigned char *byte = (const unsigned char *)PyBytes_AS_STRING(object);
    for (unsigned index = 0; index < VP_PIPELINE_WORD; index++) {
        uint64_t word = 0;
        for (unsigned i = 0; i < 8; i++)
            word = word << 8 | *byte++;
        ((uint64_t *)words)[index] = word;
    }
    return 1;
}

struct question {
    unsigned switch_id, port;
    struct vp_cube packet;
    packet_words unknown;
};

static uint32_t start(struct vp_walk *walk, const struct question *question)
{
    vp_walk_start_at(walk, question->switch_id, question->port, false, &question->packet);
    struct vp_place place = *vp_place(walk, walk->starts.at[0]);
    struct vp_header header = *vp_header(walk, place.header);
    for (unsigned word = 0; word < (walk->tunnels_matter ? VP_PIPELINE_WORD : VP_TUNNEL_WORD); word++) {
        for (uint64_t left = question->unknown[word]; left;) {
            unsigned at = (unsigned)__builtin_clzll(left);
            unsigned width = ~(left << at) ? (unsigned)__builtin_clzll(~(left << at)) : 64;
            vp_write_unknown(walk, &header, word * 64 + at, width);
            left &= vp_ones(64 - at - width);
        }
    }
    place.header = vp_header_id(walk, &header);
    return vp_walk_intern(walk, &walk->places, &place, sizeof place);
}

static const struct vp_port *port_of(const struct vp_walk *walk, uint32_t node, const struct vp_copy *copy)
{
    return vp_find_port(&walk->network->switches.at[vp_place(walk, node)->switch_id], copy->port);
}

static bool is_patched(const struct vp_port *port, const struct vp_copy *copy)
{
    return copy->end == VP_END_LINK && port->targets.count == 1 && port->targets.at[0].kind == VP_LINK_PATCH;
}

/* A port that leads to several others has a copy for each, but sends one packet. */
static bool is_repeat(const struct vp_network *network, const struct vp_port *port, const struct vp_copy *copy)
{
    return vp_port_sends(port) && port->targets.count > 1 &&
           (copy->target_switch != port->targets.at[0].switch_id ||
            copy->target_port != vp_peer_port(network, port->targets.at[0])->number);
}

static unsigned index_of(const uint32_t *nodes, unsigned count, uint32_t node)
{
    unsigned index = 0;
    while (index < count && nodes[index] != node)
        index++;
    return index;
}

/* Runs the first node and those behind its patch ports. Returns their number, or 0 if the outcome is unknown. */
static unsigned run_bridges(struct vp_walk *walk, uint32_t nodes[MOST_BRIDGES])
{
    unsigned count = 1;
    for (unsigned i = 0; i < count; i++) {
        struct vp_node *node = vp_node(walk, nodes[i]);
        vp_run_pipeline(walk, nodes[i], VP_FULL, &node->branches);
        for (uint32_t index = node->branches; index; index = walk->branches.at[index - 1].next) {
            for (uint32_t id = walk->branches.at[index - 1].copies; id; id = vp_copy(walk, id)->previous) {
                const struct vp_copy *copy = vp_copy(walk, id);
                if (copy->end == VP_END_UNKNOWN && copy->port == VP_PORT_ANY)
                    return 0;
                if (!is_patched(port_of(walk, nodes[i], copy), copy) ||
                    index_of(nodes, count, vp_walk_arrival(walk, id)) < count)
                    continue;
                if (count == MOST_BRIDGES)
                    return 0;
                nodes[count++] = vp_next_node(walk, id);
            }
        }
    }
    return count;
}

static PyObject *as_tuple(PyObject *list)
{
    PyObject *tuple = list ? PyList_AsTuple(list) : NULL;
    Py_XDECREF(list);
    return tuple;
}

static PyObject *list_outputs(const struct vp_walk *walk, uint32_t node, uint32_t id, const uint32_t *nodes,
                              unsigned count)
{
    PyObject *list = PyList_New(0);
    for (; list && id; id = vp_copy(walk, id)->previous) {
        const struct vp_copy *copy = vp_copy(walk, id);
        const struct vp_port *port = port_of(walk, node, copy);
        if (copy->port == VP_PORT_ANY || is_repeat(walk->network, port, copy))
            continue;
        unsigned next = is_patched(port, copy) ? index_of(nodes, count, vp_next_node(walk, id)) : 0;
        bool optional = copy->optional || (copy->end == VP_END_LOST && copy->cause != VP_CAUSE_DEAD_PEER);
        vp_append(&list, Py_BuildValue("(INI)", copy->port, PyBool_FromLong(optional), next));
    }
    return as_tuple(list);
}

static PyObject *answer_outputs(struct vp_walk *walk, const struct question *question)
{
    uint32_t nodes[MOST_BRIDGES] = {start(walk, question)};
    unsigned count = run_bridges(walk, nodes);
    if (!count)
        Py_RETURN_NONE;
    PyObject *bridges = PyList_New(0);
    for (unsigned i = 0; bridges && i < count; i++) {
        PyObject *branches = PyList_New(0);
        for (uint32_t at = vp_node(walk, nodes[i])->branches; branches && at; at = walk->branches.at[at - 1].next)
            vp_append(&branches, list_outputs(walk, nodes[i], walk->branches.at[at - 1].copies, nodes, count));
        vp_append(&bridges, Py_BuildValue("(IN)", vp_place(walk, nodes[i])->switch_id, as_tuple(branches)));
    }
    return Py_BuildValue("(NN)", as_tuple(bridges), PyBool_FromLong(walk->recirculates));
}

static PyObject *answer_rules(struct vp_walk *walk, const struct question *question)
{
    uint32_t branches = 0;
    walk->explaining = true;
    vp_run_pipeline(walk, start(walk, question), VP_FULL, &branches);
    vp_records records = {0};
    bool room = true;
    for (uint32_t id = 1; room && id <= walk->histories.strings.count; id++) {
        const struct vp_history *entry = vp_string_bytes(&walk->histories, id);
        room = vp_export_rule(walk->network, entry->leaf, entry->index, &records);
    }
    return vp_wrap_records(records.at, records.count, room);
}

typedef PyObject *answerer(struct vp_walk *, const struct question *);

static PyObject *try_to_answer(struct vp_walk *walk, const struct question *question, answerer *answer)
{
    if (setjmp(walk->escape)) {
        vp_sets_recover(walk->sets);
        return PyErr_Format(PyExc_MemoryError, "the forwarding graph is too large");
    }
    return answer(walk, question);
}

static PyObject *ask(PyObject *args, answerer *answer)
{
    PyObject *owner;
    struct vp_engine *engine;
    struct question question = {0};
    if (!PyArg_ParseTuple(args, "OIIO&O&", &owner, &question.switch_id, &question.port, unwrap_words,
                          question.packet.value, unwrap_words, question.unknown) ||
        !(engine = vp_engine_of(owner)))
        return NULL;
    if (question.switch_id >= engine->network.switches.count)
        return PyErr_Format(PyExc_IndexError, "there is no switch %u", question.switch_id);
    struct vp_walk walk;
    vp_sets_collect(engine->sets);
    vp_walk_init(&walk, &engine->network, engine->sets, VP_FULL);
    PyObject *result = try_to_answer(&walk, &question, answer);
    vp_walk_free(&walk);
    return result;
}

static PyObject *packet_outputs(PyObject *Py_UNUSED(module), PyObject *args)
{
    return ask(args, answer_outputs);
}

static PyObject *packet_rules(PyObject *Py_UNUSED(module), PyObject *args)
{
    return ask(args, answer_rules);
}

static bool concerns(const struct vp_network *network, const struct vp_change *change, const packet_words header,
                     const packet_words unknown)
{
    /* Another ethertype brings other fields with it. */
    if (change->command >= VP_GROUP_ADD || network->stacks_tags || vp_bits(network->written, VP_AT_ETH_TYPE, 16))
        return true;
    for (uint32_t i = 0; i < change->term_count; i++) {
        struct vp_term term = vp_change_terms(change)[i];
        if (term.word < VP_TUNNEL_WORD &&
            (term.value ^ header[term.word]) & term.mask & ~(unknown[term.word] | network->written[term.word]))
            return false;
    }
    return true;
}

static PyObject *packet_changes(PyObject *Py_UNUSED(module), PyObject *args)
{
    PyObject *owner, *records;
    struct vp_engine *engine;
    packet_words header, unknown;
    if (!PyArg_ParseTuple(args, "OOO&O&", &owner, &records, unwrap_words, header, unwrap_words, unknown) ||
        !(engine = vp_engine_of(owner)) || vp_count_records(records) < 0)
        return NULL;
    PyObject *list = PyList_New(0);
    for (Py_ssize_t offset = 0, size; list && offset < PyBytes_GET_SIZE(records); offset += size) {
        const struct vp_change *change = vp_record_at(records, offset);
        size = (Py_ssize_t)vp_change_size(change);
        if (concerns(&engine->network, change, header, unknown))
            vp_append(&list, PyBytes_FromStringAndSize((const char *)change, size));
    }
    return list;
}

int vp_bind_packet(PyObject *module)
{
    static PyMethodDef functions[] = {
        {"packet_outputs", packet_outputs, METH_VARARGS, NULL},
        {"packet_rules", packet_rules, METH_VARARGS, NULL},
        {"packet_changes", packet_changes, METH_VARARGS, NULL},
        {NULL, NULL, 0, NULL},
    };
    return PyModule_AddFunctions(module, functions);
}
