# For running the package from the checkout, with NOWAG_LAYERS_LIBRARY. An installed one has its own, by setup.py.
shared_module('nowag_layers', 'layers.c', dependencies: kernels_dep)
