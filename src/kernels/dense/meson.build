kernels_sources += files(
)
kernels_avx2_sources += files(
)
kernels_avx512_sources += files(
)
