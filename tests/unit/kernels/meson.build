unit_tests += [
  ['kernels/test_nearest', kernels_dep],
  ['kernels/test_matvec', kernels_dep],
]
