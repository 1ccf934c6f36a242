kernels_sources += files('blocks.c', 'forms.c', 'matvec.c', 'rounded_input.c')
kernels_avx2_sources += files('avx2.c', 'rounded_avx2.c')
kernels_avx512_sources += files('avx512.c')
matvec_vnni_sources = files('rounded_vnni.c')
