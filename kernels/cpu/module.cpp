// The Python extension: finds a kernel and runs its workers on threads.
//
// It has four plain functions, for which a binding library would take a tenth of the build's time.
#define PY_SSIZE_T_CLEAN
#include <Python.h>

#include <chrono>
#include <cstring>
#include <thread>

#include "cpu/processor.h"
#include "cpu/threads.h"

#define KZ_BUILD(name) Worker name(const char*);
#include "builds.inc"
#undef KZ_BUILD

namespace {

// From the widest to the narrowest.
PyObject* instruction_sets(PyObject*, PyObject*) {
  PyObject* sets = PyList_New(0);
  for (const char* set : {
#include "instruction_sets.inc"
       }) {
    if (!sets || !processor_has(set)) continue;
    PyObject* name = PyUnicode_FromString(set);
    if (!name || PyList_Append(sets, name) != 0) Py_CLEAR(sets);
    Py_XDECREF(name);
  }
  return sets;
}

// find_kernel(build, kernel) gives what `launch` takes.
PyObject* find_kernel(PyObject*, PyObject* arguments) {
  const char *build, *kernel;
  if (!PyArg_ParseTuple(arguments, "ss", &build, &kernel)) return nullptr;
  Worker worker = nullptr;
#define KZ_BUILD(name) \
  if (!std::strcmp(build, #name)) worker = name(kernel);
#include "builds.inc"
  if (!worker) return PyErr_Format(PyExc_ValueError, "no kernel %s in build %s", kernel, build);
  return PyCapsule_New(reinterpret_cast<void*>(worker), "kernel", nullptr);
}

// While Python shuts down, it ends a daemon thread that asks for the GIL by unwinding its stack,
// which would abort the process here. Such a thread waits for the end instead.
void retake_gil(PyThreadState* state) {
  struct Guard {
    bool unwinding = true;
    ~Guard() {
      while (unwinding) std::this_thread::sleep_for(std::chrono::hours(1));
    }
  } guard;
  PyEval_RestoreThread(state);
  guard.unwinding = false;
}

// launch(kernel, the bytes of Params, workers)
PyObject* launch(PyObject*, PyObject* arguments) {
  PyObject* kernel;
  const char* packed;
  Py_ssize_t size;
  int workers;
  if (!PyArg_ParseTuple(arguments, "Oy#i", &kernel, &packed, &size, &workers)) return nullptr;
  void* worker = PyCapsule_GetPointer(kernel, "kernel");
  if (!worker) return nullptr;
  Params p;
  if (size != sizeof p) return PyErr_Format(PyExc_ValueError, "the parameters have the wrong size");
  std::memcpy(&p, packed, sizeof p);
  PyThreadState* python = PyEval_SaveThread();
  run_on_threads(reinterpret_cast<Worker>(worker), p, workers);
  retake_gil(python);
  Py_RETURN_NONE;
}

// Several times faster than any way that NumPy offers, which shows on tiny systems.
PyObject* address(PyObject*, PyObject* array) {
  Py_buffer view;
  if (PyObject_GetBuffer(array, &view, PyBUF_STRIDES) != 0) return nullptr;
  void* start = view.buf;
  PyBuffer_Release(&view);
  return PyLong_FromVoidPtr(start);
}

PyMethodDef functions[] = {{"instruction_sets", instruction_sets, METH_NOARGS, nullptr},
                           {"find_kernel", find_kernel, METH_VARARGS, nullptr},
                           {"launch", launch, METH_VARARGS, nullptr},
                           {"address", address, METH_O, nullptr},
                           {}};
PyModuleDef definition{PyModuleDef_HEAD_INIT, "_cpu", nullptr, 0, functions};

}  // namespace

PyMODINIT_FUNC PyInit__cpu() { return PyModuleDef_Init(&definition); }
