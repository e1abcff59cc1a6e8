// Sweeps and products of a parallel beam, for the rays of one class in p.beam.view_count views.
// Only a projection, which does not write the image, takes more than one view in a launch.
//
// Threads: a warp takes one ray. p.slots neighbours hold as many slices, which lie side by side in
// memory, and the groups of those share out the ray's lines.
#include "base/vectors.h"
#include "storage/beam.h"

extern "C" __global__ void __launch_bounds__(kMaxThreads, 1)
    run_chains(const __grid_constant__ Params p) {
  const Beam& beam = p.beam;
  const i64 warp = i64(blockIdx.x) * Warp::count() + Warp::index();
  const int rays = beam.classes[1] - beam.classes[0], slices = int(p.slots), parts = kWarp / slices;
  if (warp >= beam.view_count * rays) return;
  const int slice = Warp::rank() % slices, part = Warp::rank() / slices;
  const int view = beam.order[warp / rays], which = beam.rays[beam.classes[0] + warp % rays];
  const Ray ray(beam, view, which);
  Real* const x = static_cast<Real*>(p.x) + slice;
  Real* const entry =
      static_cast<Real*>(beam.sinogram) + (view * beam.ray_count + which) * slices + slice;

  Real sum = 0, squares = 0;
  if (beam.task != kBackproject) {
    INNER for (int line = ray.first + part; line < ray.end; line += parts) {
      const auto c = ray.at(line);
      sum += c.own * x[i64(c.pixel) * slices] + c.next * x[i64(c.pixel + ray.across) * slices];
      squares += c.own * c.own + c.next * c.next;
    }
    ROLLED for (int distance = slices; distance < kWarp; distance *= 2) {
      sum += from_lane(sum, Warp::rank() ^ distance);
      squares += from_lane(squares, Warp::rank() ^ distance);
    }
  }
  if (beam.task == kProject) {
    if (part == 0) *entry = sum;
    return;
  }
  const Real gain = beam.task == kSweep ? ray.gain(p, *entry, sum, squares) : *entry;
  const Real *const lo = static_cast<const Real*>(p.lo.data), *const hi = static_cast<const Real*>(
                                                                  p.hi.data);
  auto clipped = [&](Real v, i64 at) {
    return lo ? clamp(v, lo[at * p.lo.stride + slice], hi[at * p.lo.stride + slice]) : v;
  };
  INNER for (int line = ray.first + part; line < ray.end; line += parts) {
    const auto c = ray.at(line);
    const i64 first = i64(c.pixel) * slices, second = i64(c.pixel + ray.across) * slices;
    const Real a = x[first] + c.own * gain, b = x[second] + c.next * gain;
    x[first] = clipped(a, first), x[second] = clipped(b, second);
  }
}
