unit_tests += [['pipeline/test_waves', pipeline_dep]]
