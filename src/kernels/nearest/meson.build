kernels_sources += files('nearest.c', 'reference.c', 'totals.c', 'tree.c')
kernels_avx2_sources += files('avx2.c', 'totals_avx2.c')
kernels_avx512_sources += files('avx512.c')
kernels_neon_sources += files('neon.c')
