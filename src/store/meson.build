store_sources = files(
)
store_needs = [base_dep]
store_lib = static_library('store', store_sources, dependencies: store_needs)
store_dep = declare_dependency(link_with: store_lib, dependencies: store_needs)
