unit_tests += [
  ['cli/test_job_file', cli_dep],
  ['cli/test_request', cli_dep],
]
