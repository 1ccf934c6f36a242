shared_module('clustering', 'clustering.c', dependencies: method_dep)
executable('matvec', 'matvec.c', dependencies: kernels_dep)
executable('forward', 'forward.c', dependencies: model_dep)
executable('logits', 'logits.c', dependencies: model_dep)
