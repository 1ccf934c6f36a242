calibrate_sources = files(
  'balance.c',
  'calibrate.c',
  'drift.c',
  'expert_statistics.c',
  'importance.c',
  'saved_statistics.c',
  'sinks.c',
  'sketch.c',
)
calibrate_needs = [recipe_dep, sweep_dep]
calibrate_lib = static_library('calibrate', calibrate_sources, dependencies: calibrate_needs)
calibrate_dep = declare_dependency(link_with: calibrate_lib, dependencies: calibrate_needs)
