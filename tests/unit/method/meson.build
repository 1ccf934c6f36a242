unit_tests += [
  ['method/test_kmeans', method_dep],
]
unit_tests += [['method/test_select', method_dep], ['method/test_triangle', method_dep]]
