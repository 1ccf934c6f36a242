# NoWag-P as published. Add --sparsity 4:8 or --sparsity 2:4 for the paper's other two patterns.
method: prune
sparsity: 0.5
