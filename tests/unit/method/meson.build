unit_tests += [
  ['method/test_kmeans', method_dep],
]
