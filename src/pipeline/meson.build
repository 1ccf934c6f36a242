pipeline_sources = files(
)
pipeline_needs = [method_dep, text_dep, model_dep]
pipeline_lib = static_library('pipeline', pipeline_sources, dependencies: pipeline_needs)
pipeline_dep = declare_dependency(link_with: pipeline_lib, dependencies: pipeline_needs)
