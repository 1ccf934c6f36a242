shared_module('clustering', 'clustering.c', dependencies: method_dep)
executable('matvec', 'matvec.c', dependencies: kernels_dep)
