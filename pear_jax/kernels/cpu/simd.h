// Vectors as wide as the compiler's target allows, in the notation that GCC and Clang share.
#pragma once

#include <cstdint>
#include <cstring>
#include <utility>

#define INLINE inline __attribute__((always_inline))
#define INLINED __attribute__((always_inline))
#define APART __attribute__((noinline))  // a hot loop that should have all registers to itself
#define UNROLL _Pragma("GCC unroll 16")

// Tests set LANES, to run the code for any vector width on any processor.
#if defined(LANES)
constexpr int kLanes = LANES;
#elif defined(__AVX512F__)
constexpr int kLanes = 16;
#elif defined(__AVX2__)
constexpr int kLanes = 8;
#else
constexpr int kLanes = 4;
#endif

using Index = int64_t;
typedef float Vector __attribute__((vector_size(4 * kLanes)));
typedef float Four __attribute__((vector_size(16)));
typedef uint32_t Integers __attribute__((vector_size(4 * kLanes)));

constexpr Index lesser(Index a, Index b) { return a < b ? a : b; }
constexpr Index greater(Index a, Index b) { return a > b ? a : b; }
constexpr Index divide_up(Index a, Index b) { return (a + b - 1) / b; }
constexpr Index round_up(Index a, Index b) { return divide_up(a, b) * b; }

template <class V = Vector>
INLINE V load(const void* from) {
  V v;
  memcpy(&v, from, sizeof v);
  return v;
}

template <class V>
INLINE void store(float* to, V v) {
  typedef V Unaligned __attribute__((aligned(4)));
  *reinterpret_cast<Unaligned*>(to) = v;
}

INLINE Vector splat(float x) { return x - Vector{}; }

// Returns b if either is NaN. GCC does not always see that one instruction does this.
INLINE Vector maximum(Vector a, Vector b) {
#if defined(__AVX2__) && !defined(LANES)
  asm("vmaxps %2, %1, %0" : "=v"(a) : "v"(a), "v"(b));
  return a;
#else
  return a > b ? a : b;
#endif
}

template <int... Lanes, class V>
INLINE V shuffle(V a, V b) {
#if defined(__clang__)
  return __builtin_shufflevector(a, b, Lanes...);
#else
  return __builtin_shuffle(a, b, decltype(a < b){Lanes...});
#endif
}

// In each run of four lanes, the sums of a's two pairs and then of b's. Shuffles that stay
// within such runs are the cheap ones.
template <int... Lane>
INLINE Vector add_pairs(Vector a, Vector b, std::integer_sequence<int, Lane...>) {
  return shuffle<(Lane / 4 * 4 + Lane % 2 * 2 + Lane / 2 % 2 * kLanes)...>(a, b) +
         shuffle<(Lane / 4 * 4 + Lane % 2 * 2 + Lane / 2 % 2 * kLanes + 1)...>(a, b);
}

// The sum over the lanes of each of four vectors.
INLINE Four sum_each(const Vector* v) {
  constexpr auto lanes = std::make_integer_sequence<int, kLanes>();
  const Vector runs = add_pairs(add_pairs(v[0], v[1], lanes), add_pairs(v[2], v[3], lanes), lanes);
  Four sums = {runs[0], runs[1], runs[2], runs[3]};
  UNROLL for (int i = 4; i < kLanes; i += 4)
    sums += Four{runs[i], runs[i + 1], runs[i + 2], runs[i + 3]};
  return sums;
}
