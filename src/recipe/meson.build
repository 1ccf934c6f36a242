recipe_sources = files(
  'as_export.c',
  'pruned_source.c',
  'quants.c',
  'recipe.c',
  'schemes.c',
)
recipe_needs = [export_dep]
recipe_lib = static_library('recipe', recipe_sources, dependencies: recipe_needs)
recipe_dep = declare_dependency(link_with: recipe_lib, dependencies: recipe_needs)
