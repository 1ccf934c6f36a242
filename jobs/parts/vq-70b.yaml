# Matrices this large can afford 16384 centroids. The learning rate is for nowag finetune.
include: vq.yaml
dim: 7
learning-rate: 1e-6
