request_sources = files(
  'job_file.c',
  'models.c',
  'nearest_name.c',
  'options.c',
  'partition.c',
  'plan.c',
  'request.c',
  'run.c',
  'sbatch.c',
  'values.c',
  'yaml_file.c',
)
request_needs = [report_dep, dependency('yaml-0.1')]
request_lib = static_library('request', request_sources, dependencies: request_needs)
request_dep = declare_dependency(link_with: request_lib, dependencies: request_needs)
