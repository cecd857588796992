"""What the numba kernels stand on: compilation and its cache, records, SIMD lanes, a clock."""
