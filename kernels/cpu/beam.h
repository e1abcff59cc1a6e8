// Sweeps and products of a parallel beam: on one slice, or on one in each SIMD lane.
//
// The rays of a class share no pixel, so the workers take runs of them side by side. Runs are
// claimed in order, and each waits for the classes before its own. So any number of workers, even
// one after another, gives the same bits.
#pragma once

#include "base/vectors.h"
#include "storage/beam.h"

struct PackOfLines {
  typedef i64 Long __attribute__((vector_size(kLanes * sizeof(i64))));
  using Int = Indices;
  using R = Pack;
  template <class To, class From>
  static INLINE To as(const From& v) {
    return __builtin_convertvector(v, To);
  }
};

template <class V>
class BeamWorker {
  static constexpr bool kIsOneSlice = sizeof(V) == sizeof(Real);
  static constexpr int kRaysAhead = 4;

 public:
  INLINE BeamWorker(const Params& p, int index) : p(p), beam(p.beam), x(static_cast<V*>(p.x)) {
    const i64 room = padded(beam.size) + 16;
    own = reinterpret_cast<Real*>(p.workspace + index * p.worker_bytes), next = own + room;
    pixels = reinterpret_cast<int*>(next + room);
  }

  INLINE void run() {
    const i64 runs = p.grain, total = beam.view_count * beam.class_count * runs;
    for (i64 task; (task = i64(atomic_add(&p.queue->claimed, 1))) < total;) {
      const i64 block = task / runs, view = beam.order[block / beam.class_count];
      const int* const range = beam.classes + block % beam.class_count;
      const i64 count = range[1] - range[0], part = task % runs;
      while (beam.task != kProject &&
             i64(__atomic_load_n(&p.queue->finished, __ATOMIC_ACQUIRE)) < block * runs) {
        sched_yield();
      }
      for (i64 k = count * part / runs; k < count * (part + 1) / runs; ++k)
        visit(view, beam.rays[range[0] + k]);
      __atomic_fetch_add(&p.queue->finished, 1, __ATOMIC_RELEASE);
    }
  }

 private:
  // Lists the crossings, padded with weights of 0 to whole packs.
  INLINE int trace(const Ray& ray) const {
    const int count = larger(ray.end - ray.first, 0);
    Indices lines = lane_numbers<Indices>() + ray.first;
    auto positions = ray.start + __builtin_convertvector(lines, PackOfLines::Long) * ray.step;
    for (int k = 0; k < count; k += kLanes, lines += kLanes, positions += kLanes * ray.step) {
      const auto crossing = ray.at<PackOfLines>(lines, positions);
      const auto counts = lane_numbers<Pack>() < Real(count - k);
      store_pack(pixels + k, lines < ray.end ? crossing.pixel : Indices{});
      store_pack(own + k, counts ? crossing.own : Pack{});
      store_pack(next + k, counts ? crossing.next : Pack{});
    }
    return count;
  }

  INLINE V dot(int count, const Ray& ray) const {
    const int across = ray.across;
    if constexpr (kIsOneSlice) {
      Pack sum{};
      for (int k = 0; k < count; k += kLanes) {
        sum += load_pack<Pack>(own + k) * gather(x, pixels + k) +
               load_pack<Pack>(next + k) * gather(x + across, pixels + k);
      }
      return fold(sum);
    } else {
      // The next rays move on through the image, in more streams than the processor follows.
      const i64 ahead = (ray.moves_on ? kRaysAhead + 1 : -kRaysAhead) * across * i64(sizeof(V));
      V sum{}, other{};
      for (int k = 0; k < count; ++k) {
        const V* const pixel = x + pixels[k];
        __builtin_prefetch(reinterpret_cast<const void*>(reinterpret_cast<u64>(pixel) + ahead), 0,
                           2);
        sum += own[k] * pixel[0], other += next[k] * pixel[across];
      }
      return sum + other;
    }
  }

  template <class Clip>
  INLINE void add(int count, int across, V gain, Clip clip) const {
    V* const __restrict image = x;
    for (int k = 0; k < count; ++k) {
      const int first = pixels[k], second = first + across;
      const V a = clip(image[first] + own[k] * gain, first),
              b = clip(image[second] + next[k] * gain, second);
      image[first] = a, image[second] = b;
    }
  }

  INLINE void visit(i64 view, int which) const {
    const Ray ray(beam, view, which);
    const int count = trace(ray);
    V& entry = static_cast<V*>(beam.sinogram)[view * beam.ray_count + which];
    if (beam.task == kProject) return void(entry = dot(count, ray));
    V gain = entry;
    if (beam.task == kSweep) {
      Pack squares{};
      for (int k = 0; k < count; k += kLanes)
        squares += abs2(load_pack<Pack>(own + k)) + abs2(load_pack<Pack>(next + k));
      gain = ray.gain(p, entry, dot(count, ray), fold(squares));
    }
    const V *const lo = static_cast<const V*>(p.lo.data), *const hi =
                                                              static_cast<const V*>(p.hi.data);
    if (!lo) {
      add(count, ray.across, gain, [](V v, int) { return v; });
    } else if (p.lo.stride) {
      add(count, ray.across, gain, [&](V v, int j) { return clamp(v, lo[j], hi[j]); });
    } else {
      add(count, ray.across, gain,
          [least = *lo, most = *hi](V v, int) { return clamp(v, least, most); });
    }
  }

  const Params& p;
  const Beam& beam;
  V* const x;
  Real *own, *next;
  int* pixels;
};

template <class V>
OUTLINE void run_beam(const Params& p, int index, int*) {
  BeamWorker<V>(p, index).run();
}
