kernels_sources += files('reference.c', 'rounding.c')
kernels_avx2_sources += files('avx2.c')
kernels_avx512_sources += files('avx512.c')
kernels_neon_sources += files('neon.c')
