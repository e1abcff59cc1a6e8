// Row access. A storage format supplies `row(i)`; a row supplies `sum` and `each` over its
// entries. `Group` is who shares the row: the whole Team, or one Crew of it.
// The build defines KZ_SPARSE (0 or 1). Entries are multiplied by a power of two as they are
// read, which is 1 unless the matrix is so large or small that its squares would not fit.
#pragma once

#if KZ_SPARSE

template <class Group>
struct Row {
  const Scalar* values;
  const int* columns;
  int length;
  Real scale;

  template <class F>
  INLINE auto sum(F f) const {
    decltype(f(0, Scalar{})) sum{};
    ROLLED for (int k = Group::rank(); k < length; k += Group::size()) sum =
        sum + f(columns[k], scaled(scale, values[k]));
    return Group::total(sum);
  }

  // Another thread may own these columns in the next row, hence the barrier.
  template <class F>
  INLINE void each(F f) const {
    ROLLED for (int k = Group::rank(); k < length; k += Group::size())
        f(columns[k], scaled(scale, values[k]));
    Group::sync();
  }

  // Visits the zeros too, by way of a vector that is all zero between calls.
  template <class F>
  INLINE void each_column(Vector<Scalar> zeros, int n, F f) const {
    each([&](int j, Scalar a) { zeros.set(j, a); });
    Group::each(n, [&](auto at) {
      auto a = zeros(at);
      f(at, a);
      zeros.set(at, decltype(a){});
    });
    Group::sync();
  }
};

struct StoredRows {
  const Scalar* values;
  const i64* starts;
  const int* columns;
  int m, n;
  Real scale;

  INLINE StoredRows(const Matrix& matrix, const Scalar* values, i64, int m, int n, Real scale)
      : values(values), starts(matrix.starts), columns(matrix.columns), m(m), n(n), scale(scale) {}

  template <class Group = Team>
  INLINE Row<Group> row(int i) const {
    i64 start = starts[i];
    return {values + start, columns + start, int(starts[i + 1] - start), scale};
  }

  INLINE void prefetch(int i) const {
    Row<Team> ahead = row(i);
    prefetch_bytes(ahead.values, ahead.length * i64(sizeof(Scalar)));
    prefetch_bytes(ahead.columns, ahead.length * i64(sizeof(int)));
  }
};

#else

template <class Group>
struct Row {
  Input<Scalar> values;
  int length;
  Real scale;

  template <class At>
  INLINE auto operator()(At at) const {
    return scaled(scale, values(at));
  }
  template <class F>
  INLINE auto sum(F f) const {
    return Group::sum(length, [&](auto at) { return f(at, (*this)(at)); });
  }
  template <class F>
  INLINE void each(F f) const {
    Group::each(length, [&](auto at) { f(at, (*this)(at)); });
  }
  template <class F>
  INLINE void each_column(Vector<Scalar>, int, F f) const {
    each(f);
  }
};

struct StoredRows {
  const Scalar* values;
  i64 stride;
  int m, n;
  Real scale;

  INLINE StoredRows(const Matrix&, const Scalar* values, i64 stride, int m, int n, Real scale)
      : values(values), stride(stride), m(m), n(n), scale(scale) {}

  template <class Group = Team>
  INLINE Row<Group> row(int i) const {
    return {{values + i * stride}, n, scale};
  }

  INLINE void prefetch(int i) const {
    prefetch_bytes(values + i * stride, n * i64(sizeof(Scalar)));
  }
};

#endif

// Rows for a step loop that works on memory. cuda/warp_rows.h has the form that uses registers.
struct MemoryRows : StoredRows {
  using StoredRows::StoredRows;
  template <class T>
  using Held = Vector<T>;
  using AlsoHeld = Vector<Scalar>;

  template <class T>
  INLINE Held<T> hold(Vector<T> v) const {
    return v;
  }
  INLINE AlsoHeld also_hold(Vector<Scalar> v) const { return v; }
  INLINE Row<Team> fetch(int i) const { return row(i); }
};
