unit_tests += [
  ['store/test_store', store_dep],
]
