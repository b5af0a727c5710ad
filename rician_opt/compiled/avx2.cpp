// The kernels for AVX2, on four lanes.
#include "interface.hpp"

#ifdef __x86_64__
#ifdef __clang__
#pragma clang attribute push(__attribute__((target("avx2,fma"))), apply_to = function)
#else
#pragma GCC target("avx2,fma")
#endif

#define LANES 4
#include "kernels.hpp"

#ifdef __clang__
#pragma clang attribute pop
#endif

const core::Kernels core::avx2 = KERNELS;
#endif
