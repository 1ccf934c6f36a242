unit_tests += [
  ['kernels/test_gemm', kernels_dep],
  ['kernels/test_rows', kernels_dep],
  ['kernels/test_nearest', kernels_dep],
  ['kernels/test_matvec', kernels_dep],
]
