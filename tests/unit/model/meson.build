unit_tests += [
  ['model/test_backward', model_dep],
  ['model/test_block', model_dep],
]
