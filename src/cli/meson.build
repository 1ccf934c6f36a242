cli_sources = files(
  'help.c',
  'print.c',
)
cli_main = files('main.c', 'openmp.c')
cli_needs = [request_dep]
cli_lib = static_library('cli', cli_sources, dependencies: cli_needs)
cli_dep = declare_dependency(link_with: cli_lib, dependencies: cli_needs)

manual = executable('manual', 'manual.c', dependencies: cli_dep)
custom_target('manual page', output: 'nowag.1', command: [manual, 'page'], capture: true,
  install: true, install_dir: get_option('mandir') / 'man1')
custom_target('completion', output: 'nowag.bash', command: [manual, 'completion'], capture: true,
  install: true, install_dir: get_option('datadir') / 'bash-completion' / 'completions')
