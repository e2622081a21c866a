/* Functions on many records at once, which would be slow in Python. */
#include "python/binding.h"

#include "model/change.h"

const struct vp_change *vp_record_at(PyObject *records, Py_ssize_t offset)
{
    size_t left = (size_t)(PyBytes_GET_SIZE(records) - offset);
    if (offset >= 0 && offset % 8 == 0 && left >= sizeof(struct vp_change)) {
        const struct vp_change *change = (const struct vp_change *)(PyBytes_AS_STRING(records) + offset);
        if (vp_change_size(change) <= left)
            return change;
    }
    PyErr_SetString(PyExc_ValueError, "a record is cut short");
    return NULL;
}

Py_ssize_t vp_count_records(PyObject *records)
{
    if (!PyBytes_Check(records)) {
        PyErr_SetString(PyExc_TypeError, "expected the bytes of records");
        return -1;
    }
    Py_ssize_t count = 0;
    for (Py_ssize_t offset = 0; offset < PyBytes_GET_SIZE(records); count++) {
        const struct vp_change *change = vp_record_at(records, offset);
        if (!change)
            return -1;
        offset += (Py_ssize_t)vp_change_size(change);
    }
    return count;
}

/* Flags and importance are left out: they don't bear on forwarding, and not every version lists them. */
static int order(const void *left, const void *right)
{
    const struct vp_change *a = *(const struct vp_change *const *)left, *b = *(const struct vp_change *const *)right;
    struct vp_change heads[] = {*a, *b};
    heads[0].flags = heads[1].flags = heads[0].importance = heads[1].importance = 0;
    int sign = memcmp(&heads[0], &heads[1], sizeof *a);
    return sign ? sign : memcmp(a + 1, b + 1, vp_change_size(a) - sizeof *a);
}

struct listing {
    const struct vp_change **at;
    Py_ssize_t count, next, unmatched; /* the unmatched records are moved to the front */
    size_t size;                       /* of those */
};

static bool list(PyObject *records, struct listing *listing)
{
    if ((listing->count = vp_count_records(records)) < 0)
        return false;
    if (!(listing->at = malloc((size_t)(listing->count + 1) * sizeof *listing->at)))
        return PyErr_NoMemory();
    const struct vp_change *change = (const struct vp_change *)PyBytes_AS_STRING(records);
    for (Py_ssize_t i = 0; i < listing->count; i++, change = vp_change_next(change))
        listing->at[i] = change;
    return true;
}

static void keep_next(struct listing *listing)
{
    listing->size += vp_change_size(listing->at[listing->next]);
    listing->at[listing->unmatched++] = listing->at[listing->next++];
}

static void subtract(struct listing *a, struct listing *b)
{
    qsort(a->at, (size_t)a->count, sizeof *a->at, order);
    qsort(b->at, (size_t)b->count, sizeof *b->at, order);
    while (a->next < a->count || b->next < b->count) {
        int sign = a->next == a->count ? 1 : b->next == b->count ? -1 : order(&a->at[a->next], &b->at[b->next]);
        if (sign)
            keep_next(sign < 0 ? a : b);
        else
            a->next++, b->next++;
    }
}

static PyObject *unmatched(const struct listing *listing)
{
    PyObject *records = PyBytes_FromStringAndSize(NULL, (Py_ssize_t)listing->size);
    char *to = records ? PyBytes_AS_STRING(records) : NULL;
    for (Py_ssize_t i = 0; to && i < listing->unmatched; to += vp_change_size(listing->at[i++]))
        memcpy(to, listing->at[i], vp_change_size(listing->at[i]));
    return records;
}

static PyObject *compare_records(PyObject *Py_UNUSED(module), PyObject *args)
{
    PyObject *left, *right, *result = NULL;
    struct listing a = {0}, b = {0};
    if (PyArg_ParseTuple(args, "OO", &left, &right) && list(left, &a) && list(right, &b)) {
        PyThreadState *thread = PyEval_SaveThread();
        subtract(&a, &b);
        PyEval_RestoreThread(thread);
        PyObject *only_left = unmatched(&a), *only_right = only_left ? unmatched(&b) : NULL;
        result = only_right ? Py_BuildValue("(OOn)", only_left, only_right, b.count) : NULL;
        Py_XDECREF(only_left);
        Py_XDECREF(only_right);
    }
    free(a.at);
    free(b.at);
    return result;
}

static PyObject *count_records(PyObject *Py_UNUSED(module), PyObject *records)
{
    Py_ssize_t count = vp_count_records(records);
    return count < 0 ? NULL : PyLong_FromSsize_t(count);
}

static PyObject *timeouts(PyObject *Py_UNUSED(module), PyObject *records)
{
    Py_ssize_t count = vp_count_records(records);
    PyObject *found = count < 0 ? NULL : PySet_New(NULL);
    const struct vp_change *change = found ? (const struct vp_change *)PyBytes_AS_STRING(records) : NULL;
    uint16_t last[2] = {0};
    for (; found && count--; change = vp_change_next(change))
        for (int kind = 0; found && kind < 2; kind++) {
            uint16_t seconds = kind ? change->hard_timeout : change->idle_timeout;
            if (!seconds || seconds == last[kind])
                continue;
            PyObject *number = PyLong_FromLong(last[kind] = seconds);
            if (!number || PySet_Add(found, number) < 0)
                Py_CLEAR(found);
            Py_XDECREF(number);
        }
    return found;
}

int vp_bind_records(PyObject *module)
{
    static PyMethodDef functions[] = {
        {"compare_records", compare_records, METH_VARARGS, NULL},
        {"count_records", count_records, METH_O, NULL},
        {"timeouts", timeouts, METH_O, NULL},
        {0},
    };
    return PyModule_AddFunctions(module, functions);
}
