report_sources = files(
  'chart.c',
  'curves.c',
  'expert_groups.c',
  'facts.c',
  'html.c',
  'opening.c',
  'pictures.c',
  'png.c',
  'report.c',
  'survey.c',
  'tables.c',
)
report_needs = [commands_dep, dependency('zlib')]
report_lib = static_library('report', report_sources, dependencies: report_needs)
report_dep = declare_dependency(link_with: report_lib, dependencies: report_needs)
