// The kernels for any processor, on two lanes: SSE2 on x86-64, and NEON on ARM.
#include "interface.hpp"

#define LANES 2
#include "kernels.hpp"

const core::Kernels core::generic = KERNELS;
