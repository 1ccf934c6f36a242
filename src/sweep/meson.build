sweep_sources = files(
  'announce.c',
  'budget.c',
  'checkpoint.c',
  'embed.c',
  'feed.c',
  'ids.c',
  'job.c',
  'memory_limit.c',
  'meter.c',
  'rounds.c',
  'states.c',
  'sweep.c',
)
sweep_needs = [method_dep, text_dep, model_dep]
sweep_lib = static_library('sweep', sweep_sources, dependencies: sweep_needs)
sweep_dep = declare_dependency(link_with: sweep_lib, dependencies: sweep_needs)
