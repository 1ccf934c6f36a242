unit_tests += [
  ['text/test_decode', text_dep],
  ['text/test_tasks', pipeline_dep],
  ['text/test_tokenizer', text_dep],
  ['text/test_windows', text_dep],
]
