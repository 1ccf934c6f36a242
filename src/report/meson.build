report_sources = files(
)
report_needs = [pipeline_dep]
report_lib = static_library('report', report_sources, dependencies: report_needs)
report_dep = declare_dependency(link_with: report_lib, dependencies: report_needs)
