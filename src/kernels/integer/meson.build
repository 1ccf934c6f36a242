kernels_sources += files('columns.c', 'linear.c', 'reference.c')
kernels_avx2_sources += files('avx2.c')
kernels_avx512_sources += files('avx512.c')
