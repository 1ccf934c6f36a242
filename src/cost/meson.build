cost_sources = files(
  'distilling_rates.c',
  'estimate.c',
  'rates.c',
  'traffic.c',
  'waves.c',
)
cost_needs = [calibrate_dep]
cost_lib = static_library('cost', cost_sources, dependencies: cost_needs)
cost_dep = declare_dependency(link_with: cost_lib, dependencies: cost_needs)
