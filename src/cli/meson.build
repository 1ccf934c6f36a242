cli_sources = files(
  'help.c',
  'job_file.c',
  'nearest_name.c',
  'options.c',
  'print.c',
  'request.c',
  'run.c',
  'sbatch.c',
  'values.c',
  'yaml_file.c',
)
cli_main = files('main.c')
cli_needs = [report_dep, dependency('yaml-0.1')]
cli_lib = static_library('cli', cli_sources, dependencies: cli_needs)
cli_dep = declare_dependency(link_with: cli_lib, dependencies: cli_needs)

manual = executable('manual', 'manual.c', dependencies: cli_dep)
custom_target('manual page', output: 'nowag.1', command: [manual, 'page'], capture: true,
  install: true, install_dir: get_option('mandir') / 'man1')
custom_target('completion', output: 'nowag.bash', command: [manual, 'completion'], capture: true,
  install: true, install_dir: get_option('datadir') / 'bash-completion' / 'completions')
