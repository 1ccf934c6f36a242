sweep_sources = files(
  'announce.c',
  'budget.c',
  'calibration_quality.c',
  'disk.c',
  'embed.c',
  'kept_inputs.c',
  'loader.c',
  'identity.c',
  'ids.c',
  'memory_limit.c',
  'meter.c',
  'rounds.c',
  'states.c',
  'sweep.c',
  'team_copies.c',
  'checkpoint/checkpoint.c',
  'checkpoint/checkpoint_bulk.c',
  'experts/dispatch.c',
  'experts/experts.c',
  'experts/halves.c',
  'experts/readers.c',
  'experts/routes.c',
  'experts/spill_file.c',
  'experts/token_rows.c',
)

# Only identity.c includes these two, and they are rewritten only when they change.
sweep_sources += vcs_tag(command: ['sh', meson.current_source_dir() / 'revision'], input: 'revision.h.in',
  output: 'revision.h')
compiler_words = [cc.get_id(), cc.version(), host_machine.cpu_family(), '-O' + get_option('optimization')]
foreach flag : get_option('c_args')
  if (flag.startswith('-f') or flag.startswith('-m') or flag.startswith('-O')) and not flag.contains('/')
    compiler_words += flag
  endif
endforeach
compiler_facts = configuration_data()
compiler_facts.set_quoted('NW_COMPILER', ' '.join(compiler_words))
configure_file(output: 'compiler.h', configuration: compiler_facts)

sweep_needs = [method_dep, text_dep, model_dep]
sweep_lib = static_library('sweep', sweep_sources, dependencies: sweep_needs)
sweep_dep = declare_dependency(link_with: sweep_lib, dependencies: sweep_needs)
