// The kernels for AVX-512, on eight lanes.
#include "interface.hpp"

#ifdef __x86_64__
#ifdef __clang__
#pragma clang attribute push(__attribute__((target("avx512f,avx512dq,avx2,fma"))), \
                             apply_to = function)
#else
#pragma GCC target("avx512f,avx512dq,avx2,fma")
#endif

#define LANES 8
#include "kernels.hpp"

#ifdef __clang__
#pragma clang attribute pop
#endif

const core::Kernels core::avx512 = KERNELS;
#endif
