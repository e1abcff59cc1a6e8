// Runs the workers of one launch on threads.
//
// Threads live for that launch. With no pool there is nothing for fork to break, and nothing to
// clash with another library's OpenMP.
#pragma once

#include <pthread.h>
#include <sched.h>

#include <memory>
#include <new>

#include "cpu/entry.h"

// Linux often queues a new thread behind its parent, even with another core idle, and takes
// milliseconds to move it. So a thread starts on any other core, and is then free to move.
class OtherCores {
#ifdef __GLIBC__
 public:
  OtherCores() {
    if (sched_getaffinity(0, sizeof allowed_, &allowed_) != 0) CPU_ZERO(&allowed_);
    others_ = allowed_;
    if (const int own = sched_getcpu(); own >= 0) CPU_CLR(own, &others_);
  }
  bool confine(pthread_attr_t* attributes) const {
    return CPU_COUNT(&others_) &&
           pthread_attr_setaffinity_np(attributes, sizeof others_, &others_) == 0;
  }
  void release() const {
    if (CPU_COUNT(&others_)) sched_setaffinity(0, sizeof allowed_, &allowed_);
  }

 private:
  cpu_set_t allowed_, others_;
#else
 public:
  bool confine(pthread_attr_t*) const { return false; }
  void release() const {}
#endif
};

struct WorkerThread {
  Worker worker;
  const Params* p;
  int index;
  int* paused;
  const OtherCores* cores;
  pthread_t handle;

  bool start() {
    pthread_attr_t attributes;
    if (pthread_attr_init(&attributes) != 0) return false;
    // A sandbox may forbid the choice of cores.
    const bool started =
        (cores->confine(&attributes) && pthread_create(&handle, &attributes, run, this) == 0) ||
        pthread_create(&handle, nullptr, run, this) == 0;
    pthread_attr_destroy(&attributes);
    return started;
  }

  static void* run(void* self) {
    const WorkerThread& own = *static_cast<WorkerThread*>(self);
    own.cores->release();
    own.worker(*own.p, own.index, own.paused);
    return nullptr;
  }
};

inline void run_on_threads(Worker worker, const Params& p, int workers) {
  alignas(64) int paused = 0;
  if (workers == 1) return worker(p, 0, &paused);
  const OtherCores cores;
  const std::unique_ptr<WorkerThread[]> threads(new (std::nothrow) WorkerThread[workers]);
  int started = 1;
  for (; threads && started < workers; ++started) {
    threads[started] = {worker, &p, started, &paused, &cores, {}};
    if (!threads[started].start()) break;
  }
  worker(p, 0, &paused);
  // If there were no more threads to be had, this one runs the remaining workers in turn.
  for (int index = started; index < workers; ++index) worker(p, index, &paused);
  for (int index = 1; index < started; ++index) pthread_join(threads[index].handle, nullptr);
}
