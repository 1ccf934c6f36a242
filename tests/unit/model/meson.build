unit_tests += [
  ['model/test_backward', model_dep],
  ['model/test_block', model_dep],
  ['model/test_config', model_dep],
]
executable('block_gradients', 'block_gradients.c', dependencies: model_dep)
