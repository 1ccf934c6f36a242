unit_tests += [
  ['kernels/test_matvec', kernels_dep],
]
