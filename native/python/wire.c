/* Decoder, Undecodable and skip_frames. */
#include "python/binding.h"

#include <structmember.h>

#include "wire/relay.h"

typedef struct {
    PyObject_HEAD
    struct vp_decoder decoder;
    struct vp_relay relay;
} Decoder;

static PyObject *decoder_new(PyTypeObject *type, PyObject *args, PyObject *keywords)
{
    char *names[] = {"switch_id", NULL};
    long long switch_id;
    if (!PyArg_ParseTupleAndKeywords(args, keywords, "L:Decoder", names, &switch_id))
        return NULL;
    if (switch_id < 0 || switch_id > UINT32_MAX)
        return PyErr_Format(PyExc_ValueError, "%lld is not a switch's id", switch_id);
    Decoder *self = (Decoder *)type->tp_alloc(type, 0);
    if (self) {
        vp_decoder_init(&self->decoder, (uint32_t)switch_id);
        self->relay = (struct vp_relay){.most_rules = UINT64_MAX, .clock = vp_nanoseconds};
    }
    return (PyObject *)self;
}

static void decoder_dealloc(PyObject *self)
{
    vp_decoder_destroy(&((Decoder *)self)->decoder);
    free(((Decoder *)self)->relay.log.at);
    vp_free_object(self);
}

static PyObject *decoder_decode(PyObject *self, PyObject *message)
{
    struct vp_decoder *decoder = &((Decoder *)self)->decoder;
    Py_buffer view;
    if (PyObject_GetBuffer(message, &view, PyBUF_SIMPLE) < 0)
        return NULL;
    enum vp_decoded outcome = vp_decode(decoder, view.buf, (size_t)view.len);
    PyBuffer_Release(&view);
    if (outcome == VP_DECODED_NOTHING)
        Py_RETURN_NONE;
    if (outcome == VP_DECODER_NO_MEMORY)
        return PyErr_NoMemory();
    if (outcome == VP_UNDECODABLE)
        return PyErr_Format(vp_module_of(self)->undecodable, "%s", decoder->cause);
    return PyBytes_FromStringAndSize((const char *)decoder->records, (Py_ssize_t)decoder->size);
}

static PyObject *decoder_take(PyObject *self, PyObject *Py_UNUSED(unused))
{
    enum { KEPT_WORDS = 1 << 9 }; /* so that many connections, each with one burst, hold little */
    struct vp_relay *relay = &((Decoder *)self)->relay;
    PyObject *records = PyBytes_FromStringAndSize((const char *)relay->log.at, (Py_ssize_t)relay->log.count * 8);
    if (!records)
        return NULL;
    relay->log.count = 0;
    if (relay->log.capacity > KEPT_WORDS) {
        free(relay->log.at);
        memset(&relay->log, 0, sizeof relay->log);
    }
    return records;
}

/* The arguments (buffer, start, stop_types). The caller releases the view. */
struct frames {
    Py_buffer view;
    const uint8_t *at;
    size_t start, size;
    uint64_t stop_types;
};

static bool unwrap_frames(PyObject *const *args, struct frames *frames)
{
    frames->start = PyLong_AsSize_t(args[1]);
    if (PyErr_Occurred())
        return false;
    frames->stop_types = PyLong_AsUnsignedLongLongMask(args[2]);
    if (PyErr_Occurred() || PyObject_GetBuffer(args[0], &frames->view, PyBUF_SIMPLE) < 0)
        return false;
    if (frames->start > (size_t)frames->view.len) {
        PyBuffer_Release(&frames->view);
        PyErr_SetString(PyExc_ValueError, "start is past the end of the buffer");
        return false;
    }
    frames->at = (const uint8_t *)frames->view.buf + frames->start;
    frames->size = (size_t)frames->view.len - frames->start;
    return true;
}

static PyObject *skip_frames(PyObject *Py_UNUSED(module), PyObject *const *args, Py_ssize_t count)
{
    struct frames frames;
    if (count != 3)
        return PyErr_Format(PyExc_TypeError, "skip_frames() takes 3 arguments");
    if (!unwrap_frames(args, &frames))
        return NULL;
    size_t done = vp_skip_frames(frames.at, frames.size, frames.stop_types);
    PyBuffer_Release(&frames.view);
    return PyLong_FromSize_t(frames.start + done);
}

static PyObject *decoder_relay(PyObject *object, PyObject *const *args, Py_ssize_t count)
{
    Decoder *self = (Decoder *)object;
    struct frames frames;
    if (count != 4)
        return PyErr_Format(PyExc_TypeError, "relay() takes 4 arguments");
    struct vp_engine *engine = vp_engine_of(args[0]);
    if (!engine || !unwrap_frames(args + 1, &frames))
        return NULL;
    self->relay.latencies = vp_latencies_of(args[0]);
    size_t done = vp_relay(&self->relay, &self->decoder, engine, frames.at, frames.size, frames.stop_types);
    PyBuffer_Release(&frames.view);
    return PyLong_FromSize_t(frames.start + done);
}

static PyMethodDef decoder_methods[] = {
    {"relay", (PyCFunction)(void (*)(void))decoder_relay, METH_FASTCALL, NULL},
    {"decode", decoder_decode, METH_O, NULL},
    {"take", decoder_take, METH_NOARGS, NULL},
    {0},
};

static PyMemberDef decoder_members[] = {
    {"passed", T_ULONGLONG, offsetof(Decoder, relay.passed), READONLY, NULL},
    {"most_rules", T_ULONGLONG, offsetof(Decoder, relay.most_rules), 0, NULL},
    {"switch_id", T_UINT, offsetof(Decoder, decoder.switch_id), 0, NULL},
    {0},
};

static PyType_Slot decoder_slots[] = {
    {Py_tp_new, decoder_new},
    {Py_tp_dealloc, decoder_dealloc},
    {Py_tp_methods, decoder_methods},
    {Py_tp_members, decoder_members},
    {0},
};

static PyType_Spec decoder_spec = {
    .name = "veriproxy._native.Decoder",
    .basicsize = sizeof(Decoder),
    .flags = Py_TPFLAGS_DEFAULT | Py_TPFLAGS_IMMUTABLETYPE,
    .slots = decoder_slots,
};

static PyMethodDef functions[] = {
    {"skip_frames", (PyCFunction)(void (*)(void))skip_frames, METH_FASTCALL, NULL},
    {0},
};

int vp_bind_wire(PyObject *module)
{
    struct vp_module *state = PyModule_GetState(module);
    state->undecodable = PyErr_NewException("veriproxy._native.Undecodable", PyExc_ValueError, NULL);
    bool failed = PyModule_AddObjectRef(module, "Undecodable", state->undecodable) < 0 ||
                  vp_add_type(module, &decoder_spec, &state->decoder_type) < 0 ||
                  PyModule_AddFunctions(module, functions) < 0;
    return failed ? -1 : 0;
}
