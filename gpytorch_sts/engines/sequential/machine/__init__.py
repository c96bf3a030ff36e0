"""What the compiled loops need from numba beyond plain Python: SIMD values, light arrays, and a cache."""
