// The Python extension: finds a kernel and runs its workers on threads.
//
// Threads live for one launch. With no pool there is nothing for fork to break, and nothing to
// clash with another library's OpenMP.
#include <nanobind/nanobind.h>
#include <nanobind/stl/string.h>
#include <nanobind/stl/vector.h>

#include <chrono>
#include <cstring>
#include <exception>
#include <string>
#include <thread>
#include <vector>

#include "cpu/entry.h"
#include "cpu/processor.h"

namespace nb = nanobind;

#define KZ_BUILD(name) Worker name(const char*);
#include "builds.inc"
#undef KZ_BUILD

namespace {

// From the widest to the narrowest.
std::vector<std::string> instruction_sets() {
  std::vector<std::string> sets;
  for (const char* set : {
#include "instruction_sets.inc"
       })
    if (processor_has(set)) sets.push_back(set);
  return sets;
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

struct Kernel {
  Worker worker = nullptr;

  Kernel(const std::string& build, const std::string& kernel) {
#define KZ_BUILD(name) \
  if (build == #name) worker = name(kernel.c_str());
#include "builds.inc"
    if (!worker) throw nb::value_error(("no kernel " + kernel + " in build " + build).c_str());
  }

  void launch(const nb::bytes& packed, int workers) const {
    Params p;
    if (packed.size() != sizeof p) throw nb::value_error("the parameters have the wrong size");
    std::memcpy(&p, packed.c_str(), sizeof p);
    alignas(64) int paused = 0;
    std::vector<std::thread> threads;
    threads.reserve(workers);
    PyThreadState* python = PyEval_SaveThread();
    int started = 1;
    try {
      for (; started < workers; ++started)
        threads.emplace_back(worker, std::cref(p), started, &paused);
    } catch (const std::exception&) {
      // No more threads to be had: this one runs the remaining workers in turn.
    }
    worker(p, 0, &paused);
    for (; started < workers; ++started) worker(p, started, &paused);
    for (std::thread& thread : threads) thread.join();
    retake_gil(python);
  }
};

// Several times faster than any way that NumPy offers, which shows on tiny systems.
size_t address(nb::handle array) {
  Py_buffer view;
  if (PyObject_GetBuffer(array.ptr(), &view, PyBUF_STRIDES) != 0) throw nb::python_error();
  const void* start = view.buf;
  PyBuffer_Release(&view);
  return reinterpret_cast<size_t>(start);
}

}  // namespace

NB_MODULE(_cpu, module) {
  module.def("instruction_sets", instruction_sets);
  module.def("address", address);
  nb::class_<Kernel>(module, "Kernel")
      .def(nb::init<const std::string&, const std::string&>())
      .def("launch", &Kernel::launch);
}
