text_sources = files(
)
text_needs = [base_dep]
text_lib = static_library('text', text_sources, dependencies: text_needs)
text_dep = declare_dependency(link_with: text_lib, dependencies: text_needs)
