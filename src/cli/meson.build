cli_sources = files(
)
cli_needs = [report_dep]
cli_lib = static_library('cli', cli_sources, dependencies: cli_needs)
cli_dep = declare_dependency(link_with: cli_lib, dependencies: cli_needs)
