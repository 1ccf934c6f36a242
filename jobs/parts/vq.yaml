# NoWag-VQ as published: 4096 centroids. --schedule fast reaches the same loss in fewer passes.
method: vq
bits: 2
dim: 6
iterations: 100
schedule: paper
