# Each test's path without ".c", and the library that it tests.
unit_tests = {
  'base/test_base': encoding_dep,
  'parse/test_charset': parse_dep,
  'encoding/test_encodings': encoding_dep,
  'kernels/test_attention': kernels_dep,
  'kernels/test_borrowed': kernels_dep,
  'kernels/test_gemm': kernels_dep,
  'kernels/test_integer': kernels_dep,
  'kernels/test_matvec': kernels_dep,
  'kernels/test_rounded_matvec': kernels_dep,
  'kernels/test_nearest': kernels_dep,
  'kernels/test_rounding': kernels_dep,
  'kernels/test_rows': kernels_dep,
  'kernels/test_scan': kernels_dep,
  'kernels/test_tiers': kernels_dep,
  'method/test_feedback': method_dep,
  'method/test_kmeans': method_dep,
  'method/test_knapsack': method_dep,
  'method/test_methods': method_dep,
  'method/test_select': method_dep,
  'method/test_target': method_dep,
  'method/test_triangle': method_dep,
  'text/test_tasks': commands_dep,
  'text/test_tokenizer': text_dep,
  'text/test_windows': text_dep,
  'store/test_read_ahead': store_dep,
  'store/test_store': store_dep,
  'model/test_backward': model_dep,
  'model/test_block': model_dep,
  'model/test_config': model_dep,
  'model/test_distilling': model_dep,
  'model/test_gradients': model_dep,
  'commands/test_drift': commands_dep,
  'commands/test_halves': commands_dep,
  'commands/test_sketch': commands_dep,
  'commands/test_spill_file': commands_dep,
  'commands/test_waves': commands_dep,
  'request/test_job_file': request_dep,
  'request/test_request': request_dep,
}
foreach path, library : unit_tests
  name = path.underscorify()
  test(name, executable(name, path + '.c', dependencies: [library, cmocka]), timeout: 600)
endforeach

# Programs that the system and opt-in tests run.
executable('large_messages', 'cluster/large_messages.c', dependencies: cluster_dep)
executable('block_gradients', 'model/block_gradients.c', dependencies: model_dep)
executable('mix_types', 'commands/mix_types.c', dependencies: commands_dep)
